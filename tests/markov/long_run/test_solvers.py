"""Both solvers on chains too large for the reference, whose answers have closed forms."""

import math
from importlib.util import find_spec

import numpy as np
import pytest
import scipy.sparse as sp

import kryduce as kd
from kryduce.backends import resolve
from kryduce.markov.long_run import elimination, graph, solver
from kryduce.markov.long_run.distribution import long_run_distribution
from kryduce.markov.long_run.effort import Effort
from kryduce.markov.long_run.elimination import Elimination
from kryduce.markov.long_run.rates import Rates, rates_of
from kryduce.markov.long_run.state_values import accumulated_reward, until_probability
from tests.markov.long_run import campaign, reference


@pytest.fixture(params=["scipy", pytest.param("numba", marks=pytest.mark.slow)])
def kernel(request, monkeypatch):
    if request.param == "numba" and not find_spec("numba"):
        pytest.skip("needs the 'fast' extra")
    monkeypatch.setenv("KRYDUCE_KERNEL", request.param)


def queues(*lines):
    """Return independent birth-death lines as one chain, and its stationary distribution."""
    rates, shares = sp.csr_array((1, 1)), np.ones(1, dtype=np.longdouble)
    for up, down in lines:
        rates = sp.kronsum(sp.diags_array([up, down], offsets=[1, -1], dtype=float), rates)
        shares = np.kron(shares, np.cumprod([1, *np.divide(up, down, dtype=np.longdouble)]))
    return kd.Chain(rates, kind="ctmc"), shares / shares.sum()


def level(places, down=2.0):
    return np.ones(places - 1), np.full(places - 1, down)


@pytest.mark.parametrize("method", ["elimination", "iteration"])
def test_a_lattice(kernel, method):
    chain, truth = queues(level(9), level(10, 1), level(8, 0.5))
    found = kd.steady_state(chain, tol=1e-13, method=method)
    assert abs(found.value - truth).sum() <= found.error <= 1e-13


@pytest.mark.parametrize("method", ["elimination", "iteration"])
def test_every_probability_to_a_relative_tolerance(kernel, method):
    chain, truth = queues(level(14, 64), level(14, 32))
    assert truth.min() < 1e-40
    found = kd.steady_state(chain, rtol=1e-9, method=method)
    assert np.all(abs(found.value / truth - 1) <= 1e-9)


def test_the_default_takes_the_cheaper_solver():
    chain, truth = queues(*[level(3)] * 7)
    found = kd.steady_state(chain)
    assert found.factorizations == 0 and abs(found.value - truth).sum() <= found.error <= 1e-8
    chain, truth = queues(level(2000, 1))
    found = kd.steady_state(chain)
    assert found.products < 20 and abs(found.value - truth).sum() <= found.error <= 1e-8


def two_clouds(dimensions):
    """Many quick components, and one that almost never changes."""
    return queues(*[level(2)] * dimensions, ([1e-25], [3e-25]))


def test_elimination_takes_over_from_iteration():
    chain, truth = two_clouds(9)
    found = kd.steady_state(chain)
    assert found.products > 20 and found.factorizations
    assert abs(found.value - truth).sum() <= found.error <= 1e-8


def test_without_memory_for_the_factors_the_bound_is_honest(monkeypatch):
    monkeypatch.setattr(elimination, "host_memory", lambda: 10**5)
    chain, truth = queues(level(20), level(20))
    found = kd.steady_state(chain)
    assert found.factorizations == 0 and abs(found.value - truth).sum() <= found.error <= 1e-8
    chain, truth = two_clouds(7)
    with pytest.warns(kd.AccuracyWarning, match="fills in too much"):
        found = kd.steady_state(chain)
    assert not found.converged and abs(found.value - truth).sum() <= found.error


def test_a_cost_limit_gives_an_honest_bound():
    chain, truth = queues(level(30, 1), level(30, 1))
    found = long_run_distribution(chain, None, effort=Effort(max_cost=1e5))
    assert not found.converged and found.factorizations == 0 and found.products < 20
    assert abs(found.value - truth).sum() <= found.error <= 2.001


def test_each_large_component_takes_its_own_solver(monkeypatch):
    """A cloud that fills in leaks into a stiff pair, which iteration cannot leave."""
    monkeypatch.setattr(elimination, "host_memory", lambda: 10**6)
    monkeypatch.setattr(solver, "_STAGE_STATES", 100)
    cloud = queues(*[level(2)] * 8)[0].matrix
    cloud.setdiag(0)
    pair = np.array([[0, 1, 0, 0], [1, 0, 2**-90, 3 * 2**-90], [0] * 4, [0] * 4])
    onward = np.ones((256, 1)) * [0.5, 0, 0, 0]
    chain = kd.Chain(sp.block_array([[cloud, onward], [None, pair]]), kind="ctmc")
    found = kd.reward_until(chain, "all", [258, 259])
    assert found.factorizations and np.all(abs(found.value[:258] - 2**89) <= found.error[:258])
    found = kd.steady_state(chain, 0)
    assert abs(found.value[258:] - [0.25, 0.75]).sum() <= found.error <= 1e-8


