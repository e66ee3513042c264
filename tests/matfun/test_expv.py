import math

import mpmath
import numpy as np
import pytest
import scipy.fft
import scipy.sparse as sp
import scipy.stats
from scipy.sparse.linalg import aslinearoperator

import kryduce as kd
from kryduce.dense.pade import expm
from tests.matfun.families import metzler
from tests.reference import exact, queue


def heat(size):
    return sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(size, size), format="csr")


def heat_solution(vector, time, factor=1):
    values = -4 * np.sin(np.pi * np.arange(1, vector.size + 1) / (2 * vector.size + 2)) ** 2
    return scipy.fft.idst(np.exp(factor * time * values) * scipy.fft.dst(vector, 1), 1)


@pytest.mark.parametrize("scale", [0, 1e-3, 1, 40])
def test_pade(place, scale):
    matrix = scale * np.random.default_rng(0).normal(size=(5, 5))
    with mpmath.workdps(40):
        truth = np.array(mpmath.expm(mpmath.matrix(matrix)).tolist(), dtype=float)
    on_device = place.put(matrix)
    found = place.get(expm(kd.backends.resolve(None, on_device), on_device))
    assert abs(found - truth).max() <= 1e-13 * abs(truth).max()


@pytest.mark.parametrize(
    "options",
    [
        {"corrections": 0},
        {},
        {"corrections": 3},
        {"size": 12},
        {"deflate": 4},
        {"deflate": 4, "corrections": 0},
    ],
)
def test_schemes_on_the_heat_equation(place, options):
    vector, times = np.random.default_rng(2).normal(size=120), [60, -2, 0, 11]
    result = kd.expv(place.put(heat(120)), place.put(vector), times, **options)
    assert result.converged and result.certified
    for time, found, estimate in zip(
        times, place.get(result.value), place.get(result.error), strict=True
    ):
        truth = heat_solution(vector, time)
        assert np.linalg.norm(found - truth) - 1e-14 <= estimate <= 1e-8 * np.linalg.norm(truth)


def test_schroedinger(place):
    vector = np.eye(100)[50]
    found = place.get(kd.expv(place.put(1j * heat(100)), vector, 60).value)
    assert np.linalg.norm(found - heat_solution(vector, 60, 1j)) <= 1e-8


def test_hazards(place):
    def solve(matrix, vector, time):
        return place.get(kd.expv(place.put(matrix), place.put(vector), time).value)

    assert solve(np.eye(3, dtype=int), [1, 2, 3], 1) == pytest.approx(
        math.e * np.array([1, 2, 3]), rel=1e-14
    )
    assert solve([[-6, 0], [6, 0]], [1, 0], 0.1) == pytest.approx([0.548811636094, 0.451188363906])
    assert solve(np.diag([1, 2]), [1j, 1], 1) == pytest.approx([1j * math.e, math.e**2], rel=1e-14)
    assert not solve(np.eye(2), [0, 0], 1).any()
    assert solve(np.zeros((2, 2)), [1, 2], 5) == pytest.approx([1, 2], rel=1e-15)
    assert solve([[3.0]], [2.0], 0) == [2]
    assert solve([[-1e3, 1e3], [1e3, -1e3]], [1, 0], 1) == pytest.approx([0.5, 0.5], abs=1e-12)
    assert solve([[-1.0]], [1.0], 2000) == [0]


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_extreme_scales(place, scale):
    vector = np.arange(40.0)
    found = place.get(kd.expv(place.put(scale * heat(40)), scale * vector, 3 / scale).value)
    assert found / scale == pytest.approx(heat_solution(vector, 3), abs=1e-6)


def test_many_times_cost_about_as_much_as_the_last(place):
    rotation, times = place.put([[0, 1], [-1, 0]]), np.linspace(30, 3000, 100)
    result = kd.expv(rotation, [1, 0], times)
    assert place.get(result.value) == pytest.approx(np.c_[np.cos(times), -np.sin(times)], abs=1e-9)
    assert result.products == kd.expv(rotation, [1, 0], 3000).products


def test_a_generator_gives_a_probability_vector(place):
    start = np.eye(100)[99]
    found = place.get(kd.expv(place.put(queue(100).T), start, 30, tol=1e-5).value)
    assert found.min() >= 0 and found.sum() == pytest.approx(1, abs=1e-14)
    assert np.linalg.norm(found - exact(queue(100), start, 30)) < 1e-5


