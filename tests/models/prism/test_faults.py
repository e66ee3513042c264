"""Faulty programs get their place and their cause."""

from collections import Counter

import pytest

import kryduce as kd
from tests.models.prism import campaign
from tests.models.prism.programs import model

MODULE = "module m x : [0..2]; {} endmodule"
EMPTY = MODULE.format("")


def ctmc(command):
    return "ctmc " + MODULE.format(command)


# Each text has @ where the fault is.
FAULTS = [
    (ctmc("[] x < 3 -> (x'=x@+1);"), "takes x to 3, outside its range [0..2], in state (x=2)"),
    (ctmc("[] true -> (x'=@-1);"), "takes x to -1"),
    (ctmc("[] x < 2 -> 0.5 @- x : (x'=x+1);"), "rate is negative (-0.5), in state (x=1)"),
    (ctmc("[] x < 2 -> x @/ x : (x'=x+1);"), "not a finite number (nan), in state (x=0)"),
    (ctmc("[] x < 2 -> 1 @/ x : (x'=x+1);"), "not a finite number (inf)"),
    ("dtmc " + MODULE.format("@[] true -> 0.5 : true + 0.4 : (x'=1);"), "sum to 0.9, not 1"),
    ("dtmc " + MODULE.format("@[] true -> 0 : true;"), "sum to 0, not 1"),
    ("dtmc " + MODULE.format("[] true -> 2 : true + @-1 : true;"), "probability is negative"),
    (ctmc("[] @mod(1, x) = 0 -> true;"), "not positive, in state (x=0)"),
    (ctmc("[] true -> (x'=x@/2);"), "an integer is needed"),
    (ctmc("[] @x -> true;"), "a condition is needed"),
    (ctmc("[] true -> (x'=1) & (@x'=2);"), "x is updated twice"),
    (ctmc("[] true -> (@xx'=1);"), "did you mean 'x'"),
    (ctmc("[] true -> (x'=1) @[] true -> true;"), "expected '&' or ';'"),
    (ctmc("[] x = 0 -> 1 : (@x=1);"), "a variable with a prime"),
    (ctmc("y : [0..1] init @2;"), "y starts at 2, outside its range [0..1]"),
    (ctmc("@y : [1..0];"), "range [1..0] of y is empty"),
    (ctmc("y : [0..@x];"), "x depends on the state"),
    (ctmc("@x : bool;"), "x is declared twice"),
    (ctmc("y : int init 2147483640; [] true -> (y'=y@+1);"), "without bounds can hold"),
    (f"ctmc {EMPTY} module n [] true -> (@x'=1); endmodule", "module n cannot update x"),
    (f"ctmc {EMPTY} module @n = m [a=b] endmodule", "n must rename x"),
    (f"ctmc {EMPTY} module n = @mm [x=y] endmodule", "unknown module 'mm'; did you mean 'm'"),
    (f"ctmc {EMPTY} module n = @n [x=y] endmodule", "circular"),
    (
        ctmc("[] true -> f : true;") + " formula f=1; formula g=5; module n=m[x=y, f=@g] endmodule",
        "f is a formula",
    ),
    (f"ctmc {EMPTY} module n = m [x=y, @x=z] endmodule", "x is renamed twice"),
    (
        "ctmc global g : bool; module m [a] true -> (g'=true); endmodule "
        "module n [a] true -> (g'=@false); endmodule",
        "both update the global g",
    ),
    (f"ctmc formula f = @g; formula g = f + 1; {EMPTY}", "circular: f -> g -> f"),
    (f"ctmc const c = @c; {EMPTY}", "circular"),
    (f"ctmc const c = @0.5; {EMPTY}", "an integer is needed"),
    (f"ctmc const c = @mod(1, 0); {EMPTY}", "not positive"),
    ("ctmc const @N; module m x : [0..N]; endmodule", "constants={'N': 1} (--const N=1 on"),
    (f'ctmc {EMPTY} label @"init" = true;', "built in"),
    (f"ctmc {EMPTY} rewards @[go] true : 1; endrewards", "unknown action 'go'"),
    (f"ctmc {EMPTY} rewards true : 1 @/ x; endrewards", "not a finite number, in state (x=0)"),
    (f"ctmc {EMPTY} init x @> 2 endinit", "no state satisfies"),
    (ctmc("y : int;") + " init y @> x endinit", "compare y with constants"),
    (ctmc("y : bool init @true;") + " init true endinit", "beside init"),
    (f"ctmc {EMPTY} system m || @m endsystem", "composed twice"),
    (f"ctmc {EMPTY} module n endmodule @system m endsystem", "leaves out n"),
    (f"ctmc @dtmc {EMPTY}", "given twice"),
    (f"@mdp {EMPTY}", "Markov decision process (mdp)"),
    (f"@{EMPTY}", "names no type is a Markov decision process"),
    ("@pta module m c : clock; invariant c < 1 endinvariant endmodule", "timed automaton (pta)"),
    ("@pomdp observables x endobservables", "partially observable"),
    ("@smg player p m endplayer", "stochastic game (smg)"),
]


