"""What each part of the PRISM language means."""

import csv
import itertools
import pickle
import random
from collections import Counter

import numpy as np
import pytest

import kryduce as kd
from tests.models.prism import campaign
from tests.models.prism.programs import model, moves, states


@pytest.mark.parametrize(
    ("word", "kind", "rate"),
    [("ctmc", "ctmc", 1), ("stochastic", "ctmc", 1), ("probabilistic", "dtmc", 1 / 3)],
)
def test_rates_add_but_a_dtmc_chooses_evenly(word, kind, rate):
    chain = model(
        f"""module m x : [0..2];
        [] x = 0 -> (x'=1); [] x = 0 -> (x'=1); [go] x = 0 -> (x'=2); endmodule {word}"""
    ).build()
    assert chain.kind == kind
    expected = {((0,), (1,)): 2 * rate, ((0,), (2,)): rate, ((1,), (1,)): 1, ((2,), (2,)): 1}
    assert moves(chain) == pytest.approx(expected)
    assert chain.labels["deadlock"].tolist() == [False, True, True]
    assert chain.labels["init"].tolist() == [True, False, False] == (chain.initial > 0).tolist()


def test_constants():
    text = """ctmc const a = b + 1; const int b; rate r = a / 2; prob p = 1; const bool on;
        const rate s = twice; formula twice = 2 * r; const double T; const double late = T + 1;
        module m x : [0..a] init b; [] on & x < a -> s * p : (x'=x+1); endmodule"""
    unset = model(text)
    assert unset.open_constants == {"b": "int", "on": "bool", "T": "double"}
    assert unset.missing_constants == ["b", "on"] and repr(unset) == "<Model: ctmc, needs b, on>"
    given = unset.with_constants({"b": 2.0}).with_constants({"on": "true"})
    assert given.constants == {"a": 3, "b": 2, "r": 1.5, "p": 1.0, "on": True, "s": 3.0}
    assert moves(given.build())[(2,), (3,)] == 3
    assert states(given.with_constants({"b": np.int8(5)}).build()) == [(5,), (6,)]
    given.moves([[2]])
    assert pickle.loads(pickle.dumps(given)).build().states == 2


def test_updates_read_the_old_state():
    chain = model(
        """dtmc global g : [-1..1] init -1; module m x : int init 1; b : bool;
        [] !b <=> true -> (g'=x) & (x'=g) & (b'=func(max, x, g) > 0); endmodule"""
    ).build()
    assert states(chain) == [(-1, 1, False), (1, -1, True)]
    assert [values.dtype.kind for values in chain.variables.values()] == ["i", "i", "b"]


def test_renaming_is_simultaneous_and_follows_formulas():
    chain = model(
        """ctmc const double p = 2; const double q = 3; const double r; formula ahead = x > y;
        module A x : [0..1]; [a] !ahead & x = 0 -> p : (x'=1); endmodule
        module B = A [x=y, y=x, p=q, a=b] endmodule
        module C = B [y=z, q=r, b=c] endmodule""",
        r=5,
    ).build()
    first = {target: rate for (source, target), rate in moves(chain).items() if not any(source)}
    assert first == {(1, 0, 0): 2, (0, 1, 0): 3, (0, 0, 1): 5} and chain.states == 8


def test_every_combination_of_synchronised_commands_is_a_move():
    text = """module A x : [0..2]; [s] x = 0 -> {} : (x'=1) + {} : (x'=2); [s] x = 0 -> (x'=2);
        endmodule module B y : [0..2]; [s] y = 0 -> {} : (y'=1); [s] y = 0 -> (y'=2);
        [t] false -> true; endmodule module C [t] true -> true; [] x = 0 -> true; endmodule"""
    for head, rates, expected in (
        ("ctmc", (2, 3, 5), {(1, 1): 10, (2, 1): 20, (1, 2): 2, (2, 2): 4, (0, 0): 1}),
        ("dtmc", (0.5, 0.5, 1), {(1, 1): 0.1, (2, 1): 0.3, (1, 2): 0.1, (2, 2): 0.3, (0, 0): 0.2}),
    ):
        found = moves(model(f"{head} {text.format(*rates)}").build())
        assert {t: v for (s, t), v in found.items() if s == (0, 0)} == pytest.approx(expected)


def test_rewards_add_up_and_self_loops_earn():
    space = model(
        """ctmc module m x : [0..1]; [a] x = 0 -> 2 : true + 3 : (x'=1); [] x = 0 -> 7 : true;
        endmodule rewards true : 1; x = 1 : 2; [a] true : 10; [a] x = 0 : 1; [] true : 100;
        endrewards rewards "moves" [a] true : 1 / (1 - x); endrewards"""
    ).explore()
    found = [(name, a.tolist(), b.tolist()) for name, a, b in space.rewards]
    assert found == [("", [1, 3], [755, 0]), ("moves", [0, 0], [5, 0])]
    named = {name: values.tolist() for name, values in space.chain.rewards.items()}
    assert named == {"reward1": [756, 3], "reward1:states": [1, 3], "moves": [5, 0]}
    assert space.chain.self_loops.tolist() == [9, 1]


