"""Factorisation on the device by cuDSS, through nvmath-python.

cuDSS replaces a pivot below 1e-13 and reports success. So the matrix is equilibrated first, and a
factorisation counts only if no pivot was replaced and a trial solve has a small residual.
"""

import weakref
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from kryduce.backends.direct import Factor, estimate_cost
from kryduce.results import Array

_BACKWARD_ERROR = 1e-12


class InaccurateError(ArithmeticError):
    """cuDSS gave factors that cannot be trusted."""


def equilibrate(matrix: sp.csr_array, definite: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return powers of two for the rows and columns that bring the largest entries near 1."""

    def inverse(sizes: np.ndarray) -> np.ndarray:
        return np.ldexp(1.0, -np.frexp(sizes)[1])

    if definite:
        scale = inverse(np.sqrt(abs(matrix.diagonal())))
        return scale, scale
    rows = inverse(abs(matrix).max(axis=1).toarray().ravel())
    return rows, inverse(abs(sp.diags_array(rows) @ matrix).max(axis=0).toarray().ravel())


class _Solver:
    """One factorisation. cuDSS fixes the right-hand side's layout, so vectors go one by one."""

    def __init__(self, backend: Any, matrix: sp.csr_array, definite: bool) -> None:
        from nvmath.sparse.advanced import DirectSolver, DirectSolverMatrixType, DirectSolverOptions

        kinds = DirectSolverMatrixType
        kind = (kinds.HPD if matrix.dtype.kind == "c" else kinds.SPD) if definite else kinds.GENERAL
        self._backend, self._matrix = backend, matrix
        rows, columns = equilibrate(matrix, definite)
        self._rows, self._columns = backend.to_device(rows), backend.to_device(columns)
        scaled = (sp.diags_array(rows) @ matrix @ sp.diags_array(columns)).tocsr()
        scaled.sort_indices()
        self._operands = backend.sparse(scaled), backend.zeros(matrix.shape[0], matrix.dtype)
        self._solver = DirectSolver(
            *self._operands, options=DirectSolverOptions(sparse_system_type=kind)
        )
        weakref.finalize(self, self._solver.free)
        self._solver.plan()
        self._solver.factorize()
        # The wrapper reads neither of these itself.
        report = self._solver.factorization_info
        if report.info or report.npivots:
            raise InaccurateError("cuDSS met a pivot that is zero or nearly so")
        self._solver.solution_config.ir_num_steps = 0 if definite else 2
        self._require_small_residual(float(abs(scaled).sum(axis=1).max()))

    def solve(self, rows: Array) -> Array:
        solutions = [self._solve_scaled(row) for row in rows * self._rows]
        return self._backend.xp.stack(solutions) * self._columns

    @cached_property
    def adjoint(self) -> "_Solver":
        """The wrapper has no transposed solve, so the adjoint is factorised as well."""
        return _Solver(self._backend, self._matrix.conj().T.tocsr(), definite=False)

    def _solve_scaled(self, right: Array) -> Array:
        self._solver.reset_operands(b=self._backend.xp.ascontiguousarray(right))
        return self._solver.solve().reshape(right.shape)

    def _require_small_residual(self, norm: float) -> None:
        backend, matrix = self._backend, self._operands[0]
        right = backend.to_device(np.cos(np.arange(matrix.shape[0])), matrix.dtype)
        solution = self._solve_scaled(right)
        residual = backend.norm_max(matrix @ solution - right)
        error = backend.scalar(residual / (norm * backend.norm_max(solution) + 1))
        if not error <= _BACKWARD_ERROR:
            raise InaccurateError(f"cuDSS's factors have a backward error of {error:.2g}")


def factorize(backend: Any, matrix: sp.csr_array, hermitian: bool) -> Factor:
    """Factorise on the device, or raise `InaccurateError`."""
    diagonal, size = matrix.diagonal().real, estimate_cost(matrix)[1]
    sign = int(diagonal.min() > 0) - int(diagonal.max() < 0) if hermitian else 0
    if sign:
        try:
            cholesky = _Solver(backend, sign * matrix, definite=True)
        except InaccurateError:
            pass  # not definite after all
        else:
            return Factor(lambda rows, adjoint=False: sign * cholesky.solve(rows), sign, size=size)
    lu = _Solver(backend, matrix, definite=False)
    return Factor(
        lambda rows, adjoint=False: (lu.adjoint if adjoint else lu).solve(rows), 0, size=size
    )
