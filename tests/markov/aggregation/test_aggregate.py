import numpy as np
import pytest

import kryduce as kd
from kryduce.backends.basis import Basis
from kryduce.krylov.arnoldi import Arnoldi
from tests.reference import cycle, distance, exact, lazy_walk, queue, random_chain

PERIODIC = [[0, 1, 0], [0.5, 0, 0.5], [0, 1, 0]]


@pytest.mark.parametrize("is_complex", [False, True])
def test_arnoldi_relation_before_and_after_squaring(place, is_complex):
    generator = np.random.default_rng(1)
    matrix = generator.normal(size=(60, 60)) + (is_complex and 1j * generator.normal(size=(60, 60)))
    matrix = np.eye(60) + matrix / 50
    on_device, start = place.put(matrix), place.put(matrix[0])
    backend = kd.backends.resolve(None, start)
    arnoldi = Arnoldi(lambda row: row @ on_device, start, Basis(backend, 60, start.dtype), 60)

    def check(step):
        basis, small = place.get(arnoldi.basis.matrix()), place.get(arnoldi.hessenberg())
        residual = basis @ step - small @ basis
        residual[-1] -= place.get(arnoldi.residual)
        assert abs(residual).max() < 1e-14
        assert abs(basis @ basis.conj().T - np.eye(len(basis))).max() < 2e-14
        assert not np.triu(small, 2).any()

    for _ in range(25):
        arnoldi.grow()
    check(matrix)
    arnoldi.square(lambda row: row @ on_device @ on_device)
    assert arnoldi.size == 12
    arnoldi.grow()
    check(matrix @ matrix)


def test_fixed_size_is_the_papers_definition(place):
    matrix, start = lazy_walk(50), np.full(50, 0.0)
    start[[20, 21]] = 0.5
    model = kd.aggregate(place.put(matrix), place.put(start), size=12)
    small, basis = place.get(model.H), place.get(model.Q)
    assert (model.size, model.stride, model.products, basis.shape) == (12, 1, 12, (12, 50))
    assert place.get(model.pi0) == pytest.approx(np.eye(12)[0] * np.linalg.norm(start))
    assert abs(basis @ matrix @ basis.T - small).max() < 1e-14
    for steps in range(12):
        assert (
            distance(place.get(model.distribution(steps, raw=True)), exact(matrix, start, steps))
            < 1e-14
        )
    assert model.error_bound(11) < 1e-12 < model.error_bound(12)
    with pytest.warns(kd.AccuracyWarning, match="time 40"):
        raw = place.get(model.distribution(40, raw=True))
    assert distance(raw, place.get(model.pi0) @ np.linalg.matrix_power(small, 40) @ basis) < 1e-13


def test_an_invariant_subspace_is_exact(place):
    """Two classes of ten states each, all alike within a class."""
    matrix = np.kron([[0.9, 0.1], [0.3, 0.7]], np.full((10, 10), 0.1))
    model = kd.aggregate(place.put(matrix), place.put(np.repeat([0.1, 0], 10)), size=8)
    assert model.size == 2
    for steps in (5, 10**5):
        first = 0.75 + 0.25 * 0.6**steps
        assert (
            distance(place.get(model.distribution(steps)), np.repeat([first, 1 - first], 10) / 10)
            < 1e-14
        )


@pytest.mark.parametrize("horizon", [None, 5000])
@pytest.mark.parametrize("stride", ["auto", 7])
def test_default_meets_its_tolerance_up_to_the_horizon(place, horizon, stride):
    matrix = lazy_walk(80)
    model = kd.aggregate(place.put(matrix), 79, horizon=horizon, stride=stride)
    assert model.converged and model.size < 60 and model.horizon >= 5000
    times = [model.horizon, 0, 333, 1, 333]
    found, bounds = place.get(model.distribution(times)), place.get(model.error_bound(times))
    for time, vector, bound in zip(times, found, bounds, strict=True):
        assert distance(vector, exact(matrix, np.eye(80)[79], time)) <= bound <= 1e-8
    assert model.history[-1].size == model.size
    assert place.get(model.Q).shape == (model.size, 80)


def test_a_query_past_the_horizon_warns(place):
    model = kd.aggregate(place.put(PERIODIC), 0)
    with pytest.warns(kd.AccuracyWarning, match="horizon="):
        model.distribution(10 * model.horizon)


def test_stationary_criterion(place):
    model = kd.aggregate(place.put(lazy_walk(150, 0.1, 0.6)), 0, criterion="stationary", tol=1e-10)
    assert model.stride == 1 and model.converged
    assert [check.size for check in model.history] == list(range(10, model.size + 1, 10))
    assert model.history[-1].error <= 1e-10 < model.history[-2].error
    values, vectors = np.linalg.eig(place.get(model.H).T)
    vector, basis = vectors[:, np.argmin(abs(values - 1))].real, place.get(model.Q)
    residuals = abs(place.get(model.H) @ basis - basis @ lazy_walk(150, 0.1, 0.6)).sum(axis=1)
    assert abs(vector) @ residuals / abs(vector @ basis).sum() <= 1e-10
    assert distance(place.get(model.stationary().value), 5 / 6 * 6.0 ** -np.arange(150)) < 1e-9


