"""Inputs on which iterates agree far from the answer, or which look singular and are not."""

import math

import mpmath
import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import kryduce as kd
from tests.matfun.families import SCALAR, by_eigenvalues, metzler
from tests.matfun.test_rational import apply_spectral, laplacian

ONES = np.ones(1000)
# As dense references, these tests need a long double with more digits than a double.
needs_long_double = pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="no long double")


def with_ends(value):
    matrix = laplacian(1000)[0].tolil()
    matrix[0, 0] = matrix[-1, -1] = value
    return matrix.tocsr()


def exact_expv(matrix, vector, time=1):
    with mpmath.workdps(80):
        exact = mpmath.expm(mpmath.matrix(np.asarray(matrix, float)) * time) * mpmath.matrix(vector)
        return np.array(exact.tolist(), dtype=float)[:, 0]


def holds(result, truth, tol=1e-8):
    error, size = np.linalg.norm(result.value - truth), np.linalg.norm(truth)
    # The truth is itself rounded.
    return result.converged and error - 2e-16 * size <= result.error <= tol * size


@pytest.mark.parametrize(
    ("matrix", "vector", "printed"),
    [
        ([[-2, -2], [-1, -1]], [1, 2], [-0.90042586, 1.04978707]),
        ([[-1, 1e4], [0, -2]], [1, 1], [2325.80946, 0.135335283]),
        ([[-1, 1e4, 0], [0, -3, 1e4], [0, 0, -5]], [1, 1, 1], [3439631, 215.295, 0.006738]),
    ],
)
@pytest.mark.parametrize("method", ["auto", "polynomial"])
def test_tiny_exponentials(matrix, vector, printed, method):
    result = kd.expv(matrix, vector, 1, method=method)
    assert result.value == pytest.approx(printed, rel=1e-5)
    assert result.certified and holds(result, exact_expv(matrix, vector), 1e-15)


@pytest.mark.parametrize("seed", range(12))
def test_small_exponentials_are_no_worse_than_scipys(seed):
    rng = np.random.default_rng(seed)
    size = 2 + seed % 4
    matrix = 10 ** rng.uniform(-3, 1 + seed, (size, size)) * (1 - np.eye(size))
    matrix -= np.diag(matrix.sum(axis=0))
    scales = 10 ** rng.uniform(-seed, seed, size) if seed % 2 else np.ones(size)
    matrix, vector = (
        scales[:, None] * (np.triu(matrix) if seed % 3 == 0 else matrix) / scales,
        rng.random(size),
    )
    truth, result = exact_expv(matrix, vector), kd.expv(matrix, vector, 1)
    scipys = np.linalg.norm(scipy.linalg.expm(matrix) @ vector - truth)
    assert np.linalg.norm(result.value - truth) <= max(scipys, 2e-16 * np.linalg.norm(truth))
    assert holds(result, truth)


@pytest.mark.parametrize("size", [1, 2, 29, 30, 31, 40])
def test_breakdown_is_success_at_every_size(size):
    """A one-way ring, inside a larger matrix, has a Krylov space of exactly its own size."""
    ring = np.roll(np.eye(size), 1, axis=0) - np.eye(size)
    matrix = sp.block_diag([ring, -sp.eye_array(150)], format="csr")
    truth = np.fft.ifft(np.exp(40 * (np.exp(-2j * np.pi * np.arange(size) / size) - 1))).real
    result = kd.expv(matrix, np.eye(size + 150)[0], 40)
    assert result.certified and holds(result, np.pad(truth, (0, 150)))


def test_logdet_of_a_badly_scaled_covariance():
    deviations = np.geomspace(1e-6, 10**1.5, 6)
    matrix = scipy.linalg.toeplitz(0.5 ** np.arange(6)) * np.outer(deviations, deviations)
    truth = 2 * np.log(deviations).sum() + 5 * math.log(0.75)
    assert truth == pytest.approx(-63.608208, abs=1e-6)
    assert float(kd.logdet(matrix)) == pytest.approx(truth, abs=1e-12)
    assert holds(kd.logdet(matrix, method="stochastic"), truth, 1e-2)


@pytest.mark.parametrize("name", ["log", "sqrt"])
def test_functions_of_a_badly_scaled_covariance(place, name):
    deviations = np.array([1, 1e-7, 1e3])
    matrix = scipy.linalg.toeplitz([1, 0.5, 0.25]) * np.outer(deviations, deviations)
    with mpmath.workdps(60):
        truth = float(by_eigenvalues(name, mpmath.matrix(matrix))[1, 1])
    result = kd.quadratic_form(name, place.put(matrix), [0, 1, 0])
    assert result.converged and abs(float(result) - truth) <= result.error


def test_centrality_far_from_a_dense_core():
    edges = np.eye(110, k=1)
    edges[:100, :100] = np.triu(np.ones((100, 100)), 1)
    result = kd.centrality(edges + edges.T, 109)
    assert result.certified and float(result) == pytest.approx(13.706907666, abs=1e-9)


