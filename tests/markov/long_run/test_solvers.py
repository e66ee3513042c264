"""Both solvers on chains too large for the reference, whose answers have closed forms."""

import math
from fractions import Fraction
from importlib.util import find_spec

import numpy as np
import pytest
import scipy.sparse as sp

import kryduce as kd
from kryduce.backends import resolve
from kryduce.markov.long_run import elimination, graph, iteration, solver
from kryduce.markov.long_run.distribution import long_run_distribution
from kryduce.markov.long_run.effort import Accuracy, Effort
from kryduce.markov.long_run.elimination import Elimination
from kryduce.markov.long_run.rates import Rates, rates_of
from kryduce.markov.long_run.state_values import accumulated_reward, until_probability
from tests.markov.long_run import campaign, reference


@pytest.fixture(autouse=True)
def no_compiling(monkeypatch):
    monkeypatch.setenv("KRYDUCE_KERNEL", "scipy")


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


def test_elimination_takes_over_from_iteration(monkeypatch):
    monkeypatch.setattr(solver.Solver, "_suits_elimination", lambda *_: False)
    chain, truth = two_clouds(7)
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
    """A cloud that fills in leaks into two stiff pairs, between which iteration cannot pass."""
    monkeypatch.setattr(elimination, "host_memory", lambda: 10**6)
    monkeypatch.setattr(solver, "_STAGE_STATES", 100)
    cloud = queues(*[level(2)] * 8)[0].matrix
    cloud.setdiag(0)
    slow = 2.0**-90
    pairs = sp.diags_array([[1, slow, 1, slow, 0], [1, 0, 1, 0, 0]], offsets=[1, -1]).tolil()
    pairs[3, 5] = 3 * slow
    onward = np.ones((256, 1)) * [0.5, 0, 0, 0, 0, 0]
    chain = kd.Chain(sp.block_array([[cloud, onward], [None, pairs]]), kind="ctmc")
    found = kd.reward_until(chain, "all", [260, 261])
    assert found.factorizations
    assert np.all(abs(found.value[:258] - 2.5 / slow) <= found.error[:258])
    found = kd.steady_state(chain, 0)
    assert abs(found.value[260:] - [0.25, 0.75]).sum() <= found.error <= 1e-8


@pytest.mark.parametrize("left", [False, True])
def test_stages_pass_their_errors_on(monkeypatch, left):
    monkeypatch.setattr(solver, "_STAGE_STATES", 3)
    rng = np.random.default_rng(0)
    rates = np.triu(campaign.scattered(rng, 24, 6), 1)
    rates += sp.block_diag([campaign.ring(rng, 6) for _ in range(4)]).toarray()
    leak, source = 10 ** rng.uniform(-4, 0, (2, 24))
    # Barely solved, the stages have real errors to pass on.
    monkeypatch.setattr(iteration, "_FIRST_REDUCTION", 0.1)
    staged = solver.Solver(Rates(sp.csr_array(rates), leak), left, Effort(method="iteration"))
    values, errors = staged._by_stages(source, Accuracy(0.01, relative=True)).rounded()
    with reference.digits(50):
        system = reference.Reference(rates, reference.exact(leak)).system
        truth = reference.solve(system.T if left else system, reference.exact(source))
    gaps = abs(values - truth.astype(float))
    assert gaps.max() > 1e-12 and np.all(gaps <= errors + 1e-15 * values)
    assert np.all(errors < 0.05 * values)


def test_iteration_waits_for_a_rare_failure():
    """Eight units, of which all must be down. Their number is a birth-death line."""
    failure, units = 2.0**-12, 8
    chain = queues(*[([failure], [1.0])] * units)[0]
    passages = [Fraction(0)]
    for down in range(units):
        passages.append((1 + down * passages[-1]) / ((units - down) * Fraction(failure)))
    found = kd.reward_until(chain, 0, [255], method="iteration")
    assert float(found) > 1e27 and abs(Fraction(float(found)) - sum(passages)) <= found.error
    rates = chain.matrix.toarray()[:255]
    np.fill_diagonal(rates, 0)
    ends = np.vstack([np.column_stack([rates, 3 * rates[:, -1]]), np.zeros((2, 257))])
    found = kd.steady_state(ends, 1, kind="ctmc", method="iteration")
    assert abs(found.value[255:] - [0.25, 0.75]).sum() <= found.error <= 1e-8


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
    rates[130 - seed % 2 :, :] = rates[:, 130 - seed % 2 :] = 1e-3  # a hub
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
    counts, faults = campaign.run(range(500, 600))
    assert not faults and counts["auto", "converged"] >= 99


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
