"""The loops that threads share. Each does one part of a job described on a board of words."""

from typing import Any

from kryduce.backends.kernel.compile import compiled
from kryduce.backends.kernel.intrinsics import (
    LANES,
    add_lanes,
    doubles_at,
    flush,
    gather,
    indices_at,
    load,
    splat,
    store,
    words_at,
)
from kryduce.backends.kernel.layout import COLUMNS, DIAGONAL, HUBS, SLICES, STARTS, VALUES

# The words of a job. FIRST and STOP bound its slices, hubs or columns; the rest are addresses,
# except COUNT. FLOOR and WEIGHT hold doubles.
(TASK, PARTS, FIRST, STOP, MATRIX, SOURCE, TARGET, EXTRA, FLOOR, WEIGHT, COUNT) = range(11)
(MULTIPLY_SLICES, MULTIPLY_HUBS, INNER, SUBTRACT) = range(4)

ROW_GROUP = 4
"""Basis rows are streamed this many at a time. Tables of rows are padded to a multiple of it."""

_COLUMN_BLOCK = 4096
_HUB_RUN = 16 * LANES
_FREE_ORDER = {"reassoc", "contract"}


@compiled()
def work_before(starts: Any, piece: int) -> int:
    """Measure the work in the slices or hubs before `piece`."""
    return starts[piece] + 2 * LANES * piece


@compiled()
def _boundary(starts: Any, first: int, stop: int, part: int, parts: int) -> int:
    """Find where a part begins, so that all parts have the same work."""
    if part == 0 or part == parts:
        return first if part == 0 else stop
    before = work_before(starts, first)
    goal = before + (work_before(starts, stop) - before) * part // parts
    while first < stop:
        middle = (first + stop) // 2
        if work_before(starts, middle) < goal:
            first = middle + 1
        else:
            stop = middle
    return first


@compiled()
def _multiply_slices(job: Any, numbers: Any, first: int, stop: int) -> None:
    matrix = words_at(job[MATRIX])
    values, columns = doubles_at(matrix[VALUES]), indices_at(matrix[COLUMNS])
    starts, diagonal = words_at(matrix[STARTS]), doubles_at(matrix[DIAGONAL])
    source, target = doubles_at(job[SOURCE]), doubles_at(job[TARGET])
    accumulates, total = job[EXTRA] != 0, doubles_at(job[EXTRA])
    floor, weight = splat(numbers[FLOOR]), splat(numbers[WEIGHT])
    entry = starts[first]
    for piece in range(first, stop):
        row, end = piece * LANES, starts[piece + 1]
        inflow = splat(0.0)
        while entry < end:
            inflow = inflow + load(values, entry) * gather(source, columns, entry)
            entry += LANES
        result = flush(inflow + load(diagonal, row) * load(source, row), floor)
        store(target, row, result)
        if accumulates:
            store(total, row, load(total, row) + weight * result)


@compiled()
def _multiply_hubs(job: Any, numbers: Any, first: int, stop: int) -> None:
    """Add the hubs' inflows to what the slices left there, with compensation between runs."""
    matrix = words_at(job[MATRIX])
    values, columns = doubles_at(matrix[VALUES]), indices_at(matrix[COLUMNS])
    starts, hubs = words_at(matrix[STARTS]), indices_at(matrix[HUBS])
    source, target = doubles_at(job[SOURCE]), doubles_at(job[TARGET])
    for piece in range(first, stop):
        entry, end = starts[piece], starts[piece + 1]
        inflow, lost = splat(0.0), splat(0.0)
        while entry < end:
            run, run_end = splat(0.0), min(entry + _HUB_RUN, end)
            while entry < run_end:
                run = run + load(values, entry) * gather(source, columns, entry)
                entry += LANES
            run = run - lost
            raised = inflow + run
            inflow, lost = raised, (raised - inflow) - run
        amount, row = add_lanes(inflow), hubs[piece - matrix[SLICES]]
        if abs(amount) >= numbers[FLOOR]:
            target[row] += amount
            if job[EXTRA] != 0:
                doubles_at(job[EXTRA])[row] += numbers[WEIGHT] * amount


@compiled(fastmath=_FREE_ORDER)
def _inner(job: Any, first: int, stop: int, part: int) -> None:
    """Add this part's share of the rows' inner products with two vectors to its own table."""
    rows, count = words_at(job[MATRIX]), job[COUNT]
    x, y = doubles_at(job[SOURCE]), doubles_at(job[EXTRA])
    sums = doubles_at(job[TARGET] + 16 * count * part)
    for left in range(first, stop, _COLUMN_BLOCK):
        for row in range(0, count, ROW_GROUP):
            a, b = doubles_at(rows[row]), doubles_at(rows[row + 1])
            c, d = doubles_at(rows[row + 2]), doubles_at(rows[row + 3])
            ax = bx = cx = dx = ay = by = cy = dy = 0.0
            for i in range(left, min(left + _COLUMN_BLOCK, stop)):
                ax, bx, cx, dx = (
                    ax + a[i] * x[i],
                    bx + b[i] * x[i],
                    cx + c[i] * x[i],
                    dx + d[i] * x[i],
                )
                ay, by, cy, dy = (
                    ay + a[i] * y[i],
                    by + b[i] * y[i],
                    cy + c[i] * y[i],
                    dy + d[i] * y[i],
                )
            with_x, with_y = (ax, bx, cx, dx), (ay, by, cy, dy)
            for member in range(ROW_GROUP):
                sums[row + member] += with_x[member]
                sums[count + row + member] += with_y[member]


@compiled(fastmath={"contract"})
def _subtract(job: Any, first: int, stop: int) -> None:
    """Subtract a combination of the rows, beginning with the last, whose shares are largest."""
    rows, shares, x = words_at(job[MATRIX]), doubles_at(job[SOURCE]), doubles_at(job[TARGET])
    for left in range(first, stop, _COLUMN_BLOCK):
        for row in range(job[COUNT] - ROW_GROUP, -1, -ROW_GROUP):
            a, b = doubles_at(rows[row]), doubles_at(rows[row + 1])
            c, d = doubles_at(rows[row + 2]), doubles_at(rows[row + 3])
            sa, sb, sc, sd = shares[row], shares[row + 1], shares[row + 2], shares[row + 3]
            for i in range(left, min(left + _COLUMN_BLOCK, stop)):
                x[i] -= (sa * a[i] + sb * b[i]) + (sc * c[i] + sd * d[i])


@compiled()
def run_part(board: int, part: int) -> None:
    """Do one part of the job on the board at this address."""
    job, numbers = words_at(board), doubles_at(board)
    first, stop, parts = job[FIRST], job[STOP], job[PARTS]
    if job[TASK] <= MULTIPLY_HUBS:
        starts = words_at(words_at(job[MATRIX])[STARTS])
        begin = _boundary(starts, first, stop, part, parts)
        end = _boundary(starts, first, stop, part + 1, parts)
        if job[TASK] == MULTIPLY_SLICES:
            _multiply_slices(job, numbers, begin, end)
        else:
            _multiply_hubs(job, numbers, begin, end)
        return
    begin = first + (stop - first) * part // parts
    end = first + (stop - first) * (part + 1) // parts
    if job[TASK] == INNER:
        _inner(job, begin, end, part)
    else:
        _subtract(job, begin, end)
