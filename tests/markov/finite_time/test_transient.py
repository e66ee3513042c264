import math

import numpy as np
import pytest
from scipy.stats import binom

import kryduce as kd
from tests.reference import cycle, distance, exact, lazy_walk, queue, random_chain

METHODS = ["auto", "aggregation", "krylov", "rational", "uniformization"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["dtmc", "ctmc"])
@pytest.mark.parametrize("cumulative", [False, True])
def test_methods_agree_with_extended_precision(place, method, kind, cumulative):
    matrix, start = random_chain("sparse", kind, np.random.default_rng(METHODS.index(method)))
    times, reward = [150, 0, 7, 150, 8], np.arange(len(start))
    truth = np.array([exact(matrix, start, time, cumulative) for time in times])
    options = {"method": method, "cumulative": cumulative}
    result = kd.transient(place.put(matrix), start, times, **options)
    assert result.converged and result.certified == (method != "krylov" or kind == "dtmc")
    allowed = 1e-8 * (np.array(times) if cumulative else 1)
    errors = abs(place.get(result.value) - truth).sum(axis=1)
    assert np.all(errors <= allowed) and np.all(place.get(result.error) <= allowed)
    rewarded = kd.transient(place.put(matrix), start, times, reward=reward, **options)
    reward_errors = abs(place.get(rewarded.value) - truth @ reward)
    assert np.all(reward_errors <= allowed * len(start))
    if result.certified:
        assert np.all(errors <= place.get(result.error))
        assert np.all(reward_errors <= place.get(rewarded.error))


@pytest.mark.parametrize("method", METHODS)
def test_small_hazards(place, method):
    def solve(matrix, *arguments, **options):
        return place.get(
            kd.transient(place.put(matrix), *arguments, method=method, **options).value
        )

    leaving = [[-6, 6], [0, 0]]
    assert solve(leaving, 0, 0.1) == pytest.approx([0.548811636094, 0.451188363906], abs=1e-11)
    spent = solve(leaving, 0, [0.1, 0], reward=[1, 0], cumulative=True)
    assert spent == pytest.approx([0.075198060651, 0], abs=1e-11)
    assert solve(np.zeros((2, 2)), [0.3, 0.7], 5) == pytest.approx([0.3, 0.7])
    assert solve([[1]], 0, 9) == [1]
    assert solve([[0, 1, 0], [0.5, 0, 0.5], [0, 1, 0]], 0, 101) == pytest.approx(
        [0, 1, 0], abs=1e-12
    )
    with pytest.warns(kd.AccuracyWarning):
        assert solve([[-4, 4], [0, 0]], 0, 3, tol=1e-25)[1] == pytest.approx(
            0.999993855788, abs=1e-12
        )


@pytest.mark.parametrize("method", METHODS[:4])
def test_slow_dynamics_are_not_mistaken_for_the_end(place, method):
    full = kd.transient(place.put(queue(200)), 199, 1000, method=method)
    assert place.get(full.value)[:3] == pytest.approx([0.5, 0.25, 0.125], abs=1e-8)
    generator = [[-1, 1, 0], [1, -1 - 1e-9, 1e-9], [0, 0, 0]]
    slow = kd.transient(place.put(generator), 0, 2e9, tol=1e-4, method=method)
    assert place.get(slow.value)[2] == pytest.approx(0.632120558645, abs=1e-5)
    assert slow.products < 10_000


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("budget", [0, 5, 200])
def test_a_spent_budget_returns_what_was_reached(place, method, budget):
    with pytest.warns(kd.AccuracyWarning, match="max_products"):
        result = kd.transient(place.put(queue(200)), 199, 1000, max_products=budget, method=method)
    assert not result.converged and result.products <= budget
    assert distance(place.get(result.value), 0.5 ** np.arange(1, 201)) <= result.error <= 2 + 1e-13


@pytest.mark.parametrize("matrix", [lazy_walk(90), queue(90)])
def test_restarts_under_a_memory_limit(place, matrix):
    times = [2500, 900]
    result = kd.transient(place.put(matrix), 89, times, max_memory=8 * 90 * 26)
    for time, vector, bound in zip(
        times, place.get(result.value), place.get(result.error), strict=True
    ):
        assert distance(vector, exact(matrix, np.eye(90)[89], time)) <= bound <= 1e-8


def test_a_permutation_takes_few_more_products_than_stepping(place):
    result = kd.transient(place.put(cycle(997)), 0, 3000)
    assert place.get(result.value) == pytest.approx(np.eye(997)[3000 % 997], abs=1e-9)
    assert result.products < 3300


