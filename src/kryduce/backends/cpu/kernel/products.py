"""The loops of a product with the matrix. Each does one part of a job that threads share."""

from typing import Any

from kryduce.backends.cpu.kernel import layout
from kryduce.backends.cpu.kernel.compile import compiled
from kryduce.backends.cpu.kernel.intrinsics import (
    LANES,
    add_flushed,
    add_lanes,
    any_lane,
    bytes_at,
    doubles_at,
    first_byte,
    flush,
    gather,
    indices_at,
    load,
    splat,
    store,
    words_at,
)
from kryduce.backends.cpu.kernel.work_queue import (
    DROPPED,
    EXTRA,
    FLOOR,
    FLUSHED,
    MATRIX,
    SLICES,
    SOURCE,
    SPACING,
    TARGET,
    WEIGHT,
)
from kryduce.backends.cpu.long_rows import LONGEST_ALIKE, RUN

# The status of a slice, in a byte. It sleeps while it and all its sources hold zeros; the others
# are the active set. It is reached once it has held mass, and so has woken the slices it feeds.
(ASLEEP, AWAKE, REACHED) = range(3)
# A group is the slices whose status fills a word. The masks pick those of one status.
GROUP, ALL_AWAKE, ALL_REACHED = 8, 0x0101010101010101 * AWAKE, 0x0101010101010101 * REACHED


@compiled()
def reach(matrix: Any, status: Any, piece: int) -> None:
    """Mark a slice as reached, and wake those that it feeds.

    Threads do this without a lock. A slice that wakes during a product gets zeros from it, whether
    or not its thread sees that in time.
    """
    following, starts = indices_at(matrix[layout.NEXT]), words_at(matrix[layout.NEXT_STARTS])
    for link in range(starts[piece], starts[piece + 1]):
        if status[following[link]] == ASLEEP:
            status[following[link]] = AWAKE
    status[piece] = REACHED


@compiled()
def next_slice(group: int, marks: int) -> tuple[int, int]:
    """Return the first slice that a group's status word marks, and the word without it."""
    return GROUP * group + first_byte(marks), marks & (marks - 1)


@compiled()
def multiply_slices(job: Any, numbers: Any, first: int, stop: int, part: int) -> None:
    """Write these groups' rows of the product, and add them to the weighted sum if there is one."""
    is_contiguous, accumulates = words_at(job[MATRIX])[layout.ORDER] == 0, job[EXTRA] != 0
    # Constant flags give the commonest cases loops of their own, with fewer tests.
    if accumulates:
        dropped = _multiply_slices(job, numbers, first, stop, is_contiguous, True)
    elif is_contiguous:
        dropped = _multiply_slices(job, numbers, first, stop, True, False)
    else:
        dropped = _multiply_slices(job, numbers, first, stop, False, False)
    numbers[DROPPED + SPACING * part] += dropped


@compiled()
def _block(table: Any, before_source: Any, block: int) -> Any:
    return load(table, block >> 32) * load(before_source, block & 0xFFFFFFFF)


@compiled(inline="always")
def _add_blocks(table: Any, before: Any, blocks: Any, entry: int, end: int) -> Any:
    inflow = splat(0.0)
    # Unrolled by hand: with a branch for each block, speed depends on the code's place.
    while entry + 3 < end:
        for block in range(4):
            inflow = inflow + _block(table, before, blocks[entry + block])
        entry += 4
    if entry + 1 < end:
        inflow = inflow + _block(table, before, blocks[entry])
        inflow = inflow + _block(table, before, blocks[entry + 1])
        entry += 2
    if entry < end:
        inflow = inflow + _block(table, before, blocks[entry])
    return inflow


@compiled(inline="always")
def _multiply_slices(
    job: Any, numbers: Any, first: int, stop: int, is_contiguous: bool, accumulates: bool
) -> float:
    matrix, status, groups = words_at(job[MATRIX]), bytes_at(job[SLICES]), words_at(job[SLICES])
    values, starts = doubles_at(matrix[layout.VALUES]), words_at(matrix[layout.STARTS])
    columns, blocks = indices_at(matrix[layout.COLUMNS]), words_at(matrix[layout.COLUMNS])
    diagonal = doubles_at(matrix[layout.DIAGONAL])
    source, before_source = doubles_at(job[SOURCE]), doubles_at(job[SOURCE] - 8 * LANES)
    target, total = doubles_at(job[TARGET]), doubles_at(job[EXTRA])
    floor, weight, dropped = splat(numbers[FLOOR]), splat(numbers[WEIGHT]), splat(0.0)
    flushed = job[FLUSHED]
    has_shortcut = is_contiguous and not accumulates and not flushed & ALL_REACHED
    for group in range(first, stop):
        marks = groups[group]
        if has_shortcut and marks == ALL_REACHED:
            # Short rows take so few loads that the tests below would be felt.
            for piece in range(GROUP * group, GROUP * group + GROUP):
                row, entry, end = piece * LANES, starts[piece], starts[piece + 1]
                inflow = _add_blocks(values, before_source, blocks, entry, end)
                store(target, row, inflow + load(diagonal, row) * load(source, row))
            continue
        while marks:
            mark = marks & -marks
            piece, marks = next_slice(group, marks)
            row, entry, end = piece * LANES, starts[piece], starts[piece + 1]
            if is_contiguous:
                inflow = _add_blocks(values, before_source, blocks, entry, end)
            else:
                inflow = splat(0.0)
                while entry < end:
                    inflow = inflow + load(values, entry) * gather(source, columns, entry)
                    entry += LANES
            result = inflow + load(diagonal, row) * load(source, row)
            if mark & flushed:
                result, dropped = flush(result, floor), add_flushed(dropped, result, floor)
            store(target, row, result)
            if accumulates:
                store(total, row, load(total, row) + weight * result)
            if mark & ALL_AWAKE and any_lane(result):
                reach(matrix, status, piece)
    return add_lanes(dropped)


@compiled()
def multiply_long_rows(job: Any, numbers: Any, first: int, stop: int, part: int) -> None:
    """Write the long rows, which the slices left zero. The longest get compensated sums."""
    matrix = words_at(job[MATRIX])
    values, columns = (
        doubles_at(matrix[layout.LONG_ROW_VALUES]),
        indices_at(matrix[layout.LONG_ROW_COLUMNS]),
    )
    starts, long_rows = (
        words_at(matrix[layout.LONG_ROW_STARTS]),
        indices_at(matrix[layout.LONG_ROWS]),
    )
    source, target = doubles_at(job[SOURCE]), doubles_at(job[TARGET])
    for long_row in range(first, stop):
        entry, end = starts[long_row], starts[long_row + 1]
        inflow, lost, compensates = splat(0.0), splat(0.0), end - entry > LONGEST_ALIKE
        while entry < end:
            block, run_end = splat(0.0), min(entry + RUN, end)
            while entry < run_end:
                block = block + load(values, entry) * gather(source, columns, entry)
                entry += LANES
            block = block - lost
            raised = inflow + block
            inflow, lost = raised, (raised - inflow) - block if compensates else lost
        row, loop = long_rows[long_row], doubles_at(matrix[layout.LONG_ROW_LOOPS])[long_row]
        amount = add_lanes(inflow) + loop * source[row]
        if abs(amount) < numbers[FLOOR]:
            numbers[DROPPED + SPACING * part] += abs(amount)
        else:
            target[row] = amount
            if job[EXTRA] != 0:
                doubles_at(job[EXTRA])[row] += numbers[WEIGHT] * amount
