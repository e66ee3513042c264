"""The loops of a product with the matrix. Each does one part of a job that threads share."""

from typing import Any

from kryduce.backends.cpu.kernel import layout
from kryduce.backends.cpu.kernel.board import EXTRA, FLOOR, MATRIX, SLICES, SOURCE, TARGET, WEIGHT
from kryduce.backends.cpu.kernel.compile import compiled
from kryduce.backends.cpu.kernel.intrinsics import (
    LANES,
    add_lanes,
    any_lane,
    bytes_at,
    doubles_at,
    flush,
    gather,
    indices_at,
    load,
    splat,
    store,
    words_at,
)

# The status of a slice, in a byte. It sleeps while it and all its sources hold zeros, and is
# reached once it has held mass, and so has woken the slices that it feeds.
(ASLEEP, AWAKE, REACHED) = range(3)

_HUB_RUN = 16 * LANES


@compiled()
def reach(matrix: Any, status: Any, piece: int) -> None:
    """Mark a slice as reached, and wake those that it feeds.

    Threads do this without a lock. A slice that wakes during a product gets zeros from it, whether
    or not its thread sees that in time; and one set back to awake is reached again.
    """
    following, starts = indices_at(matrix[layout.NEXT]), words_at(matrix[layout.NEXT_STARTS])
    for link in range(starts[piece], starts[piece + 1]):
        if status[following[link]] == ASLEEP:
            status[following[link]] = AWAKE
    status[piece] = REACHED


@compiled()
def next_awake(address: int, piece: int, stop: int) -> int:
    """Return the first slice from `piece` on that is not asleep, or a number from `stop` on."""
    status, eights = bytes_at(address), words_at(address)
    while piece < stop and status[piece] == ASLEEP:
        piece = piece + 1 if eights[piece >> 3] else (piece | 7) + 1
    return piece


@compiled()
def _run(table: Any, before_source: Any, run: int) -> Any:
    return load(table, run >> 32) * load(before_source, run & 0xFFFFFFFF)


@compiled()
def multiply_slices(job: Any, numbers: Any, first: int, stop: int) -> None:
    """Write the slices' rows of the product, and add them to the weighted sum if there is one."""
    has_runs, accumulates = words_at(job[MATRIX])[layout.ORDER] == 0, job[EXTRA] != 0
    # Constant flags give the commonest case a loop of its own, with fewer tests.
    if has_runs and not accumulates:
        _multiply_slices(job, numbers, first, stop, True, False)
    else:
        _multiply_slices(job, numbers, first, stop, has_runs, accumulates)


@compiled(inline="always")
def _multiply_slices(
    job: Any, numbers: Any, first: int, stop: int, has_runs: bool, accumulates: bool
) -> None:
    matrix, status, status_address = words_at(job[MATRIX]), bytes_at(job[SLICES]), job[SLICES]
    values, starts = doubles_at(matrix[layout.VALUES]), words_at(matrix[layout.STARTS])
    columns, runs = indices_at(matrix[layout.COLUMNS]), words_at(matrix[layout.COLUMNS])
    diagonal = doubles_at(matrix[layout.DIAGONAL])
    source, before_source = doubles_at(job[SOURCE]), doubles_at(job[SOURCE] - 8 * LANES)
    target, total = doubles_at(job[TARGET]), doubles_at(job[EXTRA])
    floor, weight = splat(numbers[FLOOR]), splat(numbers[WEIGHT])
    piece = first
    while piece < stop:
        state = status[piece]
        if state == ASLEEP:
            piece = next_awake(status_address, piece, stop)
            continue
        row, entry, end = piece * LANES, starts[piece], starts[piece + 1]
        inflow = splat(0.0)
        if has_runs:
            # Unrolled by hand: with a branch for every run, speed depends on where the code lands.
            while entry + 3 < end:
                for run in range(4):
                    inflow = inflow + _run(values, before_source, runs[entry + run])
                entry += 4
            if entry + 1 < end:
                inflow = inflow + _run(values, before_source, runs[entry])
                inflow = inflow + _run(values, before_source, runs[entry + 1])
                entry += 2
            if entry < end:
                inflow = inflow + _run(values, before_source, runs[entry])
        else:
            while entry < end:
                inflow = inflow + load(values, entry) * gather(source, columns, entry)
                entry += LANES
        result = flush(inflow + load(diagonal, row) * load(source, row), floor)
        store(target, row, result)
        if accumulates:
            store(total, row, load(total, row) + weight * result)
        if state == AWAKE and any_lane(result):
            reach(matrix, status, piece)
        piece += 1


@compiled()
def multiply_hubs(job: Any, numbers: Any, first: int, stop: int) -> None:
    """Add the hubs' inflows to what the slices left there, with compensation between runs."""
    matrix = words_at(job[MATRIX])
    values, columns = doubles_at(matrix[layout.HUB_VALUES]), indices_at(matrix[layout.HUB_COLUMNS])
    starts, hubs = words_at(matrix[layout.HUB_STARTS]), indices_at(matrix[layout.HUBS])
    source, target = doubles_at(job[SOURCE]), doubles_at(job[TARGET])
    for hub in range(first, stop):
        entry, end = starts[hub], starts[hub + 1]
        inflow, lost = splat(0.0), splat(0.0)
        while entry < end:
            run, run_end = splat(0.0), min(entry + _HUB_RUN, end)
            while entry < run_end:
                run = run + load(values, entry) * gather(source, columns, entry)
                entry += LANES
            run = run - lost
            raised = inflow + run
            inflow, lost = raised, (raised - inflow) - run
        amount, row = add_lanes(inflow), hubs[hub]
        if abs(amount) >= numbers[FLOOR]:
            target[row] += amount
            if job[EXTRA] != 0:
                doubles_at(job[EXTRA])[row] += numbers[WEIGHT] * amount
