"""Factorisations on the host: SuperLU, CHOLMOD and LAPACK."""

from collections.abc import Callable
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from kryduce.errors import BackendError


class SingularError(ArithmeticError):
    """A matrix has no inverse."""


class Factor(NamedTuple):
    """A matrix ready to be solved with.

    Attributes
    ----------
    solve : callable
        ``solve(rows, adjoint=False)`` solves for each row of a block of the matrix's own type.
    sign : int or None
        1 or -1 for a definite matrix, 0 for any other, None if that is not known.
    logdet : float or None
        The logarithm of the determinant's magnitude, if the matrix is definite.
    size : int
        The bytes held.
    superlu : object
        SciPy's factors, if SuperLU made them.
    """

    solve: Callable[..., Any]
    sign: int | None = None
    logdet: float | None = None
    size: int = 0
    superlu: Any = None


class Cholmod:
    """CHOLMOD's Cholesky factorisation, by way of cvxopt."""

    def __init__(self) -> None:
        if not self.installed():
            raise BackendError("solver='cholmod' needs kryduce installed with the 'cholmod' extra")

    @staticmethod
    def installed() -> bool:
        """Whether the extra is there."""
        return find_spec("cvxopt") is not None

    def __call__(self, matrix: Any, sign: int) -> Factor | None:
        """Factorise a real symmetric matrix; None unless `sign` times it is positive definite."""
        import cvxopt
        from cvxopt import cholmod

        lower = sp.tril(matrix, format="csc").tocoo()
        indices = (cvxopt.matrix(index.astype(np.int64)) for index in (lower.row, lower.col))
        converted = cvxopt.spmatrix(cvxopt.matrix(sign * lower.data), *indices, lower.shape)
        factors = cholmod.symbolic(converted)
        try:
            cholmod.numeric(converted, factors)
            pivots = np.asarray(cholmod.diag(factors))
        except (ArithmeticError, ValueError):
            return None

        def solve(rows: np.ndarray, adjoint: bool = False) -> np.ndarray:
            block = cvxopt.matrix(sign * rows.T)
            cholmod.solve(factors, block)
            return np.asarray(block).T

        return Factor(solve, sign, 2 * float(np.log(pivots).sum()), estimate_cost(matrix)[1] // 2)


def factorize(matrix: Any, hermitian: bool, cholmod: Cholmod | None = None) -> Factor:
    """Factorise a dense or sparse matrix, or raise `SingularError`."""
    diagonal = matrix.diagonal().real
    sign = int(diagonal.min() > 0) - int(diagonal.max() < 0) if hermitian else 0
    if not sp.issparse(matrix):
        return _dense(matrix, sign)
    if sign and cholmod and matrix.dtype.kind == "f":
        if factor := cholmod(matrix, sign):
            return factor
    elif sign and (factor := _definite_superlu(matrix.tocsc(), sign)):
        return factor
    matrix = matrix.tocsc()
    # A symmetric pattern with a full diagonal fills in about half as much in symmetric mode.
    pattern = sp.csc_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape)
    balanced = matrix.diagonal().all() and (pattern != pattern.T).nnz <= matrix.nnz / 10
    try:
        factors = _symmetric_mode(matrix, threshold=0.1) if balanced else splu(matrix)
    except RuntimeError as error:
        raise SingularError(str(error)) from None
    return _wrap(factors, matrix.dtype, 0, None)


def estimate_cost(matrix: Any) -> tuple[float, int]:
    """Guess the seconds and bytes of a sparse factorisation, from the width of the graph."""
    size = matrix.shape[0]
    if not sp.issparse(matrix):
        return size**3 / 5e10, 8 * size**2
    graph = sp.csr_array(matrix)
    place = np.empty(size, dtype=np.int64)
    place[reverse_cuthill_mckee(graph, symmetric_mode=True)] = np.arange(size)
    filled = np.flatnonzero(np.diff(graph.indptr))
    if not filled.size:
        return 0.0, 0
    reach = place[filled] - np.minimum.reduceat(place[graph.indices], graph.indptr[filled])
    width = max(float(np.quantile(reach, 0.9)), 1.0)
    entries = min(20 * width**2 + 8 * graph.nnz, 2 * size * (width + 1))
    return min(8 * width, 2 * size) * width**2 / 1e9 + 2e-6 * size, int(12 * entries)


def _symmetric_mode(matrix: sp.csc_array, threshold: float) -> Any:
    # In this mode, relaxed supernodes can multiply the fill tenfold on an unstructured mesh.
    options = {"relax": 1, "panel_size": 2, "options": {"SymmetricMode": True}}
    return splu(matrix, "MMD_AT_PLUS_A", threshold, **options)


def _definite_superlu(matrix: sp.csc_array, sign: int) -> Factor | None:
    """Factorise without pivoting, which is safe if the pivots then show that it is definite."""
    try:
        factors = _symmetric_mode(matrix, threshold=0)
    except RuntimeError:
        return None
    pivots = sign * factors.U.diagonal().real
    if not (np.array_equal(factors.perm_r, factors.perm_c) and pivots.min() > 0):
        return None
    return _wrap(factors, matrix.dtype, sign, float(np.log(pivots).sum()))


def _wrap(factors: Any, dtype: np.dtype, sign: int, logdet: float | None) -> Factor:
    def solve(rows: np.ndarray, adjoint: bool = False) -> np.ndarray:
        return factors.solve(rows.T, "H" if adjoint else "N").T

    return Factor(solve, sign, logdet, factors.nnz * (dtype.itemsize + 4), factors)


def _dense(matrix: np.ndarray, sign: int) -> Factor:
    if sign:
        try:
            cholesky = scipy.linalg.cho_factor(sign * matrix, check_finite=False)
        except np.linalg.LinAlgError:
            pass
        else:
            logdet = 2 * float(np.log(cholesky[0].diagonal().real).sum())

            def solve_definite(rows: np.ndarray, adjoint: bool = False) -> np.ndarray:
                return sign * scipy.linalg.cho_solve(cholesky, rows.T, check_finite=False).T

            return Factor(solve_definite, sign, logdet, matrix.nbytes)
    lu, pivots, failed = scipy.linalg.get_lapack_funcs("getrf", (matrix,))(matrix)
    if failed:
        raise SingularError("a pivot is zero")

    def solve(rows: np.ndarray, adjoint: bool = False) -> np.ndarray:
        return scipy.linalg.lu_solve((lu, pivots), rows.T, 2 * adjoint, check_finite=False).T

    return Factor(solve, 0, None, matrix.nbytes)
