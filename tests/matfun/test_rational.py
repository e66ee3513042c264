"""The rational Krylov decompositions, and the functions of matrices built on them."""

import math

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.sparse as sp

import kryduce as kd

POLES = [2.0, 2.0, math.inf, 30.0, 0.5, math.inf, math.inf, 7.0]
SCALAR = {
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "inv": np.reciprocal,
    "invsqrt": lambda x: x**-0.5,
}


def pencil(size=90, mass=False):
    """Return a negative definite A, a mass matrix, and a starting block."""
    generator = np.random.default_rng(size)
    rotation = np.linalg.qr(generator.normal(size=(size, size)))[0]
    matrix = rotation * -np.linspace(0.5, 40, size) @ rotation.T
    weights = np.eye(size) + mass * 0.3 * (np.eye(size, k=1) + np.eye(size, k=-1))
    return (matrix + matrix.T) / 2, weights, generator.normal(size=(size, 3))


def laplacian(size):
    """Return tridiag(-1, 2, -1) and its eigenvalues; sine transforms diagonalise it."""
    matrix = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size), format="csr")
    return matrix, 4 * np.sin(np.pi * np.arange(1, size + 1) / (2 * size + 2)) ** 2


def apply_spectral(values, block):
    return scipy.fft.idst((values * scipy.fft.dst(block, 1, axis=0).T).T, 1, axis=0)


@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.parametrize("mass", [False, True])
def test_j_is_the_projection_on_the_recurrences_own_basis(place, width, mass):
    A, E, V = pencil(mass=mass)
    arguments = place.put(A), place.put(V[:, :width]), POLES
    options = {"E": place.put(E) if mass else None, "project": V}
    lanczos, arnoldi = (
        kd.rational_lanczos(*arguments, **options),
        kd.rational_arnoldi(*arguments, **options),
    )
    size = width * len(POLES)
    for space, basis in ((lanczos, lanczos.combine(np.eye(size))), (arnoldi, arnoldi.basis)):
        basis = place.get(basis)
        assert abs(basis.T @ E @ basis - np.eye(size)).max() < 1e-11
        assert abs(basis.T @ A @ basis - place.get(space.J)).max() < 1e-12 * abs(A).max() * 100
        assert abs(basis.T @ V - place.get(space.projections)).max() < 1e-12
        assert abs(E @ basis[:, :width] @ place.get(space.R) - V[:, :width]).max() < 1e-13
    ritz = [np.linalg.eigvalsh(place.get(space.J)) for space in (lanczos, arnoldi)]
    assert ritz[0] == pytest.approx(ritz[1], rel=1e-10)
    assert lanczos.factorizations == 4 + mass and not hasattr(lanczos, "basis")


def test_quadrature_is_exact_for_the_rational_functions_of_the_space(place):
    """Those are p / q**2, with q from all poles but the last, and p of degree below 2 m."""
    A, _, V = pencil()
    poles, vector = [1.0, 5.0, 20.0, 3.0], V[:, 0] / np.linalg.norm(V[:, 0])
    small = place.get(kd.rational_lanczos(place.put(A), vector, poles).J)

    def form(matrix, start, degree):
        values, vectors = np.linalg.eigh(matrix)
        return (start @ vectors) ** 2 @ (
            values**degree / np.prod([values - p for p in poles[:-1]], axis=0) ** 2
        )

    for degree in range(9):
        exact = form(small, np.eye(4)[0], degree) == pytest.approx(
            form(A, vector, degree), rel=1e-11
        )
        assert exact == (degree < 8)


@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.parametrize("steps", [1, 3, 4, 5, 8])
def test_residual_bounds(place, width, steps):
    A, _, V = pencil()
    space = kd.rational_lanczos(place.put(A), V[:, :width], POLES[:steps])
    small = place.get(space.J)
    basis = place.get(space.combine(np.eye(len(small))))
    for tau in (0.05, 1.0):
        coefficients = scipy.linalg.expm(tau * small)[:, :width] @ place.get(space.R)
        residual = np.linalg.norm((A @ basis - basis @ small) @ coefficients, 2)
        sharp, papers = (
            space.residual_bound("exp", tau),
            space.residual_bound("exp", tau, sharp=False),
        )
        assert residual <= sharp * (1 + 1e-9) <= papers * (1 + 2e-9) and sharp < 20 * residual


