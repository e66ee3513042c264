"""The stepper and the basis that run on the compiled kernel."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from kryduce.backends.basis import Basis
from kryduce.backends.blas import BLAS_LIMIT
from kryduce.backends.kernel import drivers, tasks
from kryduce.backends.kernel.layout import SlicedMatrix
from kryduce.backends.kernel.team import TEAM, thread_count
from kryduce.backends.stepper import (
    FLUSH_INTERVAL,
    LONGEST_RUN,
    Costs,
    Stepper,
    longest_row,
    negligible,
)
from kryduce.results import Array

if TYPE_CHECKING:
    from kryduce.backends.base import Backend

# Compiled code does not see Ctrl-C, so a call visits about this many entries at most.
_ENTRIES_PER_CALL = 10**8
_NOTHING = np.empty(0)


class KernelStepper(Stepper):
    """Steps by the compiled kernel. A `large` job also gets threads and the tuned basis."""

    def __init__(
        self, backend: "Backend", inflows: sp.csr_array, costs: Costs, large: bool
    ) -> None:
        depth = min(longest_row(inflows), LONGEST_RUN + 4)
        super().__init__(backend, inflows.shape[0], depth, costs)
        self._matrix = SlicedMatrix(inflows)
        self._large = large
        useful = 1 + self._matrix.entries // drivers.WORK_PER_THREAD
        self._threads = min(thread_count(), useful, backend.threads or useful) if large else 1
        intervals = _ENTRIES_PER_CALL // (FLUSH_INTERVAL * self._matrix.entries)
        self._batch = FLUSH_INTERVAL * max(intervals, 1)
        self._negligible = negligible(self.length)

    def basis(self, capacity: int | None = None, length: int | None = None) -> Basis:
        if not self._large:
            return super().basis(capacity, length)
        length = self.length if length is None else length
        return KernelBasis(self.backend, length, capacity, self._threads)

    @contextmanager
    def scope(self) -> Iterator[None]:
        with super().scope(), BLAS_LIMIT.hold() if self._large else nullcontext():
            yield

    def _step(self, vector: Array) -> Array:
        return self._power(vector, 1)

    def _power(self, vector: Array, count: int) -> Array:
        return self._run(vector, count, _NOTHING, _NOTHING)

    def _weighted_sum(self, vector: Array, weights: np.ndarray) -> tuple[Array, Array]:
        total = weights[0] * vector
        return total, self._run(vector, len(weights) - 1, np.array(weights[1:]), total)

    def _run(self, vector: Array, count: int, weights: np.ndarray, total: np.ndarray) -> Array:
        vector = _plain(vector)
        for done in range(0, count, self._batch):
            batch = min(self._batch, count - done)
            scratch = np.zeros((3 if total.size else 2) * self._matrix.padded_length + 8)
            result = np.empty(self.length)
            drivers.step(
                TEAM.muster(self._threads),
                self._threads,
                self._matrix.descriptor,
                scratch,
                vector,
                batch,
                self._negligible,
                result,
                weights[done : done + batch],
                total,
            )
            vector = result
        return vector


class KernelBasis(Basis):
    """A basis whose passes run in the kernel's threads, over the columns that hold anything."""

    def __init__(self, backend: "Backend", length: int, capacity: int | None, threads: int) -> None:
        super().__init__(backend, length, np.float64, capacity)
        self._threads = threads
        self._first, self._stop = length, 0
        self._addresses: list[int] = []

    def inner(self, *vectors: Array) -> Array:
        if len(vectors) > 2:
            return np.concatenate([self.inner(*vectors[:2]), self.inner(*vectors[2:])])
        rows, parts = self._plan()
        sums = np.zeros((parts, 2, rows.size))
        self._sweep(tasks.INNER, rows, parts, _plain(vectors[0]), _plain(vectors[-1]), sums.ravel())
        return self.backend.reduce_sum(sums.sum(axis=0)[: len(vectors), : self.size])

    def subtract(self, vector: Array, coefficients: Array) -> Array:
        rows, parts = self._plan()
        shares = np.zeros(rows.size)
        shares[: self.size] = coefficients
        vector = _plain(vector)
        self._sweep(tasks.SUBTRACT, rows, parts, shares, _NOTHING, vector)
        return vector

    def combine(self, coefficients: Array) -> Array:
        if coefficients.ndim == 1:
            return self.subtract(np.zeros(self.length), -coefficients)
        combined = np.zeros((coefficients.shape[0], self.length))
        combined[:, self._columns()] = self._combine(coefficients, self._columns())
        return combined

    def adopt(self, rows: Array) -> None:
        super().adopt(rows)
        self._addresses = [row.ctypes.data for row in rows]
        self._first, self._stop = 0, self.length

    def _store(self, block: Array, row: int, vector: Array) -> None:
        self._first, self._stop = drivers.widen(_plain(vector), self._first, self._stop)
        block[row, self._columns()] = vector[self._columns()]
        self._addresses[self.size - 1 :] = [block[row].ctypes.data]

    def _columns(self) -> slice:
        return slice(self._first, self._stop)

    def _plan(self) -> tuple[np.ndarray, int]:
        """Return the padded table of row addresses, and the parts to cut a pass into."""
        padding = self._addresses[:1] * (-self.size % tasks.ROW_GROUP)
        rows = np.array(self._addresses[: self.size] + padding, np.int64)
        work = self.size * (self._stop - self._first)
        return rows, max(1, min(self._threads, work // drivers.WORK_PER_THREAD))

    def _sweep(self, task: int, rows: np.ndarray, parts: int, *operands: np.ndarray) -> None:
        drivers.sweep(TEAM.muster(parts), parts, task, rows, self._first, self._stop, *operands)


@contextmanager
def workspace(backend: "Backend", length: int, capacity: int) -> Iterator[Basis]:
    """Give a tuned basis for use with any product."""
    with BLAS_LIMIT.hold():
        yield KernelBasis(backend, length, capacity, thread_count())


def _plain(vector: np.ndarray) -> np.ndarray:
    """Return the vector as compiled code needs it: contiguous and writeable."""
    flags = vector.flags
    return vector if flags.c_contiguous and flags.writeable else vector.copy()