@needs_long_double
@pytest.mark.parametrize("length", [3, 5, 7, 9])
def test_a_core_whose_eigenvalue_weighs_less_than_rounding(length):
    edges = np.eye(100 + length, k=1)
    edges[:100, :100] = np.triu(
        np.random.default_rng(0).random((100, 100)) < 0.1 + 0.03 * length, 1
    )
    graph, last = sp.csr_array(edges + edges.T), np.eye(100 + length)[:, -1:]
    truth = float(metzler(graph).apply("exp", last)[0][-1, 0])
    assert holds(kd.centrality(graph, 99 + length, tol=1e-6), truth, 1e-6)


@pytest.mark.slow
def test_a_function_that_the_first_steps_miss():
    result = kd.quadratic_form(
        lambda x: np.exp(-((x - 500.3) ** 2) / 4), sp.diags_array(np.arange(1000.0)), ONES
    )
    assert result.certified and holds(result, 2 * math.sqrt(math.pi))


@pytest.mark.parametrize("width", [4.0, 0.01])
def test_a_narrow_bump_is_found(width):
    values = np.arange(200.0)
    result = kd.quadratic_form(
        lambda x: np.exp(-((x - 120.03) ** 2) / width), sp.diags_array(values), ONES[:200]
    )
    assert holds(result, math.fsum(np.exp(-((values - 120.03) ** 2) / width)))


def test_an_inverse_with_penalties_on_the_diagonal():
    result = kd.quadratic_form("inv", with_ends(1e12), ONES)
    assert result.certified and float(result) == pytest.approx(83083500, rel=1e-10)


def test_a_logarithm_with_a_large_outlier():
    values = np.append(1e9, np.linspace(1, 2, 999))
    result = kd.quadratic_form("log", sp.diags_array(values), ONES)
    assert result.certified and holds(result, math.fsum(np.log(values)))
    assert float(result) == pytest.approx(406.59157007, abs=1e-7)


@pytest.mark.parametrize("scale", [1, math.pi])
def test_the_root_of_a_singular_matrix(scale):
    angles = np.pi * np.arange(1, 1000) / 2000
    truth = math.fsum(2 * np.sin(angles) * np.cos(angles) ** 2 / 500)
    assert truth == pytest.approx(0.8488258, abs=1e-7)
    result = kd.quadratic_form("sqrt", scale * with_ends(1), np.eye(1000)[0])
    assert result.certified and holds(result, scale**0.5 * truth)


@needs_long_double
@pytest.mark.parametrize("time", [0.003, pytest.param(0.005, marks=pytest.mark.slow)])
def test_a_solution_that_flows_out_of_the_domain(time):
    bands = 401.0**2 * np.array([1, -2, 1]) + 500 * 401 * np.array([1, -1, 0])
    matrix = time * sp.diags_array(list(bands), offsets=[-1, 0, 1], shape=(400, 400), format="csr")
    vector = np.sin(np.pi * np.arange(1, 401) / 401)
    truth = metzler(matrix).apply("exp", vector[:, None])[0][:, 0].astype(float)
    assert time != 0.003 or np.linalg.norm(truth) == pytest.approx(1.1865e-8, rel=1e-4)
    result = kd.funm_multiply("exp", matrix, vector)
    assert result.certified and holds(result, truth)


@pytest.mark.parametrize("name", [pytest.param("iss.mat", marks=pytest.mark.slow), "build.mat"])
def test_lightly_damped_structures_do_not_warn(data, name):
    system = kd.read_system(data / "systems" / name)
    matrix = sp.csr_array(system.A)
    vector = np.ones(matrix.shape[0])
    values, modes = np.linalg.eig(matrix.toarray())
    for time in (0.1, 10):
        truth = (modes @ (np.exp(time * values) * np.linalg.solve(modes, vector))).real
        result = kd.expv(matrix, vector, time)
        assert result.converged
        assert np.linalg.norm(result.value - truth) <= 1e-8 * np.linalg.norm(truth)


@pytest.mark.parametrize("side", [40, pytest.param(300, marks=pytest.mark.slow)])
def test_a_stiff_heat_equation(side):
    line, values = laplacian(side)
    matrix, time = -sp.kronsum(line, line, format="csr"), 1e6 / 8 * (side / 300) ** 2
    start = np.random.default_rng(0).standard_normal((side, side))
    decay = np.exp(-time * np.add.outer(values, values))
    truth = scipy.fft.idstn(decay * scipy.fft.dstn(start, 1), 1)
    result = kd.expv(matrix, start.ravel(), time)
    assert result.certified and holds(result, truth.ravel())
    assert 0 < result.factorizations <= 3 and result.products < 200


def test_a_given_spectrum_certifies_an_operator():
    matrix, values = laplacian(200)
    operator, vector = aslinearoperator(matrix + sp.eye_array(200)), np.cos(np.arange(200.0))
    truth = apply_spectral(np.log1p(values), vector)
    for spectrum in (None, (1, 5)):
        result = kd.funm_multiply("log", operator, vector, spectrum=spectrum)
        assert holds(result, truth) and result.certified == bool(spectrum)
        assert result.products < 150


