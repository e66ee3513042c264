"""Factorisation on the device by cuDSS, through nvmath-python."""

import weakref
from functools import cached_property
from typing import Any

import scipy.sparse as sp

from kryduce.backends.direct import Factor, SingularError, estimate_cost
from kryduce.results import Array


class _Solver:
    """One factorisation. cuDSS fixes the right-hand side's layout, so vectors go one by one."""

    def __init__(self, backend: Any, matrix: sp.csr_array, definite: bool) -> None:
        from nvmath.sparse.advanced import DirectSolver, DirectSolverMatrixType, DirectSolverOptions

        kinds = DirectSolverMatrixType
        kind = (kinds.HPD if matrix.dtype.kind == "c" else kinds.SPD) if definite else kinds.GENERAL
        self._backend, self._matrix = backend, matrix
        self._operands = backend.sparse(matrix), backend.zeros(matrix.shape[0], matrix.dtype)
        self._solver = DirectSolver(
            *self._operands, options=DirectSolverOptions(sparse_system_type=kind)
        )
        weakref.finalize(self, self._solver.free)
        self._solver.plan()
        self._solver.factorize()
        # The wrapper does not read this itself.
        self.failed = bool(self._solver.factorization_info.info)
        self._solver.solution_config.ir_num_steps = 0 if definite else 2

    def solve(self, rows: Array) -> Array:
        xp, solutions = self._backend.xp, []
        for row in range(rows.shape[0]):
            self._solver.reset_operands(b=(right := xp.ascontiguousarray(rows[row])))
            solutions.append(self._solver.solve().reshape(right.shape))
        return xp.stack(solutions)

    @cached_property
    def adjoint(self) -> "_Solver":
        """The wrapper has no transposed solve, so the adjoint is factorised as well."""
        return _Solver(self._backend, self._matrix.conj().T.tocsr(), definite=False)


def factorize(backend: Any, matrix: sp.csr_array, hermitian: bool) -> Factor:
    """Factorise on the device. The caller checks a residual, as singularity may go unreported."""
    diagonal, size = matrix.diagonal().real, estimate_cost(matrix)[1]
    sign = int(diagonal.min() > 0) - int(diagonal.max() < 0) if hermitian else 0
    if sign and not (cholesky := _Solver(backend, sign * matrix, definite=True)).failed:
        return Factor(lambda rows, adjoint=False: sign * cholesky.solve(rows), sign, size=size)
    lu = _Solver(backend, matrix, definite=False)
    if lu.failed:
        raise SingularError("cuDSS reports a zero pivot")
    return Factor(
        lambda rows, adjoint=False: (lu.adjoint if adjoint else lu).solve(rows), 0, size=size
    )
