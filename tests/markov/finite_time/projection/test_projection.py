"""Adaptive finite state projection against closed forms."""

import math
import tracemalloc

import numpy as np
import pytest
from scipy.special import gammainc, gammaln, ive

import kryduce as kd
from kryduce.expressions import Source
from kryduce.markov.finite_time.problem import Options
from kryduce.markov.finite_time.projection import Query, Structure, project
from kryduce.models.prism import parse_model
from tests.markov.finite_time.projection.campaign import run_case

IMMIGRATION = kd.reactions(["0 -> X @ 10", "X -> 0 @ 1"], initial={"X": 0})
BIRTH = kd.reactions(["0 -> X @ 2"], initial={"X": 0})
COIN = "dtmc module m x : int init 0; [] true -> 0.25 : (x'=x+1) + 0.75 : true; endmodule"


def program(text):
    return parse_model(Source(text))


def poisson(counts, mean):
    return np.exp(counts * np.log(mean) - mean - gammaln(counts + 1))


def distance(chances, exact):
    """The 1-norm distance from a law, given its values on the states that were kept."""
    return abs(chances - exact).sum() + 1 - exact.sum()


@pytest.mark.parametrize("tol", [1e-3, 1e-10])
def test_immigration_and_death_is_poisson(tol):
    times = [3, 0.01, 0, 40, 3]
    result = kd.transient(IMMIGRATION, None, times, tol=tol)
    counts, chances = result.marginal("X")
    assert result.certified and result.converged and result.error.max() <= tol
    assert chances[2, 0] == 1 and result.error[2] == 0
    for i in (0, 1, 3, 4):
        exact = poisson(counts, -10 * math.expm1(-times[i]))
        assert distance(chances[i], exact) <= result.error[i] + 1e-14


def test_on_every_back_end(place):
    backend = kd.backends.resolve(None, place.put(np.ones(1)))
    result = kd.transient(BIRTH, None, [0.5, 1], tol=1e-4, backend=backend)
    counts, chances = np.arange(result.value.shape[1]), place.get(result.value)
    assert distance(chances[1], poisson(counts, 2)) <= place.get(result.error)[1] <= 1e-4
    rare = kd.reachability(BIRTH, None, "X = 9", 0.1, rtol=1e-3, backend=backend)
    assert place.get(rare.value) == pytest.approx(gammainc(9, 0.2), rel=1e-3, abs=0)


@pytest.mark.parametrize("method", ["aggregation", "krylov", "rational", "uniformization"])
def test_each_method(method):
    result = kd.transient(IMMIGRATION, None, 20, method=method)
    assert result.certified == (method != "krylov")
    assert (
        distance(result.value, poisson(np.arange(result.value.size), -10 * math.expm1(-20))) < 1e-8
    )


def test_a_yule_process_is_geometric():
    result = kd.transient(kd.reactions(["X -> 2 X @ 1"], initial={"X": 1}), None, 3)
    counts, chances = result.marginal("X")
    exact = math.exp(-3) * (1 - math.exp(-3)) ** (counts - 1)
    assert distance(chances, exact) <= result.error <= 1e-8


def test_a_cascade_is_a_product_of_poisson_laws():
    lines = ["0 -> A @ 2", "A -> B @ 1", "B -> C @ 1", "C -> 0 @ 1"]
    result = kd.transient(kd.reactions(lines, initial=dict.fromkeys("ABC", 0)), None, 2, tol=1e-6)
    counts = result.axes.states.variables.values()
    exact = math.prod(poisson(x, 2 * gammainc(i, 2)) for i, x in enumerate(counts, 1))
    assert distance(result.value, exact) <= result.error <= 1e-6


def test_a_stiff_network_keeps_its_bound():
    model = kd.reactions(["A <-> B @ 1e9, 1e9", "0 -> X @ 1"], initial={"A": 1, "B": 0, "X": 0})
    result = kd.transient(model, None, 5)
    exact = poisson(result.axes.states.variables["X"], 5) / 2
    assert distance(result.value, exact) <= result.error <= 1e-8
    rare = kd.reachability(model, None, "X = 50", 5, rtol=1e-6)
    assert abs(rare.value - gammainc(50, 5)) <= rare.error <= 1e-6 * rare.value


