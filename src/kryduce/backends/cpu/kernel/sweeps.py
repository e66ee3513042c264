"""The passes of Gram-Schmidt over a basis. Each visits a part of the slices in use.

A row begins with the few columns past the last whole slice. Then come the slices in the order in
which they came into use, as many as were in use when it was made: later rows are no narrower.
"""

from typing import Any

from kryduce.backends.cpu.kernel.compile import compiled
from kryduce.backends.cpu.kernel.intrinsics import (
    LANES,
    add_lanes,
    doubles_at,
    load,
    magnitude,
    multiply_add,
    splat,
    store,
    words_at,
)
from kryduce.backends.cpu.kernel.work_queue import (
    COUNT,
    EXTRA,
    INNER,
    MATRIX,
    SLICES,
    SOURCE,
    STORE,
    TARGET,
    TASK,
    WIDTHS,
)

# The slices of the vector that stay in cache while all rows pass by.
_BLOCK = 4096 // LANES


@compiled()
def _row(job: Any, row: int) -> Any:
    return doubles_at(words_at(job[MATRIX])[row] + 8 * LANES)


@compiled()
def _group(job: Any, lead: int, first: int, stop: int) -> tuple[int, int, int]:
    """Return how many rows of a group of four there are from `lead` on, and where only they lie."""
    widths = words_at(job[WIDTHS])
    members = min(4 - lead % 4, job[COUNT] - lead)
    return members, max(first, widths[lead - 1] if lead % 4 else 0), min(stop, widths[lead])


@compiled()
def _four_rows(job: Any, lead: int, members: int) -> tuple[Any, Any, Any, Any]:
    """Return rows to stream together. The last member stands in for any that are missing."""
    last = lead + members - 1
    a, b = _row(job, lead), _row(job, min(lead + 1, last))
    return a, b, _row(job, min(lead + 2, last)), _row(job, last)


@compiled()
def inner(job: Any, first: int, stop: int, part: int) -> None:
    """Add this part's share of the rows' inner products with two vectors to its own table."""
    count, columns = job[COUNT], words_at(job[SLICES])
    left, right = doubles_at(job[SOURCE]), doubles_at(job[EXTRA])
    sums = doubles_at(job[TARGET] + 16 * count * part)
    for block in range(first, stop, _BLOCK):
        for row in range(count):
            members, low, high = _group(job, row, block, min(block + _BLOCK, stop))
            if low >= high:
                continue
            a, b, c, d = _four_rows(job, row, members)
            ax = bx = cx = dx = ay = by = cy = dy = splat(0.0)
            for index in range(low, high):
                x, y, at = load(left, columns[index]), load(right, columns[index]), index * LANES
                ax, ay = multiply_add(load(a, at), x, ax), multiply_add(load(a, at), y, ay)
                bx, by = multiply_add(load(b, at), x, bx), multiply_add(load(b, at), y, by)
                cx, cy = multiply_add(load(c, at), x, cx), multiply_add(load(c, at), y, cy)
                dx, dy = multiply_add(load(d, at), x, dx), multiply_add(load(d, at), y, dy)
            with_x = add_lanes(ax), add_lanes(bx), add_lanes(cx), add_lanes(dx)
            with_y = add_lanes(ay), add_lanes(by), add_lanes(cy), add_lanes(dy)
            for member in range(members):
                sums[row + member] += with_x[member]
                sums[count + row + member] += with_y[member]


@compiled()
def subtract(job: Any, first: int, stop: int, part: int) -> None:
    """Subtract a combination of the rows, and report this part's share of the squared norm left.

    The last rows come first, since their shares are largest.
    """
    columns, left = words_at(job[SLICES]), splat(0.0)
    shares, vector = doubles_at(job[SOURCE]), doubles_at(job[EXTRA])
    for block in range(first, stop, _BLOCK):
        for row in range(job[COUNT] - 1, -1, -1):
            members, low, high = _group(job, row, block, min(block + _BLOCK, stop))
            if low >= high:
                continue
            a, b, c, d = _four_rows(job, row, members)
            sa, sb = splat(shares[row]), splat(shares[row + 1] if members > 1 else 0.0)
            sc = splat(shares[row + 2] if members > 2 else 0.0)
            sd = splat(shares[row + 3] if members > 3 else 0.0)
            for index in range(low, high):
                at, column = index * LANES, columns[index]
                early = multiply_add(sb, load(b, at), sa * load(a, at))
                late = multiply_add(sd, load(d, at), sc * load(c, at))
                store(vector, column, load(vector, column) - (early + late))
        for index in range(block, min(block + _BLOCK, stop)):
            left = multiply_add(load(vector, columns[index]), load(vector, columns[index]), left)
    doubles_at(job[TARGET])[part] = add_lanes(left)


@compiled()
def copy(job: Any, scale: float, first: int, stop: int, part: int) -> None:
    """Scale a vector into the last row and any copy, and report this part's share of its 1-norm."""
    row, columns = _row(job, job[COUNT] - 1), words_at(job[SLICES])
    vector, norm = doubles_at(job[SOURCE]), splat(0.0)
    for index in range(first, stop):
        values = load(vector, columns[index]) * splat(scale)
        store(row, index * LANES, values)
        if job[EXTRA]:
            store(doubles_at(job[EXTRA]), columns[index], values)
        norm = norm + magnitude(values)
    doubles_at(job[TARGET])[part] = add_lanes(norm)


@compiled()
def finish(job: Any, scale: float, parts: int, length: int) -> None:
    """Do the columns past the last whole slice, and add the parts' sums into the first part's."""
    rows, count, rest = words_at(job[MATRIX]), job[COUNT], length - length % LANES
    x, y, out = doubles_at(job[SOURCE]), doubles_at(job[EXTRA]), doubles_at(job[TARGET])
    for column in range(rest, length):
        if job[TASK] == STORE:
            doubles_at(rows[count - 1])[column - rest] = entry = x[column] * scale
            out[0] += abs(entry)
            if job[EXTRA]:
                y[column] = entry
        elif job[TASK] == INNER:
            for row in range(count):
                out[row] += doubles_at(rows[row])[column - rest] * x[column]
                out[count + row] += doubles_at(rows[row])[column - rest] * y[column]
        else:
            for row in range(count):
                y[column] -= doubles_at(rows[row])[column - rest] * x[row]
            out[0] += y[column] * y[column]
    sums = 2 * count if job[TASK] == INNER else 1
    for part in range(1, parts):
        for place in range(sums):
            out[place] += out[part * sums + place]
