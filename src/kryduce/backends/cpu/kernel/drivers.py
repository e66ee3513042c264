"""Many products in one compiled call, which posts each on the work queue and sees it through."""

from typing import Any

import numpy as np

from kryduce.backends.cpu.kernel import layout
from kryduce.backends.cpu.kernel.compile import compiled
from kryduce.backends.cpu.kernel.intrinsics import (
    LANES,
    add_flushed,
    add_lanes,
    any_lane,
    bytes_at,
    doubles_at,
    flush,
    indices_at,
    load,
    pointer,
    splat,
    store,
    words_at,
)
from kryduce.backends.cpu.kernel.products import ASLEEP, REACHED, next_awake, reach
from kryduce.backends.cpu.kernel.thread_pool import count_parts, share
from kryduce.backends.cpu.kernel.work_queue import (
    DROPPED,
    EXTRA,
    FLOOR,
    LONG_ROW_BOUNDS,
    MAIN_BOUNDS,
    MATRIX,
    MOST_PARTS_EACH,
    MULTIPLY_LONG_ROWS,
    MULTIPLY_SLICES,
    SLICES,
    SOURCE,
    SPACING,
    TARGET,
    WEIGHT,
)

# Now and then the slices that the mass has left go back to sleep, and the work is shared out anew.
_PRODUCTS_PER_WAKING, _PRODUCTS_PER_DIVISION = 64, 32


