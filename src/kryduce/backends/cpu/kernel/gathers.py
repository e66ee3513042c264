"""Packing rows for gathers, which suits any matrix.

A slice is stored column by column and padded to its longest row, so that one gather serves all its
rows. States are sorted by row length within small windows: that leaves little padding, and keeps
neighbours near each other. A long row, which would pad a whole slice, is dealt across the lanes.
"""

from typing import Any, NamedTuple

import numpy as np

from kryduce.backends.cpu.kernel.compile import aligned, compiled
from kryduce.backends.cpu.kernel.intrinsics import LANES

_WINDOW = 256


class Gathers(NamedTuple):
    """Weights, the places that they apply to, and where each slice or long row starts."""

    values: np.ndarray
    columns: np.ndarray
    starts: np.ndarray


def sort_states(lengths: np.ndarray) -> np.ndarray:
    """Return the states in order of row length, within each window."""
    padded = np.full(-(-lengths.size // _WINDOW) * _WINDOW, 255, np.uint8)
    padded[: lengths.size] = lengths
    order = np.argsort(padded.reshape(-1, _WINDOW), kind="stable").astype(np.int32)
    order += np.arange(0, padded.size, _WINDOW, dtype=np.int32)[:, None]
    return order.ravel()[: lengths.size]


def pack_slices(
    matrix: tuple[np.ndarray, ...], lengths: np.ndarray, order: np.ndarray, places: np.ndarray
) -> Gathers:
    """Pack the rows that have a length, given the states' order and its inverse."""
    lengths = lengths[order]
    widths = np.maximum.reduceat(lengths, np.arange(0, lengths.size, LANES))
    packed, kept = _allot(widths), np.flatnonzero(lengths)
    firsts = packed.starts[kept // LANES] + kept % LANES
    _fill(*matrix, order[kept], firsts, LANES, places, packed.values, packed.columns)
    return packed


def pack_long_rows(
    matrix: tuple[np.ndarray, ...], long_rows: np.ndarray, lengths: np.ndarray, places: np.ndarray
) -> Gathers:
    """Pack the long rows, which have these lengths, one after another."""
    packed = _allot(-(-lengths // LANES))
    _fill(*matrix, long_rows, packed.starts, 1, places, packed.values, packed.columns)
    return packed


def _allot(widths: np.ndarray) -> Gathers:
    """Make room for so many gathers each. Padding has weight zero, and reads place zero."""
    starts = LANES * np.cumulative_sum(widths, dtype=np.int64, include_initial=True)
    return Gathers(aligned(starts[-1], np.float64), aligned(starts[-1], np.int32), starts)


@compiled("void(i8[::1], i4[::1], f8[::1], i4[::1], i8[::1], i8, i4[::1], f8[::1], i4[::1])")
def _fill(
    indptr: Any,
    indices: Any,
    data: Any,
    rows: Any,
    firsts: Any,
    spacing: int,
    places: Any,
    values: Any,
    columns: Any,
) -> None:
    for index in range(rows.size):
        row, slot = rows[index], firsts[index]
        for entry in range(indptr[row], indptr[row + 1]):
            if indices[entry] != row:
                values[slot], columns[slot] = data[entry], places[indices[entry]]
                slot += spacing