def test_a_walk_on_all_integers():
    text = "ctmc module m x : int init 0; [] true -> 3 : (x'=x+1) + 3 : (x'=x-1); endmodule"
    result = kd.transient(program(text), None, 10)
    places, chances = result.marginal("x")
    assert distance(chances, ive(places, 60)) <= result.error + 1e-13


def test_discrete_time_is_binomial():
    result = kd.transient(program(COIN), None, [400, 1])
    heads, chances = result.marginal("x")
    exact = np.array([math.comb(400, k) * 3 ** (400 - k) / 4**400 for k in heads.tolist()])
    assert distance(chances[0], exact) <= result.error[0] + 1e-15
    total = kd.transient(program(COIN), None, 400, reward="x", cumulative=True)
    assert total.value == pytest.approx(399 * 400 / 8, abs=total.error)


def test_a_periodic_walk():
    text = "dtmc module m x : int init 0; [] true -> 0.5 : (x'=x+1) + 0.5 : (x'=x-1); endmodule"
    result = kd.transient(program(text), None, 1000, reward="x = 0")
    assert abs(result.value - math.comb(1000, 500) / 2**1000) <= result.error <= 1e-8


def test_only_a_bounded_reward_is_certified():
    mean = kd.transient(IMMIGRATION, None, 2, reward="X", rtol=1e-7)
    assert not mean.certified and abs(mean.value + 10 * math.expm1(-2)) <= mean.error <= 1e-6
    capped = kd.transient(IMMIGRATION, None, 2, reward="min(X, 1) / 2")
    assert capped.certified
    assert abs(capped.value + math.expm1(10 * math.expm1(-2)) / 2) <= capped.error <= 1e-8


@pytest.mark.parametrize("cumulative", [False, True])
@pytest.mark.parametrize("first", [0, 1])
def test_a_count_that_rare_bursts_make(first, cumulative):
    model = kd.reactions(["0 -> 1000 X @ 1e-5"], initial={"X": first})
    mean = kd.transient(model, None, 1, reward="X", cumulative=cumulative, rtol=1e-3)
    assert abs(mean.value - first - 0.01 / (1 + cumulative)) <= mean.error <= 1e-3 * mean.value


def test_an_unbounded_reward_that_only_the_far_tail_earns():
    excess = kd.transient(BIRTH, None, 1, reward="max(X - 40, 0)", rtol=1e-6)
    exact = np.arange(60) @ poisson(40 + np.arange(60), 2)
    assert abs(excess.value - exact) <= excess.error <= 1e-6 * exact


def test_time_spent_in_each_state():
    result = kd.transient(BIRTH, None, [0, 30, 4], cumulative=True)
    counts, spent = result.marginal("X")
    assert not spent[0].any()
    for row, time, error in zip(spent[1:], (30, 4), result.error[1:], strict=True):
        assert abs(row - gammainc(counts + 1, 2 * time) / 2).sum() <= error <= 1e-8 * time


def test_rewards_on_transitions():
    model = program(
        "ctmc module m x : int init 0; [a] true -> 2 : (x'=x+1); endmodule "
        'rewards "r" [a] true : 3; x = 0 : 1; endrewards'
    )
    total = kd.transient(model, None, 5, reward="r", cumulative=True)
    assert total.certified and abs(total.value - 30 + math.expm1(-10) / 2) <= total.error < 1e-6
    now, _ = project(model, Query(1, Structure(0)), Options())
    assert abs(now.value - math.exp(-2)) <= now.error < 1e-8


@pytest.mark.parametrize("level", [3, 30, 150])
def test_rare_targets_get_their_digits(level):
    result = kd.reachability(BIRTH, None, f"X >= {level}", [1, 0, 2], rtol=1e-6)
    exact = gammainc(level, [2, 0, 4])
    assert result.certified and np.all(abs(result.value - exact) <= result.error + 1e-13 * exact)
    assert np.all(result.error <= 1e-6 * result.value)


def test_a_target_out_of_reach_warns():
    with pytest.warns(kd.AccuracyWarning, match="zero, or too small"):
        result = kd.reachability(BIRTH, None, "X < 0", 1, rtol=1e-3)
    assert result.value == 0 and result.error < 1e-280


def test_a_start_on_the_target_or_on_a_state_to_avoid():
    assert kd.reachability(BIRTH, None, "init", 1, avoid="X = 0").value == 1
    assert kd.reachability(BIRTH, None, "X = 1", 1, avoid="X = 0", rtol=1e-6).value == 0