@pytest.mark.parametrize(("text", "words"), FAULTS, ids=[words for _, words in FAULTS])
def test_a_fault_gets_its_place(text, words):
    with pytest.raises(kd.InputError) as caught:
        model(text.replace("@", "")).build()
    assert str(caught.value).startswith(f"test.prism, line 1, column {text.index('@') + 1}: ")
    assert words in str(caught.value)


@pytest.mark.parametrize(
    "commands",
    [
        "[] x < 0 -> -1 : (x'=5);",
        "[] true -> x : (x'=x-1);",
        "[] true -> x : (x'=mod(1, x));",
        "[] x > 0 & mod(1, x) = 0 -> true;",
        "[a] true -> -1 : (x'=5); endmodule module n [a] false -> true;",
        "[a] true -> (x'=5); endmodule module n [a] true -> x : true;",
    ],
)
def test_no_fault_where_nothing_moves(commands):
    assert model(ctmc(commands)).build().labels["deadlock"].tolist() == [True]


def test_a_fault_in_a_copy_names_the_copy():
    text = "ctmc const a = 1; const b = -1;" + MODULE.format("[] true -> a : true;")
    with pytest.raises(kd.InputError, match="renamed module n: the rate is negative"):
        model(text + " module n = m [x=y, a=b] endmodule").build()


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"n": 1}, "did you mean 'N'"),
        ({"N": 1.5}, "whole number"),
        ({"N": True}, "whole number"),
        ({"N": "four"}, "whole number"),
        ({"N": 10**400}, "whole number"),
        ({"p": float("nan")}, "finite number"),
        ({"fixed": 2}, "has a value in the file"),
    ],
)
def test_faulty_constants(given, words):
    with pytest.raises(kd.InputError, match=words):
        model(f"ctmc const N; const double p; const fixed = 1; {EMPTY}", **given)


@pytest.mark.parametrize(
    ("step", "words"), [("1 / f{0}", "nested more than"), ("f{0} / f{0}", "parts")]
)
def test_formulas_that_grow_without_end_are_refused(step, words):
    formulas = "".join(f"formula f{i + 1} = {step.format(i)};" for i in range(200))
    with pytest.raises(kd.InputError, match=words):
        model(f"ctmc formula f0 = x; {formulas} {EMPTY}")


def test_the_deepest_expression_builds():
    guard = "x = 0"
    for _ in range(72):
        guard = f"(x < 2 & (x = 1 | {guard}))"
    assert model(ctmc(f"[] {guard} -> (x'=x+1);")).build().states == 3


@pytest.mark.parametrize("seeds", [range(40), pytest.param(range(40, 300), marks=pytest.mark.slow)])
def test_a_mutated_program_is_built_or_refused(seeds):
    assert Counter(map(campaign.mutant, seeds)).keys() == {"built", "refused"}
