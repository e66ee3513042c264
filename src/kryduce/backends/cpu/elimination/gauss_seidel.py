"""The system (I - J) v = c on a back end, with the preconditioner that the back end can afford."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from kryduce.backends.base import Backend
from kryduce.backends.cpu.elimination.patterns import inverse, reordered, select
from kryduce.backends.cpu.elimination.triangular import Triangular
from kryduce.backends.mpi.halo import Halo
from kryduce.backends.transfer import rows_of_entries
from kryduce.results import Array


class Splitting:
    """Splits J into L + U + rest, and multiplies by ``(I - L)^-1 (I - J) (I - U)^-1``.

    L and U are the triangles of the block of J that this process holds, which makes this symmetric
    Gauss-Seidel. Eisenstat's form (doi:10.1137/0902001) costs no more than one product with J.
    Devices other than the host have no quick triangular solve, so there L and U are zero.

    J is taken in a given order of its states, which the host vectors need not have. On a
    distributed back end every rank passes the whole of J, and keeps an equal share of rows.
    """

    def __init__(self, backend: Backend, jumps: sp.csr_array, order: np.ndarray) -> None:
        self.backend, self._own, self._position = backend, order, inverse(order)
        jumps = reordered(jumps, order, self._position)
        self._rest: Callable[[Array], Array] | None = None
        self._lower: Callable[[Array], Array] = _unchanged
        self._upper: Callable[[Array], Array] = _unchanged
        on_host = backend.xp is np
        if backend.is_distributed:
            jumps = self._share(jumps, on_host)
        elif not on_host:
            self._rest = backend.product(jumps)
        if on_host:
            below = jumps.indices < rows_of_entries(jumps)
            self._lower = Triangular(select(jumps, below), lower=True).solve
            self._upper = Triangular(select(jumps, ~below), lower=False).solve

    def __call__(self, vector: Array, diagonal: Array | None = None) -> Array:
        """Multiply, with a diagonal added to J if one is given."""
        swept = self._upper(vector)
        remainder = vector - swept
        if diagonal is not None:
            remainder -= diagonal * swept
        if self._rest is not None:
            remainder -= self._rest(swept)
        return swept + self._lower(remainder)

    def right_side(self, vector: np.ndarray) -> Array:
        """Return the preconditioned right side for a whole host vector."""
        return self._lower(self.share(vector))

    def solution(self, vector: Array) -> np.ndarray:
        """Return the whole host vector that a solution of the preconditioned system stands for."""
        mine = self.backend.to_host(self._upper(vector))
        return self.backend.across(mine, np.concatenate)[self._position]

    def share(self, vector: np.ndarray) -> Array:
        """Return this process's part of a whole host vector, on its device."""
        return self.backend.to_device(vector[self._own])

    def _share(self, jumps: sp.csr_array, on_host: bool) -> sp.csr_array:
        """Prepare the product with the other ranks' entries, and return this rank's block."""
        backend, states = self.backend, jumps.shape[0]
        rank, ranks = backend.comm.rank, backend.comm.size  # type: ignore[attr-defined]
        own = slice(states * rank // ranks, states * (rank + 1) // ranks)
        self._own = self._own[own]
        halo = Halo(backend, "the chain", jumps[own], np.float64)
        rows = halo.matrix[: halo.length]
        rest = select(rows, rows.indices >= halo.length) if on_host else rows
        multiply = backend.local.product(rest)
        self._rest = lambda vector: multiply(halo.extend(vector, fetch=True))
        return rows[:, : halo.length]


def _unchanged(vector: Array) -> Array:
    return vector