def test_a_delay():
    found, _ = project(BIRTH, Query(1, target="X >= 2", delay=3, avoid_in_delay="X > 0"), Options())
    assert abs(found.value - math.exp(-6) * gammainc(2, 2)) <= found.error < 1e-8
    # The step that ends the delay may enter a state that was to be avoided until then.
    query = Query(0, target="x = 1", delay=3, avoid_in_delay="x > 0")
    assert project(program(COIN), query, Options())[0].value == pytest.approx(0.75**2 * 0.25)


def test_faults_count_only_where_they_can_be_reached():
    lines = ["0 -> X; 40 - X", "0 -> Y @ 1"]
    result = kd.transient(kd.reactions(lines, initial={"X": 0, "Y": 0}), None, 3, reward="X")
    assert result.value == pytest.approx(-40 * math.expm1(-3), abs=1e-6)
    with pytest.raises(kd.InputError, match=r"reaction '0 -> X; 4.5 - X'.* negative.*X=5"):
        kd.transient(kd.reactions(["0 -> X; 4.5 - X"], initial={"X": 0}), None, 3)


def test_a_finite_model_too_large_to_build():
    model = kd.reactions(["0 -> X @ 10", "X -> 0 @ 1"], initial={"X": 0}, caps={"X": 10**9})
    result = kd.transient(model, None, 2, reward="X = 0", max_memory=2e6)
    assert abs(result.value - math.exp(10 * math.expm1(-2))) <= result.error <= 1e-8


def test_the_set_moves_with_the_mass_within_max_memory():
    kd.transient(BIRTH, None, 300, method="uniformization")  # whatever is imported on first use
    tracemalloc.start()
    result = kd.transient(BIRTH, None, 2500, max_memory=2e6, method="uniformization", tol=1e-6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    counts, chances = result.marginal("X")
    assert peak < 2e6 and counts.min() > 3000
    assert distance(chances, poisson(counts, 5000)) <= result.error + 1e-10


def test_an_explosion_ends_at_the_memory_limit():
    model = kd.reactions(["X -> 2 X; X^2"], initial={"X": 1})
    with pytest.warns(kd.AccuracyWarning, match="max_memory.*explodes"):
        result = kd.transient(model, None, [0.01, 1], max_memory=1e6)
    # The time of the explosion is a sum of exponential times with the rates 1, 4, 9 and so on.
    exploded = 1 + 2 * sum((-1) ** k * math.exp(-(k**2)) for k in range(1, 9))
    assert not result.converged and result.error[0] < 1e-8
    assert exploded <= result.error[1] < exploded + 0.05


@pytest.mark.parametrize("products", [0, 100])
def test_max_products(products):
    with pytest.warns(kd.AccuracyWarning, match="max_products"):
        result = kd.transient(IMMIGRATION, None, 50, reward="X > 9", max_products=products)
    assert result.products <= products and abs(result.value - gammainc(10, 10)) <= result.error


def test_frames_know_their_states():
    pytest.importorskip("pandas")
    model = kd.reactions(["0 -> A @ 1", "0 -> B @ 2"], initial={"A": 0, "B": 5})
    frame = kd.transient(model, None, [1]).to_pandas()
    assert frame.columns.names == ["A", "B"]
    assert frame.loc[1, (1, 7)] == pytest.approx(2 * math.exp(-3))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"p0": 3}, "p0 must be None"),
        ({"reward": np.ones(3)}, "reward must be a name or an expression"),
        ({"reward": "Y"}, "reward: .*unknown name 'Y'"),
        ({"reward": "1 / X"}, "not a finite number in state .X=0."),
        ({"times": -1}, "negative"),
        ({"rtol": 1e-3}, "rtol applies to a number"),
        ({"kind": "dtmc"}, "leave kind out"),
        ({"max_memory": 1000}, "at least .* bytes"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(kd.InputError, match=message):
        kd.transient(BIRTH, **{"p0": None, "times": 1, **options})


def test_an_infinite_time_needs_bounds():
    with pytest.raises(kd.InputError, match="bounds"):
        kd.reachability(BIRTH, None, "X = 3", math.inf)


@pytest.mark.parametrize(
    "seed", [*range(8), *(pytest.param(i, marks=pytest.mark.slow) for i in range(8, 60))]
)
def test_a_sample_of_the_campaign(seed):
    run_case(seed)