@pytest.mark.parametrize(
    ("f", "outlier"), [("inv", 1e-9), ("exp", 25.0), (lambda x: np.exp(-x), -22.0)]
)
@pytest.mark.parametrize("wrap", [sp.csr_array, aslinearoperator])
def test_an_eigenvalue_that_the_start_barely_touches(f, outlier, wrap):
    values, vector = np.append(np.linspace(1, 2, 299), outlier), np.append(np.ones(299), 1e-10)
    truth = {"inv": np.reciprocal, "exp": np.exp}.get(f, f)(values) * vector
    assert holds(kd.funm_multiply(f, wrap(sp.diags_array(values)), vector, tol=1e-4), truth, 1e-4)


def test_a_loose_spectrum_is_narrowed():
    matrix, values = laplacian(200)
    result = kd.funm_multiply("log", matrix, ONES[:200], spectrum=(0, 4))
    assert result.certified and holds(result, apply_spectral(np.log(values), ONES[:200]))


def test_the_logarithm_of_the_identity_does_not_warn():
    assert float(kd.trace("log", np.eye(3))) == float(kd.quadratic_form("log", [[1]], [1])) == 0


def test_a_step_function_with_a_gap_in_the_spectrum():
    values = np.r_[np.linspace(-3, -1, 400), np.linspace(0.5, 2, 400)]
    result = kd.funm_multiply(np.sign, sp.diags_array(values), np.ones(800), method="lanczos")
    assert holds(result, np.sign(values)) and result.products < 800


def test_where_double_precision_cannot_reach_there_is_an_honest_warning():
    matrix, values = laplacian(700)
    vector = np.cos(np.pi * np.arange(700)) * np.sin(np.pi * np.arange(1, 701) / 701)
    with pytest.warns(kd.AccuracyWarning, match="rounding"):
        result = kd.expv(-20 * matrix, vector, 1)
    truth = apply_spectral(np.exp(-20 * values), vector)
    assert not result.converged and np.linalg.norm(result.value - truth) <= result.error < 1e-10


@pytest.mark.parametrize(
    ("f", "matrix", "options", "message"),
    [
        ("log", laplacian(200)[0], {"spectrum": (1, 4)}, "does not hold the spectrum"),
        ("exp", laplacian(9)[0], {"spectrum": (0, 3.9)}, "does not hold the spectrum"),
        ("exp", laplacian(9)[0], {"spectrum": (4, 0)}, "a <= b"),
        ("exp", laplacian(9)[0], {"spectrum": 4}, "two real numbers"),
        ("exp", laplacian(9)[0], {"spectrum": (0, math.nan)}, "spectrum"),
        ("exp", np.tri(9), {"spectrum": (0, 9)}, "symmetric"),
        ("log", with_ends(1), {}, "log is undefined at 0"),
        ("inv", with_ends(1), {}, "inv is undefined at 0"),
        ("invsqrt", with_ends(0.9), {}, "invsqrt is undefined"),
        ("sqrt", with_ends(0.9), {}, "sqrt is undefined"),
        (np.log, with_ends(0.5), {}, "f is undefined"),
        ("log", 1e-200 * laplacian(200)[0], {}, "underflow"),
        ("exp", 800 * np.eye(3), {}, "overflows"),
    ],
)
def test_refusals_name_the_cause(f, matrix, options, message):
    with pytest.raises(kd.InputError, match=message):
        kd.quadratic_form(f, matrix, np.cos(np.arange(matrix.shape[0])), **options)


def test_logdet_samples_a_large_matrix_in_a_few_steps():
    line, values = laplacian(100)
    matrix = 1e4 * sp.kronsum(line, line, format="csr")
    result = kd.logdet(matrix)
    assert holds(result, np.log(1e4 * np.add.outer(values, values)).sum(), 1e-2)
    assert result.factorizations == 0 and result.products < 100


@pytest.mark.parametrize("shift", [0, -1e-6])
def test_logdet_does_not_sample_past_one_bad_eigenvalue(shift):
    ring = sp.eye_array(5000, k=1) + sp.eye_array(5000, k=-4999)
    with pytest.raises(kd.InputError, match="positive definite"):
        kd.logdet(1e4 * ((2 + shift) * sp.eye_array(5000) - ring - ring.T))


@pytest.mark.filterwarnings("ignore::kryduce.AccuracyWarning")
@pytest.mark.parametrize("name", ["inv", "invsqrt", "log"])
@pytest.mark.parametrize("poles", [[-1e-6, -30.0], [-0.01], [-1e-4, math.inf, -300.0]], ids=str)
def test_bounds_survive_lost_orthogonality_beside_a_slow_mode(name, poles):
    values = np.append(1e-7, np.geomspace(1, 1e3, 299))
    result = kd.quadratic_form(name, sp.diags_array(values), ONES[:300], poles=poles, tol=1e-4)
    assert abs(float(result) - math.fsum(SCALAR[name](values))) <= result.error
