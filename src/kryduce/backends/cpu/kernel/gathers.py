"""Packing rows for gathers, which suits any matrix.

A slice is stored column by column and padded to its longest row, so that one gather serves all its
rows. States are sorted by row length within small windows: that leaves little padding, and keeps
neighbours near each other. A long row, which would pad a whole slice, is dealt across the lanes.
"""

from typing import Any, NamedTuple

import numpy as np

from kryduce.backends.cpu.kernel.compile import aligned, compiled
from kryduce.backends.cpu.kernel.intrinsics import LANES, pointer

WINDOW = 256
"""The states that are sorted among themselves."""


class Gathers(NamedTuple):
    """Weights, the places that they apply to, and where each slice or long row starts."""

    values: np.ndarray
    columns: np.ndarray
    starts: np.ndarray


def sort_states(lengths: np.ndarray) -> np.ndarray:
    """Return the states in order of row length, within each window."""
    padded = np.full(-(-lengths.size // WINDOW) * WINDOW, 255, np.uint8)
    padded[: lengths.size] = lengths
    order = np.argsort(padded.reshape(-1, WINDOW), kind="stable").astype(np.int32)
    order += np.arange(0, padded.size, WINDOW, dtype=np.int32)[:, None]
    return order.ravel()[: lengths.size]


def pack_slices(
    matrix: tuple[np.ndarray, ...], lengths: np.ndarray, order: np.ndarray, places: np.ndarray
) -> Gathers:
    """Pack the rows that have a length, given the states' order and its inverse."""
    ordered = np.zeros(-(-lengths.size // LANES) * LANES, np.int32)
    ordered[: lengths.size] = lengths[order]
    # Each window is sorted, so a slice's last row is its longest, unless that is padding.
    widths = ordered[LANES - 1 :: LANES].copy()
    widths[-1] = ordered[-LANES:].max()
    packed = _allot(widths)
    _fill(*matrix, order, ordered, LANES, places, *packed)
    return packed


def pack_long_rows(
    matrix: tuple[np.ndarray, ...], long_rows: np.ndarray, lengths: np.ndarray, places: np.ndarray
) -> Gathers:
    """Pack the long rows, which have these lengths, one after another."""
    packed = _allot(-(-lengths // LANES))
    _fill(*matrix, long_rows, lengths, 1, places, *packed)
    return packed


def _allot(widths: np.ndarray) -> Gathers:
    """Make room for so many gathers each. Padding has weight zero, and reads place zero."""
    starts = LANES * np.cumulative_sum(widths, dtype=np.int64, include_initial=True)
    return Gathers(aligned(starts[-1], np.float64), aligned(starts[-1], np.int32), starts)


@compiled(
    "void(i8[::1], i4[::1], f8[::1], i4[::1], i4[::1], i8, i4[::1], f8[::1], i4[::1], i8[::1])"
)
def _fill(
    indptr: Any,
    indices: Any,
    data: Any,
    rows: Any,
    lengths: Any,
    together: int,
    places: Any,
    values: Any,
    columns: Any,
    starts: Any,
) -> None:
    """Interleave the rows that have a length, so many `together`, from their `starts` on."""
    sources, weights, place_of = pointer(indices), pointer(data), pointer(places)
    packed_values, packed_columns = pointer(values), pointer(columns)
    for piece in range(starts.size - 1):
        for index in range(piece * together, min((piece + 1) * together, rows.size)):
            row, slot = rows[index], starts[piece] + index - piece * together
            for entry in range(indptr[row], indptr[row + 1] if lengths[index] else 0):
                if sources[entry] != row:
                    packed_values[slot] = weights[entry]
                    packed_columns[slot] = place_of[sources[entry]]
                    slot += together
