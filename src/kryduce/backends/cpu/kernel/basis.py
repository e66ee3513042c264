"""A basis whose passes run in the kernel's threads, and whose rows hold only the slices in use."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from kryduce.backends.arrays import ArraySpace
from kryduce.backends.basis import Basis
from kryduce.backends.cpu.kernel.compile import aligned, compiled, plain
from kryduce.backends.cpu.kernel.intrinsics import (
    LANES,
    any_lane,
    doubles_at,
    load,
    pointer,
    splat,
    store,
    words_at,
)
from kryduce.backends.cpu.kernel.sweeps import finish
from kryduce.backends.cpu.kernel.thread_pool import POOL, count_parts, share
from kryduce.backends.cpu.kernel.work_queue import (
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
    WEIGHT,
    WIDTHS,
)
from kryduce.results import Array

_CACHED_ENTRIES = 2**16
_NOTHING, _TINY = np.empty(0), np.finfo(np.float64).smallest_normal
_JOB = "i8[::1], i8, i8[::1], i8[::1], i8[::1], i8"


class KernelBasis(Basis):
    """Rows of doubles on the host, each packed as `sweeps` describes."""

    def __init__(self, backend: ArraySpace, length: int, threads: int) -> None:
        super().__init__(backend, length, np.float64)
        self._threads = threads
        self._is_used = np.zeros(length // LANES, np.bool_)
        # The first columns of the used slices lead this list.
        self._listed, self._used = np.empty(length // LANES, np.int64), 0
        self._rows: list[np.ndarray] = []
        self._addresses, self._widths = np.empty(64, np.int64), np.empty(64, np.int64)
        self._norms: list[float] = []
        self._expanded: np.ndarray | None = None

    @property
    def density(self) -> float:
        if self.backend.is_distributed:  # all ranks must reckon alike
            return 1.0
        return (self._used + 1) / (self._is_used.size + 1)

    def append(self, vector: Array) -> None:
        self._append(plain(vector), 1.0, _NOTHING)

    def append_unit(self, vector: Array, norm: Array) -> Array:
        unit = (np.zeros if self._used < self._is_used.size else np.empty)(self.length)
        self._append(plain(vector), 1 / (norm + self._tiny), unit)
        return unit

    def orthogonalize(
        self, newest: Array, vector: Array, defects: Array, out: Array
    ) -> tuple[Array, Array, Array]:
        if self.backend.is_distributed:  # the ranks' sums must be added between the passes
            return super().orthogonalize(newest, vector, defects, out)
        vector = plain(vector)
        self._note_used(vector)
        sums = np.zeros(2 * self.size * self._threads * MOST_PARTS_EACH)
        norm, share = _orthogonalize(*self._job(), newest, vector, sums, defects, out)
        return vector, np.float64(norm), np.float64(share)

    def inner(self, *vectors: Array) -> Array:
        if len(vectors) > 2:
            return np.concatenate([self.inner(*vectors[:2]), self.inner(*vectors[2:])])
        sums = np.zeros(2 * self.size * self._threads * MOST_PARTS_EACH)
        _sweep(*self._job(), INNER, plain(vectors[0]), plain(vectors[-1]), sums, 0.0)
        return self.backend.reduce_sum(sums[: len(vectors) * self.size].reshape(-1, self.size))

    def subtract(self, vector: Array, coefficients: Array) -> Array:
        vector, sums = plain(vector), np.zeros(self._threads * MOST_PARTS_EACH)
        _sweep(*self._job(), SUBTRACT, plain(coefficients), vector, sums, 0.0)
        return vector

    def combine(self, coefficients: Array) -> Array:
        if coefficients.ndim == 1:
            return self.subtract(np.zeros(self.length), -coefficients)
        combined = np.zeros((coefficients.shape[0], self.length))
        for first, columns in self._chunks():
            _expand(coefficients @ columns, first, self._listed, combined)
        return combined

    def norms1(self, first: int = 0) -> Array:
        return self.backend.reduce_sum(np.array(self._norms[first : self.size]))

    def norms_max(self, first: int = 0) -> Array:
        norms = [np.abs(self._packed(row)).max() for row in range(first, self.size)]
        return self.backend.reduce_max(np.array(norms))

    def transform(self, coefficients: Array) -> None:
        count = coefficients.shape[0]
        # A new row is as wide as the widest old one in it. Its own place is widened first.
        old = self._widths[: self.size].copy()
        widths = np.maximum.accumulate(np.max((coefficients != 0) * old, axis=1))
        for row, width in enumerate(np.maximum(widths, old[:count])):
            self._allot(row, width)
        for first, columns in self._chunks():
            _exchange(coefficients @ columns, first, self._addresses, self._widths, True)
        del self._rows[count:]
        self.size, self._norms = count, [np.abs(self._packed(row)).sum() for row in range(count)]

    def matrix(self) -> Array:
        if (expanded := self._expanded) is None or len(expanded) != self.size:
            expanded = np.zeros((self.size, self.length))
            for first, columns in self._chunks():
                _expand(columns, first, self._listed, expanded)
            self._expanded = expanded
        return expanded

    def adopt(self, rows: Array) -> None:
        self.clear()
        for row in rows:
            self.append(row)

    def _note_used(self, vector: np.ndarray) -> None:
        if self._used < self._is_used.size:
            self._used = _list_used(vector, self._is_used, self._listed, self._used)

    def _append(self, vector: np.ndarray, scale: float, copy: np.ndarray) -> None:
        """Add the vector times `scale` as a row; and write that into `copy`, unless it is empty."""
        sums = np.zeros(self._threads * MOST_PARTS_EACH)
        self._note_used(vector)
        self.size += 1
        self._allot(self.size - 1, self._used)
        _sweep(*self._job(), STORE, vector, copy, sums, scale)
        self._norms[self.size - 1 :] = [sums[0]]

    def _packed(self, row: int) -> np.ndarray:
        return self._rows[row][: LANES * (self._widths[row] + 1)]

    def _allot(self, row: int, width: int) -> None:
        """Give a row room for `width` slices. An old row keeps its entries, padded with zeros."""
        if row == self._addresses.size:
            self._addresses, self._widths = (
                np.resize(table, 2 * row) for table in (self._addresses, self._widths)
            )
        if row == len(self._rows):
            self._rows.append(aligned(LANES * (width + 1), np.float64, np.empty))
            self._rows[row][:LANES] = 0
        elif (old := self._rows[row]).size < LANES * (width + 1):
            self._rows[row] = aligned(LANES * (width + 1), np.float64)
            self._rows[row][: old.size] = old
        self._addresses[row], self._widths[row] = self._rows[row].ctypes.data, width
        self._expanded = None

    def _chunks(self) -> Iterator[tuple[int, np.ndarray]]:
        """Yield all rows' packed columns, a few at a time, so that they stay in cache."""
        slices = self._used + 1
        step = max(min(_CACHED_ENTRIES, self.length) // (LANES * self.size), 16)
        for first in range(0, slices, step):
            columns = np.empty((self.size, LANES * min(step, slices - first)))
            _exchange(columns, first, self._addresses, self._widths, False)
            yield first, columns

    def _job(self) -> tuple[Any, ...]:
        """Return the arguments with which every pass over the rows begins."""
        rows, used = self._addresses[: self.size], self._listed[: self._used]
        return POOL.start(self._threads), self._threads, rows, self._widths, used, self.length


@compiled("i8(f8[::1], b1[::1], i8[::1], i8)")
def _list_used(vector: Any, is_used: Any, listed: Any, count: int) -> int:
    """Add the vector's nonzero slices to the `count` that are listed, and return the new count."""
    values = pointer(vector)
    for piece in range(is_used.size):
        if not is_used[piece] and any_lane(load(values, piece * LANES)):
            is_used[piece], listed[count] = True, piece * LANES
            count += 1
    return count


@compiled("void(f8[:, ::1], i8, i8[::1], i8[::1], b1)")
def _exchange(columns: Any, first: int, addresses: Any, widths: Any, writes: bool) -> None:
    """Read the packed rows, from slice `first` on, into an array; or write them from it."""
    for row in range(columns.shape[0]):
        packed, own = doubles_at(addresses[row] + 8 * LANES * first), pointer(columns[row])
        for piece in range(columns.shape[1] // LANES):
            at, inside = piece * LANES, first + piece <= widths[row]
            if not writes:
                store(own, at, load(packed, at) if inside else splat(0.0))
            elif inside:
                store(packed, at, load(own, at))


@compiled("void(f8[:, ::1], i8, i8[::1], f8[:, ::1])")
def _expand(columns: Any, first: int, listed: Any, rows: Any) -> None:
    """Put packed columns, from slice `first` on, at their places in rows of full length."""
    rest = rows.shape[1] - rows.shape[1] % LANES
    for row in range(columns.shape[0]):
        packed, full = pointer(columns[row]), pointer(rows[row])
        for piece in range(columns.shape[1] // LANES):
            if first + piece:
                store(full, listed[first + piece - 1], load(packed, piece * LANES))
            else:
                for column in range(rest, rows.shape[1]):
                    full[column] = packed[column - rest]


@compiled(f"void({_JOB}, i8, f8[::1], f8[::1], f8[::1], f8)")
def _sweep(
    queue: Any,
    threads: int,
    rows: Any,
    widths: Any,
    used: Any,
    length: int,
    task: int,
    x: Any,
    y: Any,
    sums: Any,
    scale: float,
) -> None:
    """Share one pass over the rows at these addresses."""
    address = np.int64(queue.ctypes.data)
    job = words_at(address)
    # An entry costs a quarter of one in a product, and the vectors cost as much as four rows.
    parts = count_parts((rows.size + 4) * used.size * LANES // 4, threads)
    for part in range(parts + 1):
        job[MAIN_BOUNDS + part] = used.size * part // parts
    job[MATRIX], job[COUNT], job[SLICES] = rows.ctypes.data, rows.size, used.ctypes.data
    job[SOURCE], job[EXTRA] = x.ctypes.data, np.int64(y.ctypes.data) if y.size else 0
    job[TARGET], job[WIDTHS] = sums.ctypes.data, widths.ctypes.data
    doubles_at(address)[WEIGHT] = scale
    share(address, task, address + 8 * MAIN_BOUNDS, parts, threads)
    finish(job, scale, parts, length)


@compiled(f"UniTuple(f8, 2)({_JOB}, f8[::1], f8[::1], f8[::1], f8[:, ::1], f8[:, ::1])")
def _orthogonalize(
    queue: Any,
    threads: int,
    rows: Any,
    widths: Any,
    used: Any,
    length: int,
    newest: Any,
    vector: Any,
    sums: Any,
    defects: Any,
    out: Any,
) -> tuple[float, float]:
    """Do what `Basis.orthogonalize` does, without returning to Python between the passes."""
    size, row = rows.size, rows.size - 1
    _sweep(queue, threads, rows, widths, used, length, np.int64(INNER), newest, vector, sums, 0.0)
    shares = out[row]
    for other in range(size):
        defects[row, other] = defects[other, row] = sums[other] - (other == row)
        shares[other] = 0.0
    for other in range(size):
        raw = sums[size + other]
        for column in range(size):
            shares[column] -= raw * defects[other, column]
    taken = 0.0
    for other in range(size):
        shares[other] += sums[size + other]
        taken += shares[other] * shares[other]
    task = np.int64(SUBTRACT)
    _sweep(queue, threads, rows, widths, used, length, task, shares, vector, sums, 0.0)
    shares[size] = np.sqrt(sums[0])
    return shares[size], sums[0] / (sums[0] + taken + _TINY)