def test_deflation_keeps_a_conjugate_pair_together(place):
    matrix = np.diag(-np.arange(30.0))
    matrix[:2, :2] = [[0, 2], [-2, 0]]
    truth = np.exp(-np.arange(30.0))
    truth[:2] = math.cos(2) + math.sin(2), math.cos(2) - math.sin(2)
    for deflate in (1, np.eye(30)[:, :2]):
        found = place.get(kd.expv(place.put(matrix), np.ones(30), 1, deflate=deflate).value)
        assert found.dtype == float and found == pytest.approx(truth, abs=1e-8)
    with pytest.raises(kd.InputError, match="conjugate pair"):
        kd.expv(place.put(matrix), np.ones(30), 1, deflate=np.eye(30)[:, :1])


@pytest.mark.parametrize("size", [150, 450])
def test_deflation_downloads_no_long_vector(place, monkeypatch, size):
    rates = np.r_[0.0, -1.0, np.linspace(-4, -9, size - 2)]
    matrix = place.put(sp.diags_array(rates, format="csr"))
    backend, lengths = kd.backends.resolve(None, place.put([0.0])), []
    to_host = type(backend).to_host

    def counted(self, array):
        lengths.append(max(array.shape, default=1))
        return to_host(self, array)

    monkeypatch.setattr(type(backend), "to_host", counted)
    found = kd.expv(matrix, np.ones(size), 2, deflate=2, backend=backend)
    assert 0 < max(lengths) < 100
    assert np.linalg.norm(place.get(found.value) - np.exp(2 * rates)) <= 1e-8


@pytest.mark.parametrize("method", ["polynomial", "rational"])
@pytest.mark.parametrize("skew", [1.0, 1.01])
def test_a_block_at_several_times(place, method, skew):
    """A diagonal similarity makes the matrix nonsymmetric, and keeps the answer known."""
    scales, times = skew ** np.arange(40), [30, 0, 2]
    block = np.random.default_rng(0).normal(size=(40, 2)) * [1, 1e-9]
    matrix = sp.csr_array(scales[:, None] * heat(40).toarray() / scales)
    result = kd.expv(place.put(matrix), place.put(block), times, method=method, tol=1e-6)
    assert result.converged and result.certified
    assert (result.factorizations > 0) == (method == "rational")
    for time, found, bound in zip(
        times, *map(place.get, (result.value, result.error)), strict=True
    ):
        truth = np.column_stack([scales * heat_solution(x / scales, time) for x in block.T])
        assert np.linalg.norm(found - truth) <= bound + 1e-14
        assert np.all(np.linalg.norm(found - truth, axis=0) <= 1e-6 * np.linalg.norm(truth, axis=0))


def test_a_solution_that_decays_far_below_rounding(place):
    """Mass moves down a chain at rate 1 and leaves it, so what is left is a Poisson tail."""
    matrix = sp.diags_array([1.0, -1.0], offsets=[-1, 0], shape=(101, 101), format="csr")
    truth = scipy.stats.poisson.pmf(np.arange(11), 90)
    result = kd.expv(place.put(matrix), np.eye(101)[90], 90)
    assert result.converged and result.certified
    assert place.get(result.value)[90:] == pytest.approx(truth, rel=1e-11, abs=0)


def test_a_stiff_matrix_with_a_growing_mode():
    rates = np.append(-np.geomspace(1, 1e6, 999), 40.0)
    rotation = sp.kron(sp.eye_array(500), [[1, 1], [1, -1]], format="csr")
    start = (-1.0) ** np.arange(1000) + 1
    result = kd.expv(rotation @ sp.diags_array(rates / 2) @ rotation, start, 1)
    truth = rotation @ (np.exp(rates) * (rotation @ start)) / 2
    assert result.converged and result.factorizations
    assert np.linalg.norm(result.value - truth) <= result.error


def test_growth_that_the_start_hides_from_an_operator():
    matrix = sp.diags_array(
        [np.append(np.linspace(-1, 0, 199), 20), np.full(199, 0.1)], offsets=[0, 1]
    )
    start = np.append(np.ones(199), 1e-12)
    truth = metzler(matrix).apply("exp", start[:, None])[0][:, 0]
    result = kd.expv(aslinearoperator(matrix), start, 1, tol=1e-6)
    assert result.converged and not result.certified
    assert np.linalg.norm(result.value - truth) <= 1e-6 * np.linalg.norm(truth)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "pade"}, "'rational'"),
        ({"solver": "lu"}, "'superlu'"),
        ({"method": "rational", "deflate": 1}, "polynomial method"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(kd.InputError, match=message):
        kd.expv(np.eye(2), [1, 1], 1, **options)


def test_limits(place):
    with pytest.warns(kd.AccuracyWarning):
        assert not kd.expv(place.put(heat(60)), np.ones(60), 50, tol=1e-25).converged
    with pytest.raises(kd.InputError, match="overflows"):
        kd.expv(place.put(np.diag([1.0, 2.0])), [1, 1], 1e4)
