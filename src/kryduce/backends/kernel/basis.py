"""A basis whose passes run in the kernel's threads, over the slices that hold anything."""

from typing import TYPE_CHECKING, Any

import numpy as np

from kryduce.backends.basis import Basis
from kryduce.backends.kernel.board import (
    COUNT,
    EXTRA,
    INNER,
    MATRIX,
    SLICES,
    SOURCE,
    STORE,
    SUBTRACT,
    TARGET,
)
from kryduce.backends.kernel.compile import compiled, plain
from kryduce.backends.kernel.intrinsics import LANES, any_lane, doubles_at, load
from kryduce.backends.kernel.sweeps import ROW_GROUP
from kryduce.backends.kernel.team import MOST_PARTS_EACH, TEAM, count_parts, share
from kryduce.results import Array

if TYPE_CHECKING:
    from kryduce.backends.base import Backend


class KernelBasis(Basis):
    """Rows of doubles on the host. The few columns past the last whole slice are always visited."""

    def __init__(self, backend: "Backend", length: int, capacity: int | None, threads: int) -> None:
        super().__init__(backend, length, np.float64, capacity)
        self._threads = threads
        self._is_used = np.zeros(length // LANES, np.bool_)
        # The first columns of the used slices lead this list.
        self._listed, self._used = np.empty(length // LANES, np.int64), np.empty(0, np.int64)
        self._addresses = np.empty(64, np.int64)
        self._norms: list[float] = []

    def inner(self, *vectors: Array) -> Array:
        if len(vectors) > 2:
            return np.concatenate([self.inner(*vectors[:2]), self.inner(*vectors[2:])])
        sums = np.empty((2, self.size))
        _inner(*self._job(), plain(vectors[0]), plain(vectors[-1]), sums)
        return self.backend.reduce_sum(sums[: len(vectors)])

    def subtract(self, vector: Array, coefficients: Array) -> Array:
        vector = plain(vector)
        _subtract(*self._job(), plain(coefficients), vector)
        return vector

    def combine(self, coefficients: Array) -> Array:
        if coefficients.ndim == 1:
            return self.subtract(np.zeros(self.length), -coefficients)
        combined = np.zeros((coefficients.shape[0], self.length))
        combined[:, self._columns()] = self._combine(coefficients, self._columns())
        return combined

    def norms1(self, first: int = 0) -> Array:
        unknown = [row for row in range(first, self.size) if self._norms[row] < 0]
        if unknown:
            return super().norms1(first)
        return self.backend.reduce_sum(np.array(self._norms[first : self.size]))

    def transform(self, coefficients: Array) -> None:
        super().transform(coefficients)
        self._norms = [-1.0] * self.size

    def adopt(self, rows: Array) -> None:
        super().adopt(rows)
        self._addresses = rows.ctypes.data + rows.strides[0] * np.arange(self.size)
        self._norms = [-1.0] * self.size
        for row in rows:
            self._note_used(row)

    def _store(self, block: Array, row: int, vector: Array) -> None:
        if self.size > self._addresses.size:
            self._addresses = np.resize(self._addresses, 2 * self.size)
        vector = plain(vector)
        self._note_used(vector)
        self._norms[self.size - 1 :] = [_store(*self._job(), vector, block[row])]

    def _note_used(self, vector: np.ndarray) -> None:
        self._used = self._listed[: _list_used(plain(vector), self._is_used, self._listed)]

    def _columns(self) -> slice:
        whole = self._is_used.size * LANES
        if not self._used.size:
            return slice(whole, self.length)
        stop = int(self._used[-1]) + LANES
        has_rest = any(rows[:, whole:].any() for _, rows in self._filled())
        return slice(int(self._used[0]), self.length if has_rest else stop)

    def _job(self) -> tuple[np.ndarray, int, np.ndarray, np.ndarray]:
        return TEAM.muster(self._threads), self._threads, self._addresses[: self.size], self._used


@compiled("i8(f8[::1], b1[::1], i8[::1])")
def _list_used(vector: Any, is_used: Any, listed: Any) -> int:
    """Add the vector's nonzero slices to those used, list them all, and count them."""
    values, count = doubles_at(np.int64(vector.ctypes.data)), 0
    for piece in range(is_used.size):
        if is_used[piece] or any_lane(load(values, piece * LANES)):
            is_used[piece], listed[count] = True, piece * LANES
            count += 1
    return count


@compiled()
def _padded(values: Any, filler: Any) -> Any:
    padded = np.full(-(-values.size // ROW_GROUP) * ROW_GROUP, filler)
    for index in range(values.size):
        padded[index] = values[index]
    return padded


@compiled()
def _sweep(
    board: Any, threads: int, task: int, rows: Any, used: Any, x: Any, y: Any, out: Any
) -> None:
    """Share one pass. It costs a quarter as much for each entry as a product does."""
    parts = count_parts((rows.size + 4) * used.size * LANES // 4, threads)
    bounds = np.empty(parts + 1, np.int64)
    for part in range(parts + 1):
        bounds[part] = used.size * part // parts
    board[MATRIX], board[COUNT], board[SLICES] = rows.ctypes.data, rows.size, used.ctypes.data
    board[SOURCE], board[EXTRA], board[TARGET] = x.ctypes.data, y.ctypes.data, out.ctypes.data
    share(np.int64(board.ctypes.data), task, bounds, parts, threads)


@compiled("void(i8[::1], i8, i8[::1], i8[::1], f8[::1], f8[::1], f8[:, ::1])")
def _inner(board: Any, threads: int, rows: Any, used: Any, x: Any, y: Any, sums: Any) -> None:
    table = _padded(rows, rows[0])
    shares = np.zeros(2 * table.size * threads * MOST_PARTS_EACH)
    _sweep(board, threads, np.int64(INNER), table, used, x, y, shares)
    for row in range(rows.size):
        with_x = with_y = 0.0
        for column in range(x.size - x.size % LANES, x.size):
            with_x += doubles_at(rows[row])[column] * x[column]
            with_y += doubles_at(rows[row])[column] * y[column]
        for place in range(row, shares.size, 2 * table.size):
            with_x, with_y = with_x + shares[place], with_y + shares[place + table.size]
        sums[0, row], sums[1, row] = with_x, with_y


@compiled("void(i8[::1], i8, i8[::1], i8[::1], f8[::1], f8[::1])")
def _subtract(board: Any, threads: int, rows: Any, used: Any, shares: Any, vector: Any) -> None:
    padded = _padded(shares, 0.0)
    _sweep(board, threads, np.int64(SUBTRACT), _padded(rows, rows[0]), used, padded, padded, vector)
    for column in range(vector.size - vector.size % LANES, vector.size):
        for row in range(rows.size - 1, -1, -1):
            vector[column] -= shares[row] * doubles_at(rows[row])[column]


@compiled("f8(i8[::1], i8, i8[::1], i8[::1], f8[::1], f8[::1])")
def _store(board: Any, threads: int, rows: Any, used: Any, vector: Any, last_row: Any) -> float:
    """Copy the vector to the last row, whose address is noted here, and return its 1-norm."""
    rows[-1], shares, norm = last_row.ctypes.data, np.zeros(threads * MOST_PARTS_EACH), 0.0
    _sweep(board, threads, np.int64(STORE), rows, used, vector, vector, shares)
    for column in range(vector.size - vector.size % LANES, vector.size):
        last_row[column] = vector[column]
        norm += abs(vector[column])
    for part in range(shares.size):
        norm += shares[part]
    return norm