@pytest.mark.parametrize("steps", [300, 20_000])
def test_stepping_counts_the_mass_that_it_drops(steps, monkeypatch):
    pytest.importorskip("numba")
    monkeypatch.setenv("KRYDUCE_KERNEL", "numba")
    births, truth = lazy_walk(4000, 0.1, 0.0), binom.pmf(np.arange(4000), steps, 0.1)
    for method in ("uniformization", "auto"):
        found = kd.transient(births, 0, [steps, 40], tol=1e-4, method=method)
        assert 1e-10 < distance(found.value[0], truth) <= found.error[0] <= 1e-4


def test_reachability(place):
    """From 0 the chain leaves at rate 3: to 1 at rate 1, and to 2 at rate 2. Both return."""
    generator = place.put([[-3, 1, 2], [5, -5, 0], [7, 0, -7]])
    result = kd.reachability(generator, 0, [1], [0.5, 0], avoid=[2])
    assert place.get(result.value) == pytest.approx([(1 - math.exp(-1.5)) / 3, 0], abs=1e-12)
    assert result.certified and np.all(place.get(result.error) < 1e-8)
    ever = kd.reachability(generator, 0, [1], [math.inf, 0.5], avoid=[2])
    assert place.get(ever.value) == pytest.approx([1 / 3, (1 - math.exp(-1.5)) / 3], abs=1e-12)
    assert ever.certified
    assert float(kd.reachability(generator, 0, [1], math.inf)) == 1
    assert float(kd.reachability(generator, 1, [1], 0, avoid=[1])) == 1
    assert float(kd.reachability(generator, 0, [], 3.0)) == 0


def test_gamblers_ruin(place):
    result = kd.reachability(place.put(lazy_walk(21)), 10, [20], math.inf, avoid=[0])
    assert float(result) == pytest.approx(((4 / 3) ** 10 - 1) / ((4 / 3) ** 20 - 1), rel=1e-12)


@pytest.mark.filterwarnings("ignore::kryduce.AccuracyWarning")
@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize(("noise", "eps"), [(0, 0), (1e-5, 1e-3)])
def test_exlump(place, continuous, noise, eps):
    generator = np.random.default_rng(3)
    matrix = np.kron(generator.dirichlet(np.ones(4), 4), np.full((3, 3), 1 / 3))
    matrix += noise * generator.random((12, 12))
    matrix = matrix / matrix.sum(axis=1, keepdims=True) - continuous * np.eye(12)
    start, reward = np.repeat([1 / 3, 0, 0, 0], 3), np.arange(12)
    lumping = kd.exlump(place.put(matrix), start, eps=eps)
    assert lumping.partition.tolist() == np.repeat(range(4), 3).tolist()
    error = distance(place.get(lumping.distribution([6]))[0], exact(matrix, start, 6))
    assert error <= lumping.error_bound(6) < 1e-10 + 100 * noise
    for cumulative, query in enumerate((lumping.expectation, lumping.cumulative)):
        result = query(reward, 6)
        assert (
            abs(float(result) - exact(matrix, start, 6, cumulative) @ reward)
            <= result.error
            < 1e-8 + 1e4 * noise
        )
    assert (
        distance(place.get(lumping.stationary().value), exact(matrix, start, 500))
        < 1e-9 + 100 * noise
    )


def test_exlump_with_an_uneven_start(place):
    matrix = place.put(np.full((4, 4), 0.25))
    lumping = kd.exlump(matrix, 0)
    assert (lumping.size, lumping.error_bound(0)) == (1, pytest.approx(1.5))
    with pytest.warns(kd.AccuracyWarning, match="split_start"):
        lumping.distribution(0)
    split = kd.exlump(matrix, 0, split_start=True)
    assert split.size == 2 and split.error_bound(5) < 1e-12


@pytest.mark.parametrize("method", METHODS)
def test_reachability_takes_the_methods_and_limits_of_transient(method):
    births = queue(60, up=2.0, down=0.0)
    erlang = 1 - math.exp(-60) * sum(60**k / math.factorial(k) for k in range(59))
    result = kd.reachability(births, 0, [59], 30.0, method=method, max_memory=10**6)
    assert float(result) == pytest.approx(erlang, abs=1e-8)
    with pytest.warns(kd.AccuracyWarning, match="max_products"):
        assert kd.reachability(births, 0, [59], 30.0, method=method, max_products=5).products <= 5
    with pytest.raises(kd.InputError, match="max_memory"):
        kd.reachability(births, 0, [59], 30.0, method=method, max_memory=100)
