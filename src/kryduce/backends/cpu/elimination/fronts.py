"""Elimination without subtraction in dense fronts, and the solves with its factors.

Pivot k leaves `lower`, the rates into it from the later states, and `upper`, the probabilities of
moving from it to them. Both follow the order of its front's members.
"""

import numpy as np

from kryduce.backends.cpu.kernel.compile import compiled

PANEL = 48
"""The pivots whose updates are applied together, as one matrix product."""

_STRIP = 96
_SMALL_PRODUCT = 3000
_LEAST_PIVOT = 2.0**-1022
_CSR = "Tuple((u4[::1], u4[::1], f8[::1]))"
_FRONTS = "Tuple((i8[::1], i8[::1], i8[::1], u4[::1]))"
_FACTORS = "UniTuple(f8[::1], 3)"


@compiled(forceinline=True)
def _add_multiple(
    target: np.ndarray, to: int, source: np.ndarray, at: int, count: int, by: float
) -> None:
    for offset in range(np.uint64(count)):
        target[np.uint64(to) + offset] += by * source[np.uint64(at) + offset]


@compiled()
def _compensated_sum(values: np.ndarray, start: int, end: int, total: float) -> float:
    lost = 0.0
    for place in range(np.uint64(start), np.uint64(end)):
        value = values[place]
        new = total + value
        lost += min(total, value) - (new - max(total, value))
        total = new
    return total + lost


@compiled()
def _update_rest(
    front: np.ndarray, size: int, done: int, count: int, columns: np.ndarray, rows: np.ndarray
) -> None:
    """Add the paths through a panel of `count` pivots to the front's rows from `done` on."""
    rest = size - done
    if count < 4 or count * rest * rest < _SMALL_PRODUCT:
        for row in range(done, size):
            for pivot in range(count):
                rate = columns[pivot * size + row]
                if rate != 0:
                    _add_multiple(front, row * size + done, rows, pivot * size + done, rest, rate)
        return
    right, left = np.empty((count, rest)), np.empty((min(_STRIP, rest), count))
    product = np.empty(left.shape[0] * rest)
    for pivot in range(count):
        for column in range(rest):
            right[pivot, column] = rows[np.uint64(pivot * size + done + column)]
    for top in range(done, size, _STRIP):
        height = min(_STRIP, size - top)
        for pivot in range(count):
            for row in range(height):
                left[row, pivot] = columns[np.uint64(pivot * size + top + row)]
        np.dot(left[:height], right, product[: height * rest].reshape(height, rest))
        for row in range(height):
            _add_multiple(front, (top + row) * size + done, product, row * rest, rest, 1.0)


@compiled()
def _eliminate_panel(
    front: np.ndarray,
    members: np.ndarray,
    first: int,
    count: int,
    panels: tuple,
    leak: np.ndarray,
    factors: tuple,
    stored: int,
) -> int:
    """Eliminate `count` members from `first` on. Return the new number of stored entries."""
    size, (columns, rows), (lower, upper, pivots) = members.size, panels, factors
    for step in range(count):
        local, base = first + step, step * size
        after, rest = local + 1, size - local - 1
        for other in range(after, size):
            rows[np.uint64(base + other)] = front[np.uint64(local * size + other)]
            columns[np.uint64(base + other)] = front[np.uint64(other * size + local)]
        for earlier in range(0, base, size):
            _add_multiple(rows, base + after, rows, earlier + after, rest, columns[earlier + local])
            _add_multiple(
                columns, base + after, columns, earlier + after, rest, rows[earlier + local]
            )
        state = members[local]
        pivot = max(_compensated_sum(rows, base + after, base + size, leak[state]), _LEAST_PIVOT)
        pivots[state], lost = pivot, leak[state] / pivot
        for offset in range(np.uint64(rest)):
            place = np.uint64(base + after) + offset
            rows[place] /= pivot
            upper[np.uint64(stored) + offset] = rows[place]
            lower[np.uint64(stored) + offset] = columns[place]
        if lost:
            for other in range(after, size):
                leak[members[other]] += columns[base + other] * lost
        stored += rest
    _update_rest(front, size, first + count, count, columns, rows)
    return stored


@compiled()
def _add_entries(
    front: np.ndarray, matrix: tuple, state: int, pivot: int, maps: tuple, base: int, stride: int
) -> None:
    """Add a state's row or column of the matrix, as far as it lies beyond the pivot."""
    (indptr, indices, data), (position, local) = matrix, maps
    for entry in range(indptr[state], indptr[state + 1]):
        other = position[indices[entry]]
        if other > pivot:
            front[np.uint64(base + stride * local[other])] += data[entry]


