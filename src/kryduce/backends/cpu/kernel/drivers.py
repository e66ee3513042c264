"""Many products in one compiled call, which posts each on the work queue and sees it through."""

from typing import Any

import numpy as np

from kryduce.backends.cpu.kernel import layout
from kryduce.backends.cpu.kernel.compile import compiled
from kryduce.backends.cpu.kernel.gathers import WINDOW
from kryduce.backends.cpu.kernel.intrinsics import (
    LANES,
    add_flushed,
    add_lanes,
    any_lane,
    bytes_at,
    doubles_at,
    flush,
    gather,
    indices_at,
    load,
    pointer,
    splat,
    store,
    words_at,
)
from kryduce.backends.cpu.kernel.products import (
    ALL_AWAKE,
    ALL_REACHED,
    ASLEEP,
    GROUP,
    REACHED,
    next_slice,
    reach,
)
from kryduce.backends.cpu.kernel.thread_pool import count_parts, share
from kryduce.backends.cpu.kernel.work_queue import (
    DROPPED,
    EXTRA,
    FLOOR,
    FLUSHED,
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
from kryduce.backends.stepper import FLUSH_INTERVAL

# Now and then the slices that the mass has left go back to sleep, and the work is shared out anew.
_PRODUCTS_PER_WAKING, _PRODUCTS_PER_DIVISION = 64, 32
_PARTS_EACH = 4


def scratch_size(slices: int, vectors: int) -> int:
    """Count the doubles that `step` needs: the slices' status, and vectors with zeros around."""
    return (slices // 64 + 2) * LANES + vectors * (slices + 1) * LANES


@compiled()
def _work(matrix: Any, status: int, item: int) -> int:
    """Return the work of a group's active slices; or with no `status`, of a long row."""
    if not status:
        starts = words_at(matrix[layout.LONG_ROW_STARTS])
        return starts[item + 1] - starts[item] + layout.SLICE_WORK
    starts, unit = words_at(matrix[layout.STARTS]), 1 if matrix[layout.ORDER] else layout.BLOCK_WORK
    work, marks = 0, words_at(status)[item]
    while marks:
        piece, marks = next_slice(item, marks)
        work += unit * (starts[piece + 1] - starts[piece]) + layout.SLICE_WORK
    return work


@compiled()
def _divide(matrix: Any, count: int, status: int, threads: int, bounds: Any) -> int:
    """Cut the groups of slices, or the long rows, into parts of equal work. Return how many."""
    work = 0
    for item in range(count if threads > 1 else 0):
        work += _work(matrix, status, item)
    parts = min(count_parts(work, threads), _PARTS_EACH * threads)
    each, bounds[0] = -(-parts // threads), 0
    item = done = 0
    for part in range(1, parts):
        # A thread's parts halve in size, since only its last are likely to be taken from it.
        before = (part // each + 1 - 0.5 ** (part % each)) * each / parts
        while done < work * before:
            done, item = done + _work(matrix, status, item), item + 1
        bounds[part] = item
    bounds[parts] = count
    return parts


@compiled()
def _packed_slice(matrix: Any, vector: Any, piece: int, room: Any) -> Any:
    """Return a slice of a vector, in the matrix's order. A short one is padded in `room`."""
    order, row = indices_at(matrix[layout.ORDER]), piece * LANES
    if row + LANES <= vector.size:
        values = pointer(vector)
        return gather(values, order, row) if matrix[layout.ORDER] else load(values, row)
    store(room, row, splat(0.0))
    for place in range(row, vector.size):
        room[place] = vector[order[place] if matrix[layout.ORDER] else place]
    return load(room, row)


@compiled()
def _sleeps(status: int, window: int) -> bool:
    """Whether all the slices of a window sleep."""
    groups, marks = WINDOW // (LANES * GROUP), 0
    for group in range(groups):
        marks |= words_at(status)[window * groups + group]
    return not marks


@compiled()
def _is_zero(vector: Any, window: int) -> bool:
    bits, found = words_at(np.int64(vector.ctypes.data)), 0
    for place in range(window * WINDOW, min((window + 1) * WINDOW, vector.size)):
        found |= bits[place]
    return not found


@compiled()
def _take_in(matrix: Any, address: int, vector: Any, source: Any, floor: Any) -> float:
    """Make a vector the source, and mark the slices that hold mass. Return the mass dropped.

    A sleeping slice is zero in both source and target, also between calls, so it needs no writing.
    """
    slices, status, dropped = matrix[layout.SLICES], bytes_at(address), splat(0.0)
    for window in range(-(-vector.size // WINDOW)):
        if _sleeps(address, window) and _is_zero(vector, window):
            continue
        for piece in range(window * WINDOW // LANES, min((window + 1) * WINDOW // LANES, slices)):
            given = _packed_slice(matrix, vector, piece, source)
            kept, dropped = flush(given, floor), add_flushed(dropped, given, floor)
            store(source, piece * LANES, kept)
            if any_lane(kept):
                status[piece] = REACHED
    return add_lanes(dropped)


@compiled()
def _give_out(matrix: Any, status: int, packed: Any, vector: Any) -> None:
    """Write a packed vector in the states' own order. With a `status`, sleeping slices are zero."""
    order, values = indices_at(matrix[layout.ORDER]), pointer(vector)
    for window in range(-(-vector.size // WINDOW)):
        places = range(window * WINDOW, min((window + 1) * WINDOW, vector.size))
        if status and _sleeps(status, window):
            for place in places:
                values[place] = 0.0
        elif matrix[layout.ORDER]:
            for place in places:
                values[order[place]] = packed[place]
        else:
            for place in places:
                values[place] = packed[place]


@compiled()
def _wake(matrix: Any, address: int, source: Any, target: Any, count: int) -> None:
    """Put the slices that the mass has left to sleep, and wake those next to it."""
    slices, status, filled = matrix[layout.SLICES], bytes_at(address), 0
    groups, words = -(-slices // GROUP), words_at(address)
    for group in range(groups):
        marks = words[group]
        while marks:
            piece, marks = next_slice(group, marks)
            if any_lane(load(source, piece * LANES)):
                status[piece] = REACHED
                filled += 1
            else:
                status[piece] = ASLEEP
                store(target, piece * LANES, splat(0.0))
    # Following the links costs about half a product, which the sleeping slices must repay.
    if filled >= 2 * count * (slices - filled):
        for piece in range(slices):
            status[piece] = REACHED
        return
    for long_row in range(matrix[layout.LONG_ROW_COUNT]):
        status[indices_at(matrix[layout.LONG_ROWS])[long_row] // LANES] = REACHED
    for group in range(groups):
        marks = words[group] & ALL_REACHED
        while marks:
            piece, marks = next_slice(group, marks)
            reach(matrix, status, piece)


@compiled()
def _vectors(matrix: Any, scratch: Any) -> tuple[Any, Any, Any, Any]:
    """Return the addresses in `scratch` of the status, the source, the target and the sums."""
    slices, status = matrix[layout.SLICES], np.int64(scratch.ctypes.data)
    source, size = status + 8 * LANES * (slices // 64 + 2), 8 * LANES * (slices + 1)
    return status, source, source + size, source + 2 * size


@compiled("i8(i8[::1], f8[::1], f8[::1])")
def count_active(descriptor: Any, scratch: Any, vector: Any) -> int:
    """Count the slices that many products from this vector would begin with."""
    matrix = words_at(np.int64(descriptor.ctypes.data))
    status, source, target, _ = _vectors(matrix, scratch)
    _take_in(matrix, status, vector, doubles_at(source), splat(0.0))
    _wake(matrix, status, doubles_at(source), doubles_at(target), np.int64(_PRODUCTS_PER_DIVISION))
    active = 0
    for piece in range(matrix[layout.SLICES]):
        active += bytes_at(status)[piece] != ASLEEP
    return active


@compiled(
    "f8(i8[::1], i8, i8[::1], f8[::1], f8[::1], i8, i8, i8, b1, f8, f8[::1], f8[::1], f8[::1])"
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
    drops_early: bool,
    floor: float,
    result: Any,
    weights: Any,
    total: Any,
) -> float:
    """Make products `first` to `stop` of `count`, visiting only the slices near mass.

    The first call takes the `vector` into `scratch`, and the last gives the `result`. If there are
    `weights`, product i times ``weights[i]`` is added to `total` on the way. Entries below
    `floor` are dropped now and then, and the sum of their magnitudes is returned. With
    `drops_early`, they are also dropped from the `vector`, and after every product from the slices
    at the front, where that keeps others asleep.
    """
    address, matrix = np.int64(queue.ctypes.data), words_at(np.int64(descriptor.ctypes.data))
    job, numbers = words_at(address), doubles_at(address)
    slices, long_rows = matrix[layout.SLICES], matrix[layout.LONG_ROW_COUNT]
    bounds, long_row_bounds = address + 8 * MAIN_BOUNDS, address + 8 * LONG_ROW_BOUNDS
    status, source, target, sums = _vectors(matrix, scratch)
    sums = sums if total.size else 0
    if first % 2:
        source, target = target, source
    dropped = 0.0
    if first == 0:
        first_floor = splat(floor if drops_early and count else 0.0)
        dropped = _take_in(matrix, status, vector, doubles_at(source), first_floor)
        for piece in range(slices if sums else 0):
            packed = _packed_slice(matrix, total, piece, doubles_at(sums))
            store(doubles_at(sums), piece * LANES, packed)

    job[MATRIX], job[EXTRA], job[SLICES] = descriptor.ctypes.data, sums, status
    long_row_parts = _divide(matrix, long_rows, np.int64(0), threads, words_at(long_row_bounds))
    # Where entries are seldom flushed, slices seldom empty.
    parts, waking = 1, _PRODUCTS_PER_WAKING * (1 if drops_early else 4)
    for done in range(first, stop):
        if done % waking == 0:
            _wake(matrix, status, doubles_at(source), doubles_at(target), count - done)
        if (done - first) % _PRODUCTS_PER_DIVISION == 0:
            parts = _divide(matrix, -(-slices // GROUP), status, threads, words_at(bounds))
        flushes = (done + 1) % FLUSH_INTERVAL == 0 or done + 1 == count
        job[FLUSHED] = ALL_AWAKE | ALL_REACHED if flushes else ALL_AWAKE * drops_early
        job[SOURCE], job[TARGET] = source, target
        numbers[FLOOR] = floor if flushes or drops_early else 0.0
        numbers[WEIGHT] = weights[done] if weights.size else 0.0
        share(address, np.int64(MULTIPLY_SLICES), bounds, parts, threads)
        if long_rows:
            share(address, np.int64(MULTIPLY_LONG_ROWS), long_row_bounds, long_row_parts, threads)
        source, target = target, source
    if stop == count:
        _give_out(matrix, status, doubles_at(source), result)
        _give_out(matrix, np.int64(0), doubles_at(sums), total)
    for part in range(threads * MOST_PARTS_EACH):
        dropped += numbers[DROPPED + SPACING * part]
        numbers[DROPPED + SPACING * part] = 0.0
    return dropped
