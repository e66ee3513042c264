"""The answers of `check`, against closed forms."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from scipy.stats import poisson

import kryduce as kd
from kryduce.logic import check_all
from tests.logic import campaign

QUEUE = """ctmc
const int K; const double mu = 2; const double horizon;
module queue n : [0..K];
  [arrive] n < K -> 1 : (n'=n+1);
  [] n > 0 -> mu : (n'=n-1);
endmodule
label "full" = n = K;
rewards "arrivals" [arrive] true : 1; endrewards
rewards true : n; [arrive] true : 10; endrewards
"""
RUIN = """dtmc module m x : [0..4];
  [] x > 0 & x < 4 -> 0.5 : (x'=x-1) + 0.5 : (x'=x+1);
endmodule
init x > 0 & x < 4 endinit
"""


def assert_certified(result, expected, rtol=1e-6):
    assert result.certified and result.converged
    assert np.all(abs(result.value - expected) <= result.error + 1e-15 * np.abs(expected))
    assert np.all(result.error <= rtol * abs(result.value))


def counter(size):
    """A Poisson process of rate 1 that stops at its last state."""
    rates = sp.eye_array(size, k=1)
    counts = {"n": np.arange(size)}
    return kd.Chain(rates, kind="ctmc", initial=0, variables=counts, rewards=counts)


def down(t):
    return -np.expm1(-8 * t) / 4


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('P=? [ F<=0.5 "down" ]', 1 - math.exp(-1)),
        ('P=? [ G<=100 "up" ]', math.exp(-200)),
        ('P=? [ G[1,101] "up" ]', (1 - down(1)) * math.exp(-200)),
        ('P=? [ "up" U[30,31] "down" ]', math.exp(-60) - math.exp(-62)),
        ('P=? [ "up" U>=30 "down" ]', math.exp(-60)),
        ('P=? [ "up" U[1,1] "down" ]', 0),
        ('P=? [ "down" U>=0 "up" ]', 1),
        ('P=? [ "down" U>0 "up" ]', 0),
        ('P=? [ F=0.1 "down" ]', down(0.1)),
        ('P=? [ F<=1e-30 "down" ]', 2e-30),
        ('P=? [ G "up" ]', 0),
        ("P=? [ X down ]", 1),
        ('S=? [ "down" ]', 0.25),
        ("R=? [ I=0.1 ]", 3 - 3 * down(0.1)),
        ('R{"cost"}=? [ C<=2 ]', 4 - down(2) / 2),
        ("R{2}=? [ S ]", 2),
        ('R=? [ F "down" ]', 1.5),
        ('1 - P=? [ F<=3 "down" ]', math.exp(-6)),
        ('S=? [ "down" ] / S=? [ "up" ]', 1 / 3),
        ('log(P=? [ G<=50 "up" ], 10)', -100 / math.log(10)),
        ('pow(S=? [ "down" ], 0.5) + floor(10 * S=? [ "up" ])', 7.5),
        ('S>0.5 [ "up" ] ? S=? [ "down" ] : 7', 0.25),
        ('1 - P=? [ F<=3 "up" | "down" ]', 0),
    ],
)
def test_closed_forms(text, expected, machine):
    assert_certified(kd.check(machine, text), expected)


def test_an_infinite_reward_is_exact(machine, walk):
    for chain, text in ((machine, "R=? [ C ]"), (walk, "2 * R=? [ F x=4 ] + S=? [ x=0 ]")):
        result = kd.check(chain, text)
        assert (result.value, result.error, result.converged) == (math.inf, 0, True)
    assert kd.check(walk, "R>1e300 [ F x=4 ]").value is True


def test_rare_events_keep_their_relative_error():
    chain, tail = counter(60), poisson.sf(58, 2)
    assert tail < 1e-60
    assert_certified(kd.check(chain, "P=? [ F[1,2] n=59 ]"), tail, 1e-6)
    assert_certified(kd.check(chain, "filter(min, P=? [ F<=2 n=59 ])", rtol=1e-9), tail, 1e-9)
    everywhere = kd.check(chain, "filter(print, P=? [ F<=2 n=59 ])")
    assert_certified(everywhere, poisson.sf(58 - np.arange(60), 2))
    assert kd.check(chain, f"filter(count, P>{tail * 1.0001} [ F<=2 n=59 ])").value == 59
    assert kd.check(chain, f"filter(count, P>{tail * 0.9999} [ F<=2 n=59 ])").value == 60


def test_bounds_0_and_1_are_decided_by_the_graph():
    chain = counter(400)
    for text in ("P>0 [ F<=1e-9 n=399 ]", "P<1 [ F<=1e6 n=1 ]", "P=? [ G<=1e6 n=0 ] != 0"):
        result = kd.check(chain, text)
        assert (result.value, result.error, result.products) == (True, 0, 0)
    cycle = kd.Chain(np.roll(np.eye(7), 1, axis=1), initial=0, variables={"n": np.arange(7)})
    assert kd.check(cycle, f"P>=1 [ F={10**17 + 1} n={(10**17 + 1) % 7} ]").value is True
    assert kd.check(cycle, "P>=1 [ F<=5 n=5 ] & P<=0 [ F<=4 n=5 ]").value is True


def test_a_close_comparison_is_tightened(machine):
    for gap in (1e-11, -1e-11):
        result = kd.check(machine, f'P>{-math.expm1(-2) + gap!r} [ F<=1 "down" ]')
        assert (result.value, result.error, result.converged) == (gap < 0, 0, True)


def test_a_tie_is_not_decided(walk):
    with pytest.warns(kd.AccuracyWarning, match="do not decide.*too close") as caught:
        result = kd.check(walk, "P>=0.25 [ F x=4 ]")
    assert (result.converged, result.error, len(caught)) == (False, 1, 1)
    assert kd.check(walk, "P>=0.25 [ F x=4 ] | x=1").converged
    assert kd.check(walk, "P>=0.5 [ X x=2 ] & !P>0.5 [ X x=2 ]").value is True


@pytest.mark.parametrize(
    ("text", "ends"),
    [
        ("P=? [ F # ]", (1 / 3, 1 / 2)),
        ("P=? [ G<=1 !(#) ]", (1 / 2, 1)),
        ("P=? [ F[1,2] # ]", (1 / 4, 1 / 2)),
        ("R=? [ F # | x=0 ]", (1, 2)),
        ("filter(count, #)", (2, 3)),
        ("filter(min, x, #)", (2, 3)),
        ("filter(first, x, #)", (2, 3)),
        ("filter(avg, x, #)", (3, 3.5)),
        ("filter(sum, # ? x : 0)", (7, 9)),
    ],
)
def test_an_undecided_state_widens_what_depends_on_it(text, ends, walk):
    with pytest.warns(kd.AccuracyWarning, match="only known to lie between"):
        result = kd.check(walk, text.replace("#", "P>=0.5 [ F x=4 ]"))
    assert result.certified and not result.converged
    assert max(abs(result.value - end) for end in ends) <= result.error <= 2.1 * (ends[1] - ends[0])


def test_an_undecided_state_that_does_not_matter_does_no_harm(walk):
    assert_certified(kd.check(walk, "P=? [ X P>=0.75 [ F x=4 ] | x=0 ]"), 0.5)
    assert kd.check(walk, "P>0.3 [ F P>=0.5 [ F x=4 ] ]").value is True


def test_cancellation_warns(machine):
    with pytest.warns(kd.AccuracyWarning, match="rtol=1e-06 was not met"):
        result = kd.check(machine, '1 - P=? [ F<=30 "down" ]')
    assert abs(result.value - math.exp(-60)) <= result.error < 1e-9


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("min, #, x>0", 0.25),
        ("max, #, x<4", 0.75),
        ("sum, #", 2.5),
        ("avg, #, x>1", 0.75),
        ("first, #, x>1", 0.5),
        ("state, #, x=3", 0.75),
        ("range, #, x>1", [0.5, 1]),
        ("printall, #, x<3", [0, 0.25, 0.5]),
        ("count, # > 0.3", 3),
        ("forall, # > 0.3", False),
        ("exists, # > 0.3", True),
        ("forall, false, x>9", True),
        ("sum, x, filter(argmax, #, x<4)", 3),
        ("sum, x, filter(argmin, # * 0 + mod(x, 2))", 6),
        ("max, # / filter(sum, #)", 0.4),
    ],
)
def test_filters(text, expected, walk):
    result = kd.check(walk, f"filter({text.replace('#', 'P=? [ F x=4 ]')})")
    assert_certified(result, np.asarray(expected, float))


def test_several_initial_states_give_a_range(program):
    path = program(RUIN)
    built = kd.read_model(path).build()
    from_a_file = kd.Chain(
        built.matrix,
        initial=built.labels["init"] / 3,
        labels=built.labels,
        variables=built.variables,
    )
    for model in (path, built, from_a_file):
        assert_certified(kd.check(model, "P=? [ F x=4 ]"), [0.25, 0.75])
        assert kd.check(model, "P>0.3 [ F x=4 ]").value is False
        assert kd.check(model, "P>0.2 [ F x=4 ]").value is True
        assert_certified(kd.check(model, 'filter(avg, P=? [ F x=4 ], "init")'), 0.5)


def test_a_start_that_is_given_as_a_distribution_is_one(walk):
    chain = kd.Chain(walk.matrix, initial=[0.5, 0, 0.5, 0, 0], variables=walk.variables)
    for text in ("P=? [ F x=4 ]", "P=? [ X x=3 ]", "P=? [ F[1,1] x=3 ]", "P=? [ x=2 U[1,3] x=3 ]"):
        assert_certified(kd.check(chain, text), 0.25)
    assert kd.check(chain, "P>0 [ F x=4 ] & P<1 [ F x=0 ] & x<3").value is True
    with pytest.raises(kd.InputError, match="starts from a distribution"):
        kd.check(chain, "x=2")
    with pytest.raises(kd.InputError, match="no start"):
        kd.check(kd.Chain(walk.matrix), "S=? [ true ]")


def test_self_loops_count_as_a_next_step(program):
    path = program("ctmc module m b : bool; [] !b -> 1 : (b'=true) + 3 : true; endmodule")
    assert_certified(kd.check(path, "filter(print, P=? [ X b ])"), [0.25, 1])


def test_an_instantaneous_reward_leaves_transitions_out(program):
    model = kd.read_model(program(QUEUE), constants={"K": 1})
    for each in (model, model.build()):
        assert_certified(kd.check(each, 'R{"arrivals"}=? [ I=1 ]'), 0)
        assert_certified(kd.check(each, "R{2}=? [ I=1 ]"), -math.expm1(-3) / 3)
        assert_certified(kd.check(each, "R{2}=? [ S ]"), 7)


def test_lost_mass_satisfies_no_path_formula():
    chain = kd.Chain([[-2, 1], [0, 0]], leaky=True, initial=0, labels={"end": [1]})
    assert_certified(kd.check(chain, "P=? [ G true ]"), 0.5)
    assert_certified(kd.check(chain, 'P=? [ G<=1 !"end" ]'), math.exp(-2))
    assert_certified(kd.check(chain, "P=? [ X true ]"), 0.5)
    assert kd.check(chain, 'P<1 [ F "end" ] & S<1 [ true ] & P<1 [ G<=1 true ]').value is True


def test_named_states_and_operators(machine):
    named = kd.Chain(machine.matrix, initial=0, names=["all", "none"])
    assert_certified(kd.check(named, 'filter(max, P=? [ F=1 "none" ], "all")'), down(1))
    assert_certified(kd.check(named, "filter(min, P=? [ F=1 none ])"), down(1))
    hidden = kd.Chain(
        aslinearoperator(machine.matrix), kind="ctmc", rate=6, initial=0, labels=machine.labels
    )
    assert_certified(kd.check(hidden, 'P=? [ G<=1 "up" ]'), math.exp(-2))
    assert kd.check(hidden, 'P>0 [ F<=1 "down" ]').value is True
    with pytest.raises(kd.InputError, match="operator"):
        kd.check(hidden, 'S=? [ "up" ]')


def test_a_sweep_adds_an_axis_for_each_constant(program):
    times = np.array([2, 0, 0.5])
    constants = {"horizon": times, "K": range(1, 3)}
    result = kd.check(program(QUEUE), "P=? [ F<=horizon n=1 ] / K", constants=constants)
    assert_certified(result, -np.expm1(-times)[:, None] / [1, 2])
    truths = kd.check(program(QUEUE), 'S<0.2 [ "full" ]', constants={"K": ["1", "2"]})
    assert truths.value.tolist() == [False, True]


@pytest.mark.parametrize(
    "text",
    [
        "P=? [ F<=T n=150 ]",
        "P=? [ G<=T n<150 ]",
        "P=? [ F[T,T] n>150 ]",
        "R=? [ I=T ] + R=? [ C<=T ]",
        "P=? [ n<190 U[100,T] n=150 ]",
        "P=? [ n<190 U[T,T+5] n=150 ]",
        "P=? [ n<190 U>=T n=150 ]",
        "filter(max, P=? [ F<=T n=150 ], n<5)",
    ],
)
def test_a_sweep_over_time_is_one_computation(text):
    chain, times = counter(400), range(140, 161)
    swept, last = (kd.check(chain, text, constants={"T": each}) for each in (times, times[-1]))
    assert swept.products < 2.5 * last.products
    assert abs(swept.value[-1] - last.value) <= swept.error[-1] + last.error


def test_properties_share_their_work():
    texts = ["P=? [ F=150 n>150 ]", "P=? [ F=150 n<140 ]", "P<0.9 [ F=150 n>150 ]"]
    outcomes = list(check_all(counter(400), texts))
    assert [each.result.products > 0 for each in outcomes] == [True, False, False]
    assert_certified(outcomes[0].result, poisson.sf(150, 150))
    assert_certified(outcomes[1].result, poisson.cdf(139, 150))


def test_outcomes_come_chain_by_chain_and_a_refusal_stops_no_other(program):
    texts = ["filter(min, n, n>1)", "P>0 [ F<=T n=K ]"]
    outcomes = list(check_all(program(QUEUE), texts, constants={"T": [0, 1], "K": [1, 2]}))
    assert [
        (each.states, each.constants["T"], each.result and each.result.value) for each in outcomes
    ] == [
        *[(2, 0, None), (2, 1, None), (2, 0, False), (2, 1, True)],
        *[(3, 0, 2), (3, 1, 2), (3, 0, False), (3, 1, True)],
    ]
    assert "no state satisfies" in outcomes[0].message
    assert [each.form for each in outcomes[-3:]] == ["number", "truth", "truth"]


@pytest.mark.parametrize(
    ("constants", "message"),
    [
        ({}, "constants K, T have no value.*--const K=1,T=0.5"),
        ({"K": 1}, "constant T has no value"),
        ({"K": 1, "T": 1, "t": 2}, "'t'; did you mean 'T'.\nNeither the model nor"),
        ({"k": 1, "T": 1}, "'k'; did you mean 'K'"),
        ({"K": 1, "T": 1, "n": 1}, "Neither the model nor"),
        ({"K": 1.5, "T": 1}, "K must be a whole number"),
        ({"K": 1, "T": [1, "soon"]}, "T must be a finite number"),
        ({"K": 1, "T": []}, "no values"),
        ({"K": 1, "T": range(10**12)}, "over 100,000 points"),
        ({"K": 1, "T": 1, "mu": 3}, "mu has a value in the file"),
        ({"K": 1, "T": 1, "one": 3}, "one has a value in the file"),
        ("K=1", "must map names"),
    ],
)
def test_faulty_constants_are_named(constants, message, program):
    text = "const double T; const one = 1; P=? [ F<=T n=one ]"
    with pytest.raises(kd.InputError, match=message):
        kd.check(program(QUEUE), text, constants=constants)


def test_a_built_chain_knows_its_models_constants(program):
    chain, path = kd.read_chain(program(QUEUE), constants={"K": 1}), program("", "a.props")
    path.write_text("const K; const double T; P=? [ F<=T n=K ]")
    for constants in ({"T": 1}, {"T": 1, "K": 1}):
        assert_certified(kd.check(chain, str(path), constants=constants), 1 - 1 / math.e)
    assert_certified(
        kd.check(chain, "P=? [ F<=horizon n=K ]", constants={"horizon": 1}), 1 - 1 / math.e
    )
    with pytest.raises(kd.InputError, match="built with K=1"):
        kd.check(chain, path, constants={"T": 1, "K": 2})


def test_a_comparison_counts_as_its_value(machine):
    assert kd.check(machine, 'S<0.3 [ "down" ]') and not kd.check(machine, 'S>0.3 [ "down" ]')
    assert repr(kd.check(machine, "x=1")) == "Result(False, 0 products)"
    with pytest.raises(TypeError, match="not one truth value"):
        bool(kd.check(machine, 'S=? [ "down" ]'))


def test_a_sweep_becomes_a_frame(machine):
    pytest.importorskip("pandas")
    frame = kd.check(machine, "filter(print, a * x)", constants={"a": [2, 3]}).to_pandas()
    assert frame.index.names == ["a", "entry"]
    assert frame["value"].to_dict() == {(2, 0): 0, (2, 1): 2, (3, 0): 0, (3, 1): 3}
    assert kd.check(machine, "x=0").to_pandas().to_dict("list") == {"value": [True], "error": [0]}


def test_faulty_arguments_are_named(machine, program):
    for arguments, message in [
        ({"property": 5}, "a property is text"),
        ({"property": "true", "rtol": 0}, "rtol must be"),
        ({"property": "true", "bounds": {"x": 1}}, "a chain already"),
    ]:
        with pytest.raises(kd.InputError, match=message):
            kd.check(machine, **arguments)
    with pytest.raises(kd.InputError, match="max_states = 10 states: stopped at"):
        kd.check(program(QUEUE), "S=? [ n=0 ]", constants={"K": 99}, max_states=10)


def test_checking_follows_the_chain_to_its_device(place):
    chain = kd.Chain(place.put([[-2.0, 2.0], [6.0, -6.0]]), initial=0, labels={"down": [1]})
    text = 'P=? [ F[T,2*T] S>0.2 [ "down" ] & "down" ]'
    result = kd.check(chain, text, constants={"T": [0.1, 0.2]})
    times = np.array([0.1, 0.2])
    assert place.get(result.value) == pytest.approx(1 - (1 - down(times)) * np.exp(-2 * times))
    assert np.all(place.get(result.error) < 1e-6)


@pytest.mark.parametrize("seeds", [range(15), pytest.param(range(15, 120), marks=pytest.mark.slow)])
def test_random_properties_follow_their_definitions(seeds):
    assert sum(map(campaign.run, seeds)) >= 0.98 * campaign.TOGETHER * len(seeds)


def test_a_label_that_was_changed_after_building_counts(program):
    text = """ctmc module m x : [0..1]; [] x=0 -> (x'=1); endmodule label "a" = x=0;"""
    chain = kd.read_chain(program(text))
    chain.labels["a"] = chain.mask("x=1")
    assert float(kd.check(chain, 'S=? [ "a" ]')) == 1


@pytest.mark.parametrize("first", [-1, 1])
def test_a_graph_with_numbered_nodes_is_checked_from_its_own_start(first):
    graph = pytest.importorskip("networkx").DiGraph()
    graph.add_weighted_edges_from([(first, first + 1, 1), (first + 1, first + 2, 2)], "rate")
    chain = kd.Chain(graph, kind="ctmc", initial=first, labels={"end": [first + 2]})
    assert float(kd.check(chain, 'P=? [ F<=1 "end" ]')) == pytest.approx((1 - np.exp(-1)) ** 2)
