"""The compiled entry points, which post jobs on a board and see them through."""

from typing import Any

import numpy as np

from kryduce.backends.kernel import tasks
from kryduce.backends.kernel.compile import compiled
from kryduce.backends.kernel.intrinsics import LANES, doubles_at, indices_at, words_at
from kryduce.backends.kernel.layout import HIGHEST, HUB_COUNT, LOWEST, ORDER, SLICES, STARTS
from kryduce.backends.kernel.team import share
from kryduce.backends.stepper import FLUSH_INTERVAL

WORK_PER_THREAD = 8000
"""The entries that a thread must have to itself before it gains anything."""


@compiled()
def _is_zero(vector: Any, piece: int) -> bool:
    nonzero = False
    for row in range(piece * LANES, (piece + 1) * LANES):
        nonzero |= vector[row] != 0
    return not nonzero


@compiled()
def _occupied(vector: Any, first: int, stop: int) -> tuple[int, int]:
    """Narrow a range of slices to those from the first nonzero to the last, keeping one."""
    while stop - first > 1 and _is_zero(vector, stop - 1):
        stop -= 1
    while stop - first > 1 and _is_zero(vector, first):
        first += 1
    return first, stop


@compiled()
def _multiply(board: int, task: int, first: int, stop: int, threads: int) -> None:
    job = words_at(board)
    starts = words_at(words_at(job[tasks.MATRIX])[STARTS])
    work = tasks.work_before(starts, stop) - tasks.work_before(starts, first)
    job[tasks.TASK], job[tasks.FIRST], job[tasks.STOP] = task, first, stop
    share(board, max(1, min(threads, work // WORK_PER_THREAD)))


@compiled("void(i8[::1], i8, i8[::1], f8[::1], f8[::1], i8, f8, f8[::1], f8[::1], f8[::1])")
def step(
    board: Any,
    threads: int,
    matrix: Any,
    scratch: Any,
    vector: Any,
    count: int,
    floor: float,
    result: Any,
    weights: Any,
    total: Any,
) -> None:
    """Write the vector after `count` products to `result`, visiting only slices with mass.

    If there are `weights`, product i times ``weights[i]`` is added to `total` on the way.
    `scratch` holds zeros: a cache line and two padded vectors, or three with weights.
    """
    address = np.int64(board.ctypes.data)
    job, numbers = words_at(address), doubles_at(address)
    slices, order = matrix[SLICES], indices_at(matrix[ORDER])
    lowest, highest = indices_at(matrix[LOWEST]), indices_at(matrix[HIGHEST])
    source = (np.int64(scratch.ctypes.data) + 63) // 64 * 64
    target = source + 8 * LANES * slices
    sums = target + 8 * LANES * slices if weights.size else 0
    for place in range(vector.size):
        doubles_at(source)[place] = vector[order[place]]
    for place in range(total.size):
        doubles_at(sums)[place] = total[order[place]]

    job[tasks.MATRIX], job[tasks.EXTRA] = np.int64(matrix.ctypes.data), sums
    first, stop = _occupied(doubles_at(source), np.int64(0), slices)
    stale_first, stale_stop = first, stop
    for done in range(1, count + 1):
        flushes = done % FLUSH_INTERVAL == 0 or done == count
        job[tasks.SOURCE], job[tasks.TARGET] = source, target
        numbers[tasks.FLOOR] = floor if flushes else 0.0
        numbers[tasks.WEIGHT] = weights[done - 1] if weights.size else 0.0
        # The target still holds the product before last, which must be overwritten too.
        begin, end = min(lowest[first], stale_first), max(highest[stop - 1] + 1, stale_stop)
        _multiply(address, np.int64(tasks.MULTIPLY_SLICES), begin, end, threads)
        if matrix[HUB_COUNT]:
            hubs_end = slices + matrix[HUB_COUNT]
            _multiply(address, np.int64(tasks.MULTIPLY_HUBS), slices, hubs_end, threads)
        stale_first, stale_stop = first, stop
        first, stop = _occupied(doubles_at(target), begin, end)
        source, target = target, source

    for place in range(vector.size):
        result[order[place]] = doubles_at(source)[place]
    for place in range(total.size):
        total[order[place]] = doubles_at(sums)[place]


@compiled("void(i8[::1], i8, i8, i8[::1], i8, i8, f8[::1], f8[::1], f8[::1])")
def sweep(
    board: Any,
    parts: int,
    task: int,
    rows: Any,
    first: int,
    stop: int,
    source: Any,
    extra: Any,
    target: Any,
) -> None:
    """Make one Gram-Schmidt pass over columns `first` to `stop` of the rows at these addresses."""
    board[tasks.TASK], board[tasks.FIRST], board[tasks.STOP] = task, first, stop
    board[tasks.MATRIX], board[tasks.COUNT] = rows.ctypes.data, rows.size
    board[tasks.SOURCE], board[tasks.EXTRA] = source.ctypes.data, extra.ctypes.data
    board[tasks.TARGET] = target.ctypes.data
    share(np.int64(board.ctypes.data), parts)


@compiled("UniTuple(i8, 2)(f8[::1], i8, i8)")
def widen(vector: Any, first: int, stop: int) -> tuple[int, int]:
    """Extend a range of columns to cover every nonzero of the vector."""
    low, high = 0, vector.size
    while low < first and vector[low] == 0:
        low += 1
    while high > max(stop, low) and vector[high - 1] == 0:
        high -= 1
    return low, high
