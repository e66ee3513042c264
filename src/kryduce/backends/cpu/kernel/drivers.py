"""Many products in one compiled call, which posts each on the board and sees it through."""

from typing import Any

import numpy as np

from kryduce.backends.cpu.kernel import layout
from kryduce.backends.cpu.kernel.board import (
    EXTRA,
    FLOOR,
    HUB_BOUNDS,
    MAIN_BOUNDS,
    MATRIX,
    MULTIPLY_HUBS,
    MULTIPLY_SLICES,
    SLICES,
    SOURCE,
    TARGET,
    WEIGHT,
)
from kryduce.backends.cpu.kernel.compile import compiled
from kryduce.backends.cpu.kernel.intrinsics import (
    LANES,
    any_lane,
    bytes_at,
    doubles_at,
    indices_at,
    load,
    splat,
    store,
    words_at,
)
from kryduce.backends.cpu.kernel.products import ASLEEP, REACHED, next_awake, reach
from kryduce.backends.cpu.kernel.team import count_parts, share

# Now and then the slices that the mass has left go back to sleep, and the work is shared out anew.
_PRODUCTS_PER_WAKING, _PRODUCTS_PER_DIVISION = 256, 32


def scratch_size(slices: int, vectors: int) -> int:
    """Count the doubles that `step` needs: the slices' status, and vectors with zeros around."""
    return (slices // 64 + 2) * LANES + vectors * (slices + 1) * LANES


@compiled()
def _divide(starts: Any, count: int, status: int, unit: int, threads: int, bounds: Any) -> int:
    """Cut the waking slices, or hubs, into parts of equal work. Return how many parts."""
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
def _wake(matrix: Any, status: Any, source: Any, target: Any, count: int) -> None:
    """Give each slice its status for `count` products, and clear the target where it sleeps."""
    slices, filled = matrix[layout.SLICES], 0
    for piece in range(slices):
        status[piece] = ASLEEP
        filled += any_lane(load(source, piece * LANES))
    # Following the links costs about half a product, which the sleeping slices must repay.
    if filled >= 2 * count * (slices - filled):
        for piece in range(slices):
            status[piece] = REACHED
        return
    for hub in range(matrix[layout.HUB_COUNT]):
        piece = indices_at(matrix[layout.HUBS])[hub] // LANES
        if status[piece] != REACHED:
            reach(matrix, status, piece)
    for piece in range(slices):
        if any_lane(load(source, piece * LANES)):
            reach(matrix, status, piece)
        else:
            store(target, piece * LANES, splat(0.0))


@compiled(
    "void(i8[::1], i8, i8[::1], f8[::1], f8[::1], i8, i8, i8, i8, f8, f8[::1], f8[::1], f8[::1])"
)
def step(
    board: Any,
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
) -> None:
    """Make products `first` to `stop` of `count`, visiting only the slices near mass.

    The first call takes the `vector` into `scratch`, and the last gives the `result`. If there are
    `weights`, product i times ``weights[i]`` is added to `total` on the way.
    """
    address, matrix = np.int64(board.ctypes.data), words_at(np.int64(descriptor.ctypes.data))
    job, numbers = words_at(address), doubles_at(address)
    slices, hubs = matrix[layout.SLICES], matrix[layout.HUB_COUNT]
    bounds, hub_bounds = address + 8 * MAIN_BOUNDS, address + 8 * HUB_BOUNDS
    status = np.int64(scratch.ctypes.data)
    source = status + 8 * LANES * (slices // 64 + 2)
    target = source + 8 * LANES * (slices + 1)
    sums = target + 8 * LANES * (slices + 1) if total.size else 0
    if first % 2:
        source, target = target, source
    if first == 0:
        # An earlier call may have left anything, even NaN, in the lanes past the last state.
        store(doubles_at(source), LANES * (slices - 1), splat(0.0))
        _copy_in(matrix, vector, source)
        _copy_in(matrix, total, sums)

    job[MATRIX], job[EXTRA], job[SLICES] = descriptor.ctypes.data, sums, status
    starts, hub_starts = words_at(matrix[layout.STARTS]), words_at(matrix[layout.HUB_STARTS])
    hub_parts = _divide(hub_starts, hubs, np.int64(0), np.int64(1), threads, words_at(hub_bounds))
    parts, unit = 1, 1 if matrix[layout.ORDER] else layout.RUN_WORK
    for done in range(first, stop):
        if done % _PRODUCTS_PER_WAKING == 0:
            _wake(matrix, bytes_at(status), doubles_at(source), doubles_at(target), count - done)
        if (done - first) % _PRODUCTS_PER_DIVISION == 0:
            parts = _divide(starts, slices, status, unit, threads, words_at(bounds))
        flushes = (done + 1) % flush_interval == 0 or done + 1 == count
        job[SOURCE], job[TARGET] = source, target
        numbers[FLOOR] = floor if flushes else 0.0
        numbers[WEIGHT] = weights[done] if weights.size else 0.0
        share(address, np.int64(MULTIPLY_SLICES), bounds, parts, threads)
        if hubs:
            share(address, np.int64(MULTIPLY_HUBS), hub_bounds, hub_parts, threads)
        source, target = target, source
    if stop == count:
        _copy_out(matrix, source, result)
        _copy_out(matrix, sums, total)
