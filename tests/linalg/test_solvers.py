"""Shifted solves, memory, the coverage of intervals, and published norms."""

import math
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator, spsolve

import kryduce as kd
from kryduce.backends.direct import factorize
from tests.matfun.test_rational import apply_spectral, laplacian

MATRIX, VALUES = laplacian(400)
VECTOR = np.cos(np.arange(400.0) ** 2)


def own_solver(pole, block):
    return spsolve((MATRIX - pole * sp.eye_array(400)).tocsc(), block)


@pytest.mark.parametrize(
    ("matrix", "solver", "factorizations"),
    [
        (MATRIX, "superlu", 2),
        (MATRIX, "cholmod", 2),
        (MATRIX, "cg", 0),
        (MATRIX, own_solver, 0),
        pytest.param(aslinearoperator(MATRIX), "auto", 0, marks=pytest.mark.slow),
    ],
)
def test_solvers_agree(matrix, solver, factorizations):
    if solver == "cholmod":
        pytest.importorskip("cvxopt", reason="CHOLMOD needs the 'cholmod' extra")
    result = kd.funm_multiply("sqrt", matrix, VECTOR, poles=[-0.003, -0.3], solver=solver)
    assert result.value == pytest.approx(apply_spectral(VALUES**0.5, VECTOR), abs=1e-8)
    assert result.factorizations == factorizations


def test_a_memory_limit_trades_factorisations_for_room():
    free, tight = (
        kd.rational_lanczos(MATRIX, VECTOR, [-1, -2, -3] * 3, max_memory=m) for m in (None, 1)
    )
    assert (free.factorizations, tight.factorizations) == (3, 9)
    assert np.array_equal(free.J, tight.J)


def test_an_unstructured_mesh_does_not_fill_in(data):
    system = kd.read_system(data / "systems" / "rail_5177.mat")
    assert factorize(system.A - 1j * system.E, hermitian=False).superlu.nnz < 5 * system.A.nnz


def test_automatic_poles():
    narrow = MATRIX + sp.eye_array(400)
    assert kd.quadratic_form("log", narrow, VECTOR).factorizations == 0
    assert 1 <= kd.quadratic_form("log", MATRIX, VECTOR).factorizations <= 3
    by_products = kd.quadratic_form("log", aslinearoperator(MATRIX), VECTOR)
    assert float(by_products) == pytest.approx(
        VECTOR @ apply_spectral(np.log(VALUES), VECTOR), rel=1e-8
    )


def test_faulty_operators_and_solvers():
    broken = LinearOperator((100, 100), lambda x: x * math.nan, dtype=float)
    with pytest.raises(kd.InputError, match="NaN"):
        kd.logdet(broken)
    with pytest.raises(kd.InputError, match="residual"):
        kd.quadratic_form("log", MATRIX, VECTOR, solver=lambda pole, b: own_solver(-pole, b))
    with pytest.raises(kd.InputError, match="not symmetric"):
        kd.rational_lanczos(aslinearoperator(sp.triu(MATRIX)), VECTOR, [math.inf])


def test_memory_does_not_grow_with_the_steps():
    size = 40_000
    matrix, peaks = laplacian(size)[0], []
    for steps in (10, 100):
        tracemalloc.start()
        assert (
            kd.rational_lanczos(matrix, np.ones(size), [-0.01] * steps, solver="superlu").J.shape[0]
            == steps
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 10 * 8 * size


@pytest.mark.parametrize(("name", "shift", "tol"), [("log", 0.3, 0.1), ("inv", 0.0, 0.03)])
def test_intervals_cover_at_their_stated_rate(name, shift, tol):
    truth = {"log": np.log, "inv": np.reciprocal}[name](VALUES + shift).sum()
    matrix = MATRIX + shift * sp.eye_array(400)
    results = [kd.trace(name, matrix, tol=tol, confidence=0.8, seed=seed) for seed in range(100)]
    # A true rate of 0.8 gives fewer than 70 once in 160 times; all 100 would mean padding.
    assert 70 <= sum(abs(float(result) - truth) <= result.error for result in results) < 100
    assert float(kd.trace(name, matrix, tol=tol)) == float(kd.trace(name, matrix, tol=tol))


H2_NORMS = {
    "build.mat": (4.530060518e-3, None),
    "pde.mat": (120.0740804, None),
    "CDplayer.mat": (1102064.577, 1102128.907),
    "heat-cont.mat": (1.126304423e-2, None),
    "random.mat": (1639881.60, None),
    "iss.mat": (9.211937404e-3, 1.005723271e-2),
    "beam.mat": (326.6782518, None),
    "fom.mat": (182.6611749, None),
    "rail_1357.mat": (2.939686334e-5, 4.575693045e-3),
    "filter2D/filter2D.A": (1019.422355, 2287.252254),
}


@pytest.mark.parametrize("name", H2_NORMS)
def test_published_h2_norms(name, data):
    system, (first, every) = kd.read_system(data / "systems" / name), H2_NORMS[name]
    assert float(kd.h2_norm(system.A, system.B[:, :1], system.C[:1], E=system.E)) == pytest.approx(
        first, rel=1e-7
    )
    if every:
        assert float(kd.h2_norm(system.A, system.B, system.C, E=system.E)) == pytest.approx(
            every, rel=1e-7
        )