def test_a_set_of_initial_states_in_a_huge_box():
    names = [f"x{i}" for i in range(30)]
    declared = " ".join(f"{name} : [0..99];" for name in names)
    zeros, ones = (" & ".join(f"{name} = {value}" for name in names) for value in (0, 1))
    chain = model(
        f"""dtmc module m n : int; {declared} endmodule
        init (({zeros}) | ({ones})) & !(n = 4) & 3 <= n & n < 5.5 endinit"""
    ).build()
    assert states(chain) == [(n, *[x] * 30) for n in (3, 5) for x in (0, 1)]
    assert chain.initial is None and chain.labels["init"].all()


def _process(rng, modules):
    """Return a random system, its alphabet, and its moves as (action, rate, modules that move)."""
    if len(modules) == 1:
        ((name, rates),) = modules
        text, alphabet = name, set(rates) - {""}
        steps = [(action, rate, {name}) for action, rate in rates.items()]
    else:
        cut = rng.randrange(1, len(modules))
        left, one, first = _process(rng, modules[:cut])
        right, other, second = _process(rng, modules[cut:])
        sign, shared = rng.choice([("||", one & other), ("|||", ""), ("|[a, b]|", "ab")])
        text, alphabet, shared = f"({left} {sign} {right})", one | other, set(shared)
        steps = [step for step in first + second if step[0] not in shared]
        for (a, p, these), (b, q, those) in itertools.product(first, second):
            steps += [(a, p * q, these | those)] * (a == b and a in shared)
    suffix, new = rng.choice(
        [("", {}), ("/{a}", {"a": ""}), ("{a<-b, b<-c}", {"a": "b", "b": "c"})]
    )
    alphabet = {new.get(action, action) for action in alphabet} - {""}
    return text + suffix, alphabet, [(new.get(a, a), rate, moved) for a, rate, moved in steps]


@pytest.mark.parametrize("seed", range(25))
def test_systems_against_the_rules_of_the_process_algebra(seed):
    rng = random.Random(seed)
    alphabets = [["a", "b", "c"], *(rng.sample(["", "a", "b", "c"], 3) for _ in range(3))]
    modules = [(m, {a: rng.randint(2, 9) for a in own}) for m, own in zip("ABCD", alphabets)]  # noqa: B905
    system, _, steps = _process(rng, modules)
    text = f"ctmc system {system} endsystem"
    for name, rates in modules:
        commands = " ".join(f"[{a}] true -> {rate} : (x{name}'=1);" for a, rate in rates.items())
        text += f" module {name} x{name} : [0..1]; {commands} endmodule"
    space = model(text + " rewards [] true : 1; [b] true : 1000; endrewards").explore()
    expected = Counter()
    for _, rate, moved in steps:
        expected[tuple(int(name in moved) for name in "ABCD")] += rate
    found = {t: rate for (s, t), rate in moves(space.chain).items() if not any(s)}
    assert found == (expected or {(0, 0, 0, 0): 1})
    earned = sum(rate * {"": 1, "b": 1000}.get(action, 0) for action, rate, _ in steps)
    assert space.rewards[0].on_transitions[0] == earned


def test_a_system_may_use_a_named_one():
    chain = model(
        """ctmc module A x : [0..1]; [a] x = 0 -> (x'=1); endmodule module B = A [x=y] endmodule
        system "whole" "part" ||| B endsystem system "part" A endsystem"""
    ).build()
    assert chain.states == 4


@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(s, marks=pytest.mark.slow) for s in range(6, 40))]
)
def test_random_programs_give_storms_chain(seed, tmp_path):
    pytest.importorskip("stormpy", reason="needs the 'bench' extra")
    assert campaign.against_storm(seed, tmp_path) == "same"


@pytest.mark.parametrize("sizes", [(0, 700), pytest.param((700, 200_000), marks=pytest.mark.slow)])
def test_published_numbers_of_states(data, sizes):
    with (data / "prism" / "published.csv").open() as table:
        rows = {(r["model"], r["constants"]): int(r["states"]) for r in csv.DictReader(table)}
    rows = {key: count for key, count in rows.items() if sizes[0] <= count < sizes[1]}
    assert len(rows) > 10
    for (name, settings), count in rows.items():
        read = kd.read_model(data / "prism" / name)
        given = dict(pair.split("=") for pair in settings.split(",") if pair)
        read = read.with_constants({key: given[key] for key in read.missing_constants})
        assert read.build().states == count, (name, settings)