@compiled()
def _add_child(
    front: np.ndarray, size: int, places: np.ndarray, stack: np.ndarray, start: int
) -> None:
    for row in range(places.size):
        to, at = np.uint64(places[row] * size), np.uint64(start + row * places.size)
        for column in range(np.uint64(places.size)):
            front[to + places[column]] += stack[at + column]


@compiled(f"void({_CSR}, {_CSR}, f8[::1], u4[::1], u4[::1], {_FRONTS}, i8, i8, {_FACTORS})")
def eliminate(
    by_rows: tuple,
    by_columns: tuple,
    leak: np.ndarray,
    order: np.ndarray,
    position: np.ndarray,
    fronts: tuple,
    widest: int,
    peak: int,
    factors: tuple,
) -> None:
    """Fill in the factors. `leak` is in the order of elimination, and is overwritten."""
    firsts, children, starts, members = fronts
    front, stack = np.empty(widest * widest), np.empty(peak)
    panels = np.empty(PANEL * widest), np.empty(PANEL * widest)
    local, places = np.empty(order.size, np.uint32), np.empty(widest, np.uint32)
    waiting = np.empty(children.size, np.int64)
    depth = top = stored = np.int64(0)
    for index in range(children.size):
        own = members[starts[index] : starts[index + 1]]
        size, count = own.size, firsts[index + 1] - firsts[index]
        front[: size * size] = 0.0
        for place in range(size):
            local[own[place]] = place
        for place in range(count):
            pivot, maps = firsts[index] + place, (position, local)
            _add_entries(front, by_rows, order[pivot], pivot, maps, place * size, np.int64(1))
            _add_entries(front, by_columns, order[pivot], pivot, maps, place, size)
        for _ in range(children[index]):
            depth -= 1
            child = waiting[depth]
            first = starts[child] + firsts[child + 1] - firsts[child]
            width = starts[child + 1] - first
            for place in range(width):
                places[place] = local[members[first + place]]
            top -= width * width
            _add_child(front, size, places[:width], stack, top)
        for first in range(0, count, PANEL):
            width = min(PANEL, count - first)
            stored = _eliminate_panel(front, own, first, width, panels, leak, factors, stored)
        if size > count:
            waiting[depth] = index
            depth += 1
        for row in range(count, size):
            for column in range(np.uint64(size - count)):
                stack[np.uint64(top) + column] = front[np.uint64(row * size + count) + column]
            top += size - count


@compiled(f"void({_FACTORS}, i8[::1], i8[::1], u4[::1], i8[::1], {_CSR}, f8[::1], b1)")
def substitute(
    factors: tuple,
    stored: np.ndarray,
    listed: np.ndarray,
    members: np.ndarray,
    blocks: np.ndarray,
    between: tuple,
    vector: np.ndarray,
    left: bool,
) -> None:
    """Solve in place, component by component. `between` holds the rates to earlier components.

    Pivot k's entries begin at ``stored[k]``, and their states at ``members[listed[k]]``.
    """
    (lower, upper, pivots), (indptr, indices, data) = factors, between
    forward, backward = (upper, lower) if left else (lower, upper)
    for step in range(blocks.size - 1):
        block = blocks.size - 2 - step if left else step
        for pivot in range(blocks[block], blocks[block + 1]):
            value = vector[pivot]
            if not left:
                for entry in range(indptr[pivot], indptr[pivot + 1]):
                    value += data[entry] * vector[indices[entry]]
                vector[pivot] = value = value / pivots[pivot]
            at, to = np.uint64(stored[pivot]), np.uint64(listed[pivot])
            for offset in range(np.uint64(stored[pivot + 1] - stored[pivot])):
                vector[members[to + offset]] += forward[at + offset] * value
        for pivot in range(blocks[block + 1] - 1, blocks[block] - 1, -1):
            value, at, to = vector[pivot], np.uint64(stored[pivot]), np.uint64(listed[pivot])
            for offset in range(np.uint64(stored[pivot + 1] - stored[pivot])):
                value += backward[at + offset] * vector[members[to + offset]]
            if left:
                value /= pivots[pivot]
                for entry in range(indptr[pivot], indptr[pivot + 1]):
                    vector[indices[entry]] += data[entry] * value
            vector[pivot] = value
