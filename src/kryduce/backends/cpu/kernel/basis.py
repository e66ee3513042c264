"""A basis whose passes run in the kernel's threads, over the slices that hold anything."""

from typing import Any

import numpy as np

from kryduce.backends.arrays import ArraySpace
from kryduce.backends.basis import Basis
from kryduce.backends.cpu.kernel.board import (
    COUNT,
    EXTRA,
    INNER,
    MAIN_BOUNDS,
    MATRIX,
    MOST_PARTS_EACH,
    SLICES,
    SOURCE,
    STORE,
    SUBTRACT,
    TARGET,
)
from kryduce.backends.cpu.kernel.compile import compiled, plain
from kryduce.backends.cpu.kernel.intrinsics import LANES, any_lane, load, pointer, words_at
from kryduce.backends.cpu.kernel.sweeps import finish
from kryduce.backends.cpu.kernel.team import TEAM, count_parts, share
from kryduce.results import Array

_CACHED_ENTRIES = 2**15


class KernelBasis(Basis):
    """Rows of doubles on the host. The few columns past the last whole slice are always visited."""

    def __init__(
        self, backend: ArraySpace, length: int, capacity: int | None, threads: int
    ) -> None:
        super().__init__(backend, length, np.float64, capacity)
        self._threads = threads
        self._is_used = np.zeros(length // LANES, np.bool_)
        # The first columns of the used slices lead this list.
        self._listed, self._used = np.empty(length // LANES, np.int64), np.empty(0, np.int64)
        self._addresses = np.empty(64, np.int64)
        self._norms: list[float | None] = []

    def inner(self, *vectors: Array) -> Array:
        if len(vectors) > 2:
            return np.concatenate([self.inner(*vectors[:2]), self.inner(*vectors[2:])])
        sums = np.zeros(2 * self.size * self._threads * MOST_PARTS_EACH)
        self._sweep(INNER, plain(vectors[0]), plain(vectors[-1]), sums)
        return self.backend.reduce_sum(sums[: len(vectors) * self.size].reshape(-1, self.size))

    def subtract(self, vector: Array, coefficients: Array) -> Array:
        vector = plain(vector)
        self._sweep(SUBTRACT, plain(coefficients), vector, vector)
        return vector

    def combine(self, coefficients: Array) -> Array:
        if coefficients.ndim == 1:
            return self.subtract(np.zeros(self.length), -coefficients)
        combined = np.zeros((coefficients.shape[0], self.length))
        # A few columns at a time, so that the blocks' shares are added up in cache.
        used, width = self._columns(), _CACHED_ENTRIES // coefficients.shape[0] + 1
        for left in range(used.start, used.stop, width):
            columns = slice(left, min(left + width, used.stop))
            combined[:, columns] = self._combine(coefficients, columns)
        return combined

    def norms1(self, first: int = 0) -> Array:
        known = self._norms[first : self.size]
        return super().norms1(first) if None in known else self.backend.reduce_sum(np.array(known))

    def transform(self, coefficients: Array) -> None:
        super().transform(coefficients)
        self._norms = [None] * self.size

    def adopt(self, rows: Array) -> None:
        self._addresses = rows.ctypes.data + rows.strides[0] * np.arange(rows.shape[0])
        super().adopt(rows)
        self._norms = [None] * self.size
        for row in rows:
            self._note_used(row)

    def _store(self, block: Array, row: int, vector: Array) -> None:
        if self.size > self._addresses.size:
            self._addresses = np.resize(self._addresses, 2 * self.size)
        self._addresses[self.size - 1] = block[row].ctypes.data
        vector, sums = plain(vector), np.zeros(self._threads * MOST_PARTS_EACH)
        self._note_used(vector)
        self._sweep(STORE, vector, vector, sums)
        self._norms[self.size - 1 :] = [sums[0]]

    def _note_used(self, vector: np.ndarray) -> None:
        self._used = self._listed[: _list_used(plain(vector), self._is_used, self._listed)]

    def _columns(self) -> slice:
        whole = self._is_used.size * LANES
        if not self._used.size:
            return slice(whole, self.length)
        stop = int(self._used[-1]) + LANES
        has_rest = any(rows[:, whole:].any() for _, rows in self._filled())
        return slice(int(self._used[0]), self.length if has_rest else stop)

    def _sweep(self, task: int, *operands: np.ndarray) -> None:
        # Another thread may ask for `matrix` meanwhile, which must not free the rows being read.
        blocks = self._blocks
        board, rows = TEAM.muster(self._threads), self._addresses[: self.size]
        _sweep(board, self._threads, task, rows, self._used, self.length, *operands)
        del blocks


@compiled("i8(f8[::1], b1[::1], i8[::1])")
def _list_used(vector: Any, is_used: Any, listed: Any) -> int:
    """Add the vector's nonzero slices to those used, list them all, and count them."""
    values, count = pointer(vector), 0
    for piece in range(is_used.size):
        if is_used[piece] or any_lane(load(values, piece * LANES)):
            is_used[piece], listed[count] = True, piece * LANES
            count += 1
    return count


@compiled("void(i8[::1], i8, i8, i8[::1], i8[::1], i8, f8[::1], f8[::1], f8[::1])")
def _sweep(
    board: Any, threads: int, task: int, rows: Any, used: Any, length: int, x: Any, y: Any, out: Any
) -> None:
    """Share one pass over the rows at these addresses."""
    address = np.int64(board.ctypes.data)
    job = words_at(address)
    # An entry costs a quarter of one in a product, and the vectors cost as much as four rows.
    parts = count_parts((rows.size + 4) * used.size * LANES // 4, threads)
    for part in range(parts + 1):
        job[MAIN_BOUNDS + part] = used.size * part // parts
    job[MATRIX], job[COUNT], job[SLICES] = rows.ctypes.data, rows.size, used.ctypes.data
    job[SOURCE], job[EXTRA], job[TARGET] = x.ctypes.data, y.ctypes.data, out.ctypes.data
    share(address, task, address + 8 * MAIN_BOUNDS, parts, threads)
    finish(job, parts, length)
