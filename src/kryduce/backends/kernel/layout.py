"""The kernel's matrix format: sliced ELL, with the diagonal and the long rows kept apart.

A slice is `LANES` rows, stored column by column and padded to its longest row, so that one gather
serves them all. States are sorted by row length within small windows: that leaves little padding,
and keeps neighbours near each other. A row longer than `LONGEST_RUN`, a hub, would pad its whole
slice; it is stored by itself instead, dealt across the lanes.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from kryduce.backends.kernel.compile import compiled
from kryduce.backends.kernel.intrinsics import LANES
from kryduce.backends.stepper import LONGEST_RUN

_WINDOW = 256

# The fields of the descriptor through which compiled code finds the matrix.
(VALUES, COLUMNS, STARTS, DIAGONAL, ORDER, HUBS, LOWEST, HIGHEST, SLICES, HUB_COUNT) = range(10)


class SlicedMatrix:
    """A square matrix packed for the kernel.

    Attributes
    ----------
    descriptor : ndarray
        The addresses of the arrays, which this object keeps alive, and two counts.
    entries : int
        The entries that a full product visits.
    """

    def __init__(self, matrix: sp.csr_array) -> None:
        indptr = matrix.indptr.astype(np.int64)
        indices = matrix.indices.astype(np.int32, copy=False)
        states = matrix.shape[0]
        slices = -(-states // LANES)
        order = np.empty(states, np.int32)
        starts = np.zeros(slices + states + 1, np.int64)
        hubs = np.empty(states, np.int32)
        hub_count = _plan(indptr, indices, order, starts, hubs)
        starts, hubs = starts[: slices + hub_count + 1].copy(), hubs[:hub_count].copy()

        values = _aligned_zeros(int(starts[-1]), np.float64)
        columns = _aligned_zeros(int(starts[-1]), np.int32)
        diagonal = _aligned_zeros(slices * LANES, np.float64)
        # Mass in slices a to b can move only to slices lowest[a] to highest[b].
        lowest, highest = np.arange(slices, dtype=np.int32), np.arange(slices, dtype=np.int32)
        self._arrays = values, columns, starts, diagonal, order, hubs, lowest, highest
        _fill(indptr, indices, matrix.data, *self._arrays)
        addresses = [array.ctypes.data for array in self._arrays]
        self.descriptor = np.array([*addresses, slices, hub_count], np.int64)
        self.entries = values.size + diagonal.size
        self.padded_length = diagonal.size


def _aligned_zeros(count: int, dtype: Any) -> np.ndarray:
    """Return zeros that begin on a cache line, so that no vector load straddles two."""
    spare = np.zeros(count + 16, dtype)
    skip = -spare.ctypes.data % 64 // spare.itemsize
    return spare[skip : skip + count]


@compiled("i8(i8[::1], i4[::1], i4[::1], i8[::1], i4[::1])")
def _plan(indptr: Any, indices: Any, order: Any, starts: Any, hubs: Any) -> int:
    """Order the states, and find where each slice, then each hub, starts. Count the hubs."""
    states = order.size
    slices = (states + LANES - 1) // LANES
    lengths = np.empty(_WINDOW, np.int64)
    places = np.empty(LONGEST_RUN + 2, np.int64)
    hub_count = 0
    for first in range(0, states, _WINDOW):
        count = min(_WINDOW, states - first)
        for length in range(places.size):
            places[length] = 0
        for row in range(first, first + count):
            length = 0
            for entry in range(indptr[row], indptr[row + 1]):
                length += indices[entry] != row
            lengths[row - first] = length
            places[(length if length <= LONGEST_RUN else 0) + 1] += 1
        for length in range(1, places.size):
            places[length] += places[length - 1]
        for row in range(first, first + count):
            length = lengths[row - first]
            width = length if length <= LONGEST_RUN else 0
            place = first + places[width]
            places[width] += 1
            order[place] = row
            starts[place // LANES + 1] = max(starts[place // LANES + 1], width * LANES)
            if length > LONGEST_RUN:
                hubs[hub_count] = place
                hub_count += 1
                starts[slices + hub_count] = (length + LANES - 1) // LANES * LANES
    for piece in range(slices + hub_count):
        starts[piece + 1] += starts[piece]
    return hub_count


@compiled(
    "void(i8[::1], i4[::1], f8[::1], f8[::1], i4[::1], i8[::1], f8[::1], i4[::1], i4[::1],"
    " i4[::1], i4[::1])"
)
def _fill(
    indptr: Any,
    indices: Any,
    data: Any,
    values: Any,
    columns: Any,
    starts: Any,
    diagonal: Any,
    order: Any,
    hubs: Any,
    lowest: Any,
    highest: Any,
) -> None:
    """Copy the entries into place. Padding has value zero, and points at state zero."""
    slices = lowest.size
    place_of = np.empty(order.size, np.int32)
    for place in range(order.size):
        place_of[order[place]] = place
    hub_of = np.zeros(order.size if hubs.size else 0, np.int32)
    for hub in range(hubs.size):
        hub_of[hubs[hub]] = hub + 1
    for place in range(order.size):
        row, target = order[place], place // LANES
        slot, spacing = starts[target] + place % LANES, LANES
        if hubs.size and hub_of[place]:
            slot, spacing = starts[slices + hub_of[place] - 1], 1
        for entry in range(indptr[row], indptr[row + 1]):
            if indices[entry] == row:
                diagonal[place] = data[entry]
                continue
            source = place_of[indices[entry]]
            values[slot], columns[slot] = data[entry], source
            slot += spacing
            lowest[source // LANES] = min(lowest[source // LANES], target)
            highest[source // LANES] = max(highest[source // LANES], target)
    for step in range(1, slices):
        highest[step] = max(highest[step], highest[step - 1])
        lowest[slices - 1 - step] = min(lowest[slices - 1 - step], lowest[slices - step])