def test_a_long_chain_without_cycles_needs_no_iteration(kernel):
    states = 20_000
    order = np.random.default_rng(0).permutation(states)
    moves = sp.csr_array((np.full(states - 1, 4.0), (order[:-1], order[1:])), (states, states))
    found = kd.reward_until(moves, "all", [order[-1]], kind="ctmc")
    assert found.products == 0
    assert np.array_equal(found.value[order[::-1]], np.arange(states) / 4)


def test_iteration_without_sweeps_follows_a_long_drift():
    import array_api_strict

    chain = queues((np.ones(79), np.full(79, 2.0**-7)))[0]
    effort = Effort(resolve(None, array_api_strict.ones(1)), "iteration")
    found = accumulated_reward(chain, np.arange(80) == 79, rtol=1e-8, effort=effort)
    truth = sum((1 - 2.0 ** (-7 * step)) / (1 - 2.0**-7) for step in range(1, 80))
    assert found.converged and abs(found.value[0] - truth) <= found.error[0] + 1e-13


@pytest.mark.parametrize("seed", range(4))
def test_factors_solve_on_both_sides(kernel, seed):
    rng = np.random.default_rng(seed)
    rates = campaign.scattered(rng, 130, 24)
    rates[: seed % 2, :] = rates[:, : seed % 2] = 1e-3  # a hub
    np.fill_diagonal(rates, 0)
    leak, source = 10 ** rng.uniform(-30, -10, (2, 130))
    leaky = Rates(sp.csr_array(rates), leak)
    factor = Elimination(leaky.moves).factorize(leaky)
    with reference.digits(90):
        system = reference.Reference(rates, reference.exact(leak)).system
        left = seed > 1
        truth = reference.solve(system.T if left else system, reference.exact(source))
        gaps = abs(reference.exact(factor.solve(source, left)) / truth - 1)
        assert gaps.max() <= min(factor.relative_error, 1e-14)
        values, errors = factor.refine(factor.enclose(source, left), source, left).rounded()
        assert np.all(abs(reference.exact(values) - truth) <= reference.exact(errors))


def test_the_fill_is_predicted(kernel):
    rates = rates_of(queues(level(30), level(30))[0]).leaking(1.0)
    plan = Elimination(rates.moves)
    assert plan.forecast(max_cost=1e4) is None and plan.factorize(rates, max_cost=1e4) is None
    assert 0.3 < plan.forecast().entries / plan.factorize(rates).entries < 3
    assert Elimination(rates.moves, memory=1e4).factorize(rates) is None


@pytest.mark.slow
def test_the_compiled_kernels_in_the_campaign(monkeypatch):
    pytest.importorskip("numba")
    monkeypatch.setenv("KRYDUCE_KERNEL", "numba")
    counts, faults = campaign.run(range(500, 700))
    assert not faults and counts["auto", "converged"] >= 198


def test_until_and_total_reward_from_every_state():
    chain = kd.Chain([[0, 0.5, 0.25, 0.25], [0, 0, 1, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    states = np.arange(4)
    found = until_probability(chain, states == 2, states == 1)
    assert found.value.tolist() == [0.25, 0, 1, 0] and not found.error[1:].any()
    assert accumulated_reward(chain, None, np.array([1, -4, 0, 0])).value.tolist() == [-1, -4, 0, 0]
    found = accumulated_reward(chain, None, np.array([1, 4, 0, 1]))
    assert found.converged and found.value.tolist() == [math.inf, 4, 0, math.inf]
    with pytest.raises(kd.InputError, match="no value"):
        accumulated_reward(chain, None, np.array([0, 0, 1, -1]))


def test_periods():
    links = [(0, 1), (1, 2), (2, 3), (3, 0), (1, 0), (3, 4), (4, 5), (5, 5)]
    lengths, phases = graph.periods(sp.csr_array((np.ones(8), tuple(zip(*links, strict=True)))))
    assert lengths.tolist() == [2, 2, 2, 2, 0, 1] and phases.tolist() == [0, 1, 0, 1, 0, 0]


def test_components_are_sorted_whatever_scipy_gives(monkeypatch):
    monkeypatch.setattr(graph, "connected_components", lambda *_, **__: (3, np.array([1, 0, 2])))
    assert graph.components(sp.eye_array(3, k=1, format="csr")).labels.tolist() == [2, 1, 0]