@pytest.mark.parametrize("decompose", [kd.rational_lanczos, kd.rational_arnoldi])
def test_blocks_that_lose_rank(place, decompose):
    values = -np.arange(1.0, 41)
    dense, short = np.cos(np.arange(40.0)), np.eye(40)[3] + np.eye(40)[9]
    block = np.column_stack([dense, short, 2 * dense - short, 0 * dense])
    space = decompose(place.put(np.diag(values)), block, [3.0, 9.0, 3.0, math.inf, 5.0])
    assert space.J.shape == (7, 7) and space.R.shape == (2, 4)
    basis = place.get(space.combine(np.eye(7)))
    assert abs(basis.T * values @ basis - place.get(space.J)).max() < 1e-9
    invariant = decompose(place.put(np.diag(values)), short, [3.0] * 5)
    assert invariant.invariant
    assert np.linalg.eigvalsh(place.get(invariant.J)) == pytest.approx([-10, -4])


@pytest.mark.parametrize("name", SCALAR)
@pytest.mark.parametrize("options", [{}, {"method": "arnoldi"}, {"poles": "adaptive"}], ids=str)
def test_named_functions(place, name, options):
    matrix, values = laplacian(300)
    scale = -3000 if name == "exp" else 3
    vector = np.random.default_rng(0).normal(size=300)
    truth = apply_spectral(SCALAR[name](scale * values), vector)
    result = kd.funm_multiply(name, place.put(scale * matrix), place.put(vector), **options)
    assert np.linalg.norm(place.get(result.value) - truth) <= 1e-8 * np.linalg.norm(truth)
    form = kd.quadratic_form(name, place.put(scale * matrix), vector, **options)
    assert place.get(form.value) == pytest.approx(vector @ truth, rel=1e-8)
    assert form.converged and form.certified


@pytest.mark.parametrize("stopping", ["residual", "sharp"])
def test_stopping_on_the_residual(place, stopping):
    matrix, values = laplacian(200)
    result = kd.quadratic_form(
        "exp", place.put(-50 * matrix), np.ones(200), poles=[10], stopping=stopping
    )
    assert float(result) == pytest.approx(
        apply_spectral(np.exp(-50 * values), np.ones(200)).sum(), rel=1e-8
    )


def test_blocks_and_callables(place):
    matrix, values = laplacian(150)
    block = np.random.default_rng(1).normal(size=(150, 3)) * [1, 1e-9, 1e6]
    truth = apply_spectral(values**0.3, block)
    form = kd.quadratic_form(lambda x: x**0.3, place.put(matrix), place.put(block))
    scales = np.outer(*[np.linalg.norm(block, axis=0)] * 2)
    assert np.all(abs(place.get(form.value) - block.T @ truth) <= 1e-8 * scales)
    found = place.get(kd.funm_multiply(lambda x: x**0.3, place.put(matrix), block).value)
    assert np.all(np.linalg.norm(found - truth, axis=0) <= 2e-8 * np.linalg.norm(truth, axis=0))
    assert float(kd.quadratic_form("log", place.put(matrix), np.zeros(150))) == 0
    assert not place.get(kd.funm_multiply("log", place.put(matrix), np.zeros(150)).value).any()


@pytest.mark.parametrize("strategy", ["block", "projection", "polarization"])
def test_bilinear_form(place, strategy):
    matrix, values = laplacian(150)
    u, v = np.random.default_rng(2).normal(size=(2, 150)) * [[1e-3], [50]]
    for left in (u, v):
        result = kd.bilinear_form("invsqrt", place.put(matrix), left, v, strategy=strategy)
        assert place.get(result.value) == pytest.approx(
            left @ apply_spectral(values**-0.5, v), rel=1e-8
        )


@pytest.mark.parametrize("name", [*SCALAR, "callable"])
def test_nonsymmetric_matrices(place, name):
    """A diagonal similarity of the Laplacian, so that the answer is known."""
    matrix, values = laplacian(100)
    scaling, vector = 1.02 ** np.arange(100), np.cos(np.arange(100.0))
    skewed = scaling[:, None] * matrix.toarray() / scaling + 0.1 * np.eye(100)
    f = SCALAR.get(name, lambda x: 1 / (1 + x * x))
    truth = scaling * apply_spectral(f(values + 0.1), vector / scaling)
    found = place.get(
        kd.funm_multiply(name if name in SCALAR else f, place.put(skewed), vector).value
    )
    assert np.linalg.norm(found - truth) <= 1e-8 * np.linalg.norm(truth)


def test_complex_data(place):
    assert place.get(
        kd.funm_multiply("exp", place.put(np.diag([1, 2])), [1j, 1]).value
    ) == pytest.approx([1j * math.e, math.e**2])
    hermitian = np.array([[2, 1j], [-1j, 2]])
    assert complex(
        kd.bilinear_form("inv", place.put(hermitian), [1, 0], [0, 1]).value
    ) == pytest.approx(-1j / 3)


