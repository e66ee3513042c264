"""Repeated solves with a sparse triangular matrix, by the best means at hand."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dtrsv
from scipy.sparse.linalg import splu

from kryduce.backends.cpu.elimination import load, may_compile

_DENSE_SIZE = 256
_COMPILED_ENTRIES = 100_000


class Triangular:
    """Solves with I - T, for a strictly triangular T.

    If T and the right side are nonnegative, only nonnegative numbers are added.
    """

    def __init__(self, strict: sp.csr_array, lower: bool) -> None:
        self._strict, self._lower = strict, lower
        self._kernel = self._dense = self._superlu = None
        size = strict.shape[0]
        if strict.dtype != np.float64 or not strict.nnz:
            return
        if may_compile(strict.nnz + size, strict.nnz + size >= _COMPILED_ENTRIES):
            self._kernel = load("substitution")
        if self._kernel:
            self._arrays = unsigned(strict.indptr), unsigned(strict.indices), strict.data
        elif size <= _DENSE_SIZE:
            self._dense = -strict.toarray(order="F")
        else:
            # With these options SuperLU keeps the order, and has nothing to eliminate.
            self._superlu = splu(
                (sp.eye_array(size, format="csr") - strict).tocsc(),
                permc_spec="NATURAL",
                diag_pivot_thresh=0,
                relax=1,
                panel_size=1,
                options={"SymmetricMode": True},
            )

    def solve(self, vector: np.ndarray, left: bool = False) -> np.ndarray:
        """Return the x with ``x = vector + T x``, or with ``x = vector + x T`` if `left`."""
        if self._superlu is not None:
            return self._superlu.solve(vector, "T" if left else "N")
        if self._dense is not None:
            return dtrsv(self._dense, vector, lower=self._lower, trans=left, diag=True)
        solution = np.array(vector, dtype=self._strict.dtype)
        if self._kernel:
            substitute = self._kernel.scatter if left else self._kernel.gather
            substitute(*self._arrays, solution, self._lower)
        else:
            self._substitute_by_rows(solution, left)
        return solution

    def _substitute_by_rows(self, vector: np.ndarray, left: bool) -> None:
        """Serve long doubles, which neither BLAS nor SuperLU takes."""
        indptr, indices, data = self._strict.indptr, self._strict.indices, self._strict.data
        rows = np.flatnonzero(np.diff(indptr))
        for row in rows if self._lower != left else rows[::-1]:
            entries = slice(indptr[row], indptr[row + 1])
            if left:
                vector[indices[entries]] += data[entries] * vector[row]
            else:
                vector[row] += data[entries] @ vector[indices[entries]]


def unsigned(indices: np.ndarray) -> np.ndarray:
    """Return indices as unsigned, which spares compiled code the test for negative ones."""
    return np.ascontiguousarray(indices, dtype=np.int32).view(np.uint32)