def scratch_size(slices: int, vectors: int) -> int:
    """Count the doubles that `step` needs: the slices' status, and vectors with zeros around."""
    return (slices // 64 + 2) * LANES + vectors * (slices + 1) * LANES


@compiled()
def _divide(starts: Any, count: int, status: int, unit: int, threads: int, bounds: Any) -> int:
    """Cut the active slices, or the long rows, into parts of equal work. Return how many parts."""
    work, piece = 0, np.int64(0) if threads > 1 else count
    piece = next_awake(status, piece, count) if status else piece
    while piece < count:
        work += unit * (starts[piece + 1] - starts[piece]) + layout.SLICE_WORK
        piece = next_awake(status, piece + 1, count) if status else piece + 1
    parts = count_parts(work, threads)
    bounds[0] = piece = done = 0
    for part in range(1, parts):
        while done * parts < work * part and piece < count:
            if not status or bytes_at(status)[piece] != ASLEEP:
                done += unit * (starts[piece + 1] - starts[piece]) + layout.SLICE_WORK
            piece += 1
        bounds[part] = piece
    bounds[parts] = count
    return parts


@compiled()
def _copy_in(matrix: Any, vector: Any, address: int) -> None:
    order, packed = indices_at(matrix[layout.ORDER]), doubles_at(address)
    if matrix[layout.ORDER]:
        for place in range(vector.size):
            packed[place] = vector[order[place]]
    else:
        for place in range(vector.size):
            packed[place] = vector[place]


@compiled()
def _copy_out(matrix: Any, address: int, vector: Any) -> None:
    order, packed = indices_at(matrix[layout.ORDER]), doubles_at(address)
    if matrix[layout.ORDER]:
        for place in range(vector.size):
            vector[order[place]] = packed[place]
    else:
        for place in range(vector.size):
            vector[place] = packed[place]


@compiled()
def _take_in(matrix: Any, status: Any, vector: Any, address: int, floor: Any) -> float:
    """Make a vector the source, and mark the slices that hold mass. Return the mass dropped.

    A sleeping slice is zero in both source and target, also between calls, so it needs no writing.
    """
    source, whole, dropped = doubles_at(address), vector.size // LANES, splat(0.0)
    # The last slice may be cut short, and an earlier call may have left anything in it.
    store(source, LANES * (matrix[layout.SLICES] - 1), splat(0.0))
    if matrix[layout.ORDER]:
        _copy_in(matrix, vector, address)
        whole = 0
    else:
        for place in range(whole * LANES, vector.size):
            source[place] = vector[place]
    for piece in range(matrix[layout.SLICES]):
        given = load(pointer(vector) if piece < whole else source, piece * LANES)
        kept, dropped = flush(given, floor), add_flushed(dropped, given, floor)
        if any_lane(kept) or status[piece] != ASLEEP or piece >= whole:
            store(source, piece * LANES, kept)
            status[piece] = REACHED
    return add_lanes(dropped)


@compiled()
def _wake(matrix: Any, address: int, source: Any, target: Any, count: int) -> None:
    """Put the slices that the mass has left to sleep, and wake those next to it."""
    slices, status, filled = matrix[layout.SLICES], bytes_at(address), 0
    piece = next_awake(address, np.int64(0), slices)
    while piece < slices:
        if any_lane(load(source, piece * LANES)):
            status[piece] = REACHED
            filled += 1
        else:
            status[piece] = ASLEEP
            store(target, piece * LANES, splat(0.0))
        piece = next_awake(address, piece + 1, slices)
    # Following the links costs about half a product, which the sleeping slices must repay.
    if filled >= 2 * count * (slices - filled):
        for piece in range(slices):
            status[piece] = REACHED
        return
    for long_row in range(matrix[layout.LONG_ROW_COUNT]):
        status[indices_at(matrix[layout.LONG_ROWS])[long_row] // LANES] = REACHED
    piece = next_awake(address, np.int64(0), slices)
    while piece < slices:
        if status[piece] == REACHED:
            reach(matrix, status, piece)
        piece = next_awake(address, piece + 1, slices)


@compiled(
    "f8(i8[::1], i8, i8[::1], f8[::1], f8[::1], i8, i8, i8, i8, f8, f8[::1], f8[::1], f8[::1])"
)
def step(
    queue: Any,
    threads: int,
    descriptor: Any,
    scratch: Any,
    vector: Any,
    first: int,
    stop: int,
    count: int,
    flush_interval: int,
    floor: float,
    result: Any,
    weights: Any,
    total: Any,
) -> float:
    """Make products `first` to `stop` of `count`, visiting only the slices near mass.

    The first call takes the `vector` into `scratch`, and the last gives the `result`. If there are
    `weights`, product i times ``weights[i]`` is added to `total` on the way. Entries below
    `floor` are dropped, and the sum of their magnitudes is returned.
    """
    address, matrix = np.int64(queue.ctypes.data), words_at(np.int64(descriptor.ctypes.data))
    job, numbers = words_at(address), doubles_at(address)
    slices, long_rows = matrix[layout.SLICES], matrix[layout.LONG_ROW_COUNT]
    bounds, long_row_bounds = address + 8 * MAIN_BOUNDS, address + 8 * LONG_ROW_BOUNDS
    status = np.int64(scratch.ctypes.data)
    source = status + 8 * LANES * (slices // 64 + 2)
    target = source + 8 * LANES * (slices + 1)
    sums = target + 8 * LANES * (slices + 1) if total.size else 0
    if first % 2:
        source, target = target, source
    dropped = 0.0
    if first == 0:
        first_floor = splat(floor if flush_interval == 1 and count else 0.0)
        dropped = _take_in(matrix, bytes_at(status), vector, source, first_floor)
        _copy_in(matrix, total, sums)

    job[MATRIX], job[EXTRA], job[SLICES] = descriptor.ctypes.data, sums, status
    starts, long_row_starts = (
        words_at(matrix[layout.STARTS]),
        words_at(matrix[layout.LONG_ROW_STARTS]),
    )
    long_row_parts = _divide(
        long_row_starts, long_rows, np.int64(0), np.int64(1), threads, words_at(long_row_bounds)
    )
    parts, unit = 1, 1 if matrix[layout.ORDER] else layout.BLOCK_WORK
    # Where entries are seldom flushed, slices seldom empty.
    waking = _PRODUCTS_PER_WAKING * (1 if flush_interval == 1 else 4)
    for done in range(first, stop):
        if done % waking == 0:
            _wake(matrix, status, doubles_at(source), doubles_at(target), count - done)
        if (done - first) % _PRODUCTS_PER_DIVISION == 0:
            parts = _divide(starts, slices, status, unit, threads, words_at(bounds))
        flushes = (done + 1) % flush_interval == 0 or done + 1 == count
        job[SOURCE], job[TARGET] = source, target
        numbers[FLOOR] = floor if flushes else 0.0
        numbers[WEIGHT] = weights[done] if weights.size else 0.0
        share(address, np.int64(MULTIPLY_SLICES), bounds, parts, threads)
        if long_rows:
            share(address, np.int64(MULTIPLY_LONG_ROWS), long_row_bounds, long_row_parts, threads)
        source, target = target, source
    if stop == count:
        _copy_out(matrix, source, result)
        _copy_out(matrix, sums, total)
    for part in range(threads * MOST_PARTS_EACH):
        dropped += numbers[DROPPED + SPACING * part]
        numbers[DROPPED + SPACING * part] = 0.0
    return dropped