def test_centrality_of_a_star(place):
    star = np.zeros((101, 101), dtype=np.int8)
    star[0, 1:] = star[1:, 0] = 1
    found = place.get(kd.centrality(place.put(star), [0, 7]).value)
    assert found == pytest.approx([math.cosh(10), 1 + (math.cosh(10) - 1) / 100], rel=1e-12)


@pytest.mark.parametrize("method", ["auto", "exact", "stochastic"])
def test_logdet(place, method):
    assert place.get(kd.logdet(place.put(2 * np.eye(100)), method=method).value) == pytest.approx(
        69.314718056, abs=1e-8
    )
    matrix, values = laplacian(200)
    result = kd.logdet(place.put(matrix + sp.eye_array(200)), method=method, tol=0.05, seed=1)
    assert abs(float(result) - np.log1p(values).sum()) <= max(result.error, 1e-11) < 10
    assert (result.error < 1e-10) == (method != "stochastic")


def test_trace_deflates_dominant_eigenvalues(place):
    matrix, values = laplacian(400)
    result = kd.trace("inv", place.put(matrix), seed=3)
    assert abs(float(result) - (1 / values).sum()) <= result.error <= 0.01 * float(result)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda put: kd.rational_lanczos(put(np.triu(np.ones((3, 3)))), [1, 1, 1], [1]),
            "not symmetric",
        ),
        (
            lambda put: kd.quadratic_form("exp", put(np.tri(3)), [1, 1, 1], method="lanczos"),
            "not symmetric",
        ),
        (
            lambda put: kd.rational_lanczos(put(np.diag([1, 2, 3])), [1, 1, 1], [2]),
            "on the spectrum",
        ),
        (
            lambda put: kd.rational_arnoldi(
                put(laplacian(200)[0]), np.ones(200), laplacian(200)[1][5:6]
            ),
            "on the spectrum",
        ),
        (
            lambda put: kd.rational_lanczos(put(np.diag([1, 2, 3])), [1, 1, 1], [2.5]),
            "within the spectrum",
        ),
        (
            lambda put: kd.rational_lanczos(put(np.eye(2)), [1, 1], [-1], E=np.diag([1, -1])),
            "E is not positive",
        ),
        (lambda put: kd.rational_lanczos(put(np.eye(2)), [1, 1], [math.nan]), "NaN"),
        (
            lambda put: kd.quadratic_form("log", put(np.diag([1, -1])), [1, 0]),
            "log is undefined at -1",
        ),
        (lambda put: kd.funm_multiply("inv", put(np.diag([1, 0])), [1, 1]), "inv is undefined"),
        (lambda put: kd.funm_multiply("sqrt", put([[1, 1], [0, -1]]), [1, 1]), "sqrt is undefined"),
        (lambda put: kd.logdet(put(np.diag([1, -1, -1]))), "not positive definite"),
        (lambda put: kd.logdet(put(np.ones((2, 2)))), "singular"),
        (lambda put: kd.trace("cos", put(np.eye(2))), "'exp'"),
        (lambda put: kd.trace("exp", put(np.eye(2)), confidence=95), "confidence"),
        (lambda put: kd.quadratic_form("exp", put(np.eye(2)), [1, 1, 1]), "2 rows"),
        (lambda put: kd.centrality(put(np.eye(2)), [2]), "0 to 1"),
    ],
)
def test_bad_functions_and_poles(place, call, message):
    with pytest.raises(kd.InputError, match=message):
        call(place.put)


def test_a_form_that_cancels_to_zero_ends_promptly(place):
    path = laplacian(300)[0] - 2 * sp.eye_array(300)
    with pytest.warns(kd.AccuracyWarning):
        result = kd.quadratic_form(lambda x: x, place.put(path), np.eye(300)[150])
    # The form is 0. The error covers whatever rounding left, and is itself of that order.
    assert abs(float(result)) <= result.error < 1e-12
    assert result.products < 300  # the space was not grown until it could grow no more


def test_an_impossible_tolerance_for_a_form(place):
    matrix, values = laplacian(200)
    with pytest.warns(kd.AccuracyWarning):
        result = kd.quadratic_form("log", place.put(matrix), np.ones(200), tol=1e-25)
    assert not result.converged and result.products < 400
    assert float(result) == pytest.approx(
        apply_spectral(np.log(values), np.ones(200)).sum(), rel=1e-10
    )