@pytest.mark.parametrize("stride", ["auto", 1, 3])
def test_periodic_chain(place, stride):
    model = kd.aggregate(place.put(PERIODIC), 0, stride=stride)
    found = place.get(model.distribution([1001, 10**6]))
    assert found == pytest.approx(np.array([[0, 1, 0], [0.5, 0, 0.5]]), abs=1e-9)
    stationary = model.stationary()
    assert place.get(stationary.value) == pytest.approx([0.25, 0.5, 0.25], abs=1e-12)
    assert stationary.converged and stationary.certified


def test_long_run_of_a_reducible_chain(place):
    ruin = np.eye(12) * 0 + lazy_walk(12, 0.3, 0.3).toarray()
    ruin[[0, -1]] = np.eye(12)[[0, -1]]
    found = place.get(kd.aggregate(place.put(ruin), 3).stationary().value)
    assert found[[0, -1]] == pytest.approx([8 / 11, 3 / 11], abs=1e-9)


def test_a_chain_that_nothing_compresses(place):
    model = kd.aggregate(place.put(cycle(97)), 0, horizon=1000)
    assert place.get(model.distribution(999)) == pytest.approx(np.eye(97)[999 % 97], abs=1e-9)


@pytest.mark.parametrize("matrix", [np.full((10, 10), 0.1), np.full((3, 3), 1 / 3, np.float32)])
def test_rounded_rows_keep_their_mass(place, matrix):
    model = kd.aggregate(place.put(matrix), 0, horizon=10**9, tol=1e-4)
    assert place.get(model.distribution(10**9)) == pytest.approx(1 / len(matrix), abs=1e-14)
    assert place.get(model.distribution(10**9, raw=True)).sum() == pytest.approx(1, abs=1e-5)


def test_nothing_to_do(place):
    assert place.get(kd.aggregate(place.put([[1]]), 0).distribution(10**6)) == [1]
    still = kd.aggregate(place.put(np.zeros((2, 2))), [0.25, 0.75])
    assert place.get(still.distribution([0, 1e30])) == pytest.approx(np.array([[0.25, 0.75]] * 2))
    assert place.get(still.distribution([])).shape == (0, 2)


def test_a_stationary_start_gives_size_one(place):
    model = kd.aggregate(place.put([[-1, 1], [2, -2]]), [2 / 3, 1 / 3], horizon=1e6)
    assert model.size == 1
    assert place.get(model.distribution(1e6)) == pytest.approx([2 / 3, 1 / 3], abs=1e-14)


def test_no_false_convergence(place):
    model = kd.aggregate(place.put(queue(200)), 199, horizon=1000)
    assert place.get(model.distribution(1000))[:3] == pytest.approx([0.5, 0.25, 0.125], abs=1e-8)


def test_no_false_steady_state(place):
    generator = [[-1, 1, 0], [1, -1 - 1e-9, 1e-9], [0, 0, 0]]
    model = kd.aggregate(place.put(generator), 0, horizon=2e9, tol=1e-4)
    assert place.get(model.distribution(2e9))[2] == pytest.approx(0.632120558645, abs=1e-5)
    assert model.products < 10_000


def test_impossible_tolerance(place):
    with pytest.warns(kd.AccuracyWarning, match="rounding"):
        model = kd.aggregate(place.put(lazy_walk(300)), 0, horizon=10**4, tol=1e-25)
    assert not model.converged and model.size < 150
    assert 1e-25 < model.error_bound(10**4) < 1e-10


def test_max_size_ends_the_search(place):
    with pytest.warns(kd.AccuracyWarning, match="max_size"):
        model = kd.aggregate(place.put(lazy_walk(100)), 99, horizon=10**5, max_size=3)
    assert (model.size, model.converged) == (3, False)
    with pytest.warns(kd.AccuracyWarning):
        found = place.get(model.distribution(10**5))
    assert distance(found, exact(lazy_walk(100), np.eye(100)[99], 10**5)) <= model.error_bound(
        10**5
    )


@pytest.mark.parametrize("kind", ["dtmc", "ctmc"])
def test_rewards(place, kind):
    matrix, start = random_chain("stiff", kind, np.random.default_rng(5))
    reward, times = np.arange(len(start)) - 3.0, [5000, 0, 3, 70]
    model = kd.aggregate(place.put(matrix), start, horizon=5000)
    for cumulative, query in enumerate((model.expectation, model.cumulative)):
        result = query(place.put(reward), times)
        truth = [exact(matrix, start, time, cumulative) @ reward for time in times]
        errors = place.get(result.error)
        assert np.all(abs(place.get(result.value) - truth) <= errors)
        assert np.all(errors <= 1e-8 * len(start) * (np.array(times) if cumulative else 1))
        assert result.certified and result.converged
    assert model.expectation(reward, 4321).products == 0


def test_leaky_chain_is_not_rescaled(place):
    chain = kd.Chain(place.put([[0.5, 0.25], [0, 0.75]]), leaky=True, initial=0)
    model = kd.aggregate(chain, horizon=100)
    assert place.get(model.distribution(10)) == pytest.approx(
        [0.5**10, 0.75**10 - 0.5**10], abs=1e-14
    )
    assert float(model.expectation([1, 1], 10)) == pytest.approx(0.75**10, abs=1e-14)
