"""The kernel's form of a matrix: sliced ELLPACK, with the diagonal and the long rows apart.

A slice has `LANES` rows. Slices hold contiguous blocks where those pay, and gathers elsewhere. A
long row has over `LONGEST_RUN` entries.
"""

import contextlib
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from kryduce.backends.cpu.kernel import contiguous, gathers
from kryduce.backends.cpu.kernel.compile import aligned, compiled
from kryduce.backends.cpu.kernel.intrinsics import LANES, pointer
from kryduce.backends.stepper import LONGEST_RUN

# The fields of the descriptor through which compiled code finds the matrix. ORDER is zero for
# blocks, which keep the states' order. NEXT lists the slices to which each slice sends mass.
(VALUES, COLUMNS, STARTS, LONG_ROW_VALUES, LONG_ROW_COLUMNS, LONG_ROW_STARTS) = range(6)
(LONG_ROWS, LONG_ROW_LOOPS, DIAGONAL, NEXT, NEXT_STARTS, ORDER) = range(6, 12)
SLICES, LONG_ROW_COUNT = 12, 13

# A block costs as much as this many gathered entries, and so do a slice's diagonal and result.
BLOCK_WORK, SLICE_WORK = round(contiguous.BLOCK_WORK), 8
_SHARED_ENTRIES = 2**18


class SlicedMatrix:
    """The transpose of a square matrix, packed for the kernel from its columns and its rows.

    Attributes
    ----------
    descriptor : ndarray
        The addresses of the arrays, which this object keeps alive, and two counts.
    slices : int
        The slices that a vector fills.
    is_contiguous : bool
        Whether the slices hold blocks.
    work : int
        The cost of a full product, in gathered entries.
    """

    def __init__(self, inflows: sp.csc_array, outflows: sp.csr_array, threads: int) -> None:
        states = inflows.shape[0]
        self.slices = -(-states // LANES)
        matrix = *_pattern(inflows), inflows.data
        diagonal, lengths = aligned(self.slices * LANES, np.float64), np.empty(states, np.int32)
        _split_diagonal(*matrix, diagonal, lengths)
        long_rows = np.flatnonzero(lengths > LONGEST_RUN).astype(np.int32)
        long_row_lengths, lengths[long_rows] = lengths[long_rows], 0
        long_row_loops, diagonal[long_rows] = diagonal[long_rows], 0

        order = places = np.arange(states, dtype=np.int32)
        packed: Any = contiguous.pack(*matrix, lengths)
        self.is_contiguous = packed is not None
        if not self.is_contiguous:
            order, numbers, places = gathers.sort_states(lengths), order, np.empty_like(order)
            places[order] = numbers
        # Listing the links takes as long as gathering the entries, and needs nothing of that.
        links: Callable[[], Any] = partial(_links, outflows, order, places)
        if not self.is_contiguous:
            if threads > 1 and outflows.nnz > _SHARED_ENTRIES:
                links = _begun_in_a_thread(links)
            diagonal[:states] = diagonal[order]
            packed = gathers.pack_slices(matrix, lengths, order, places)
        packed_long_rows = gathers.pack_long_rows(matrix, long_rows, long_row_lengths, places)
        following = links()
        self.work = (BLOCK_WORK if self.is_contiguous else 1) * packed.columns.size
        self.work += packed_long_rows.columns.size + SLICE_WORK * self.slices
        self._arrays: tuple[Any, ...] = (
            *packed,
            *packed_long_rows,
            places[long_rows],
            long_row_loops,
            diagonal,
            *following,
            None if self.is_contiguous else order,
        )
        addresses = [0 if array is None else array.ctypes.data for array in self._arrays]
        self.descriptor = np.array([*addresses, self.slices, long_rows.size], np.int64)

    def is_scattered(self) -> bool:
        """Whether so many transitions join the two halves that each reads most of the other."""
        following, half = self._arrays[NEXT], self.slices // 2
        middle = self._arrays[NEXT_STARTS][half]
        upward, downward = following[:middle] >= half, following[middle:] < half
        return np.count_nonzero(upward) + np.count_nonzero(downward) > self.slices

    @property
    def nbytes(self) -> int:
        """The bytes of the matrix that a product reads."""
        return sum(array.nbytes for array in self._arrays[: DIAGONAL + 1])


def _begun_in_a_thread(task: Callable[[], Any]) -> Callable[[], Any]:
    """Begin a task, and return a call that waits for its result, or does it if the thread did not.

    An executor of ``concurrent.futures`` would refuse it once the main thread has ended.
    """
    results = []

    def attempt() -> None:
        with contextlib.suppress(MemoryError):  # the caller then meets it
            results.append(task())

    def result() -> Any:
        thread.join()
        return results.pop() if results else task()

    thread = threading.Thread(target=attempt, name="kryduce")
    try:
        thread.start()
    except RuntimeError:  # no more threads may start
        return task
    return result


def _pattern(matrix: sp.csr_array | sp.csc_array) -> tuple[np.ndarray, np.ndarray]:
    return matrix.indptr.astype(np.int64), np.require(matrix.indices, np.int32, ["C", "W"])


def _links(outflows: sp.csr_array, order: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the slices that each slice feeds, and where each one's list starts."""
    slices = -(-order.size // LANES)
    following, starts = np.empty(outflows.nnz + 1, np.int32), np.zeros(slices + 1, np.int64)
    _link(*_pattern(outflows), order, places, np.full(slices, -1, np.int32), following, starts)
    return following[: starts[-1]].copy(), starts


@compiled("void(i8[::1], i4[::1], f8[::1], f8[::1], i4[::1])")
def _split_diagonal(indptr: Any, indices: Any, data: Any, diagonal: Any, lengths: Any) -> None:
    """Find each row's diagonal entry, and count its others."""
    columns = pointer(indices)
    for row in range(lengths.size):
        entry, end = indptr[row], indptr[row + 1]
        length = end - entry
        while entry < end and columns[entry] != row:
            entry += 1
        if entry < end:
            diagonal[row], length = data[entry], length - 1
        lengths[row] = length


@compiled("void(i8[::1], i4[::1], i4[::1], i4[::1], i4[::1], i4[::1], i8[::1])")
def _link(
    indptr: Any, indices: Any, order: Any, places: Any, marks: Any, following: Any, starts: Any
) -> None:
    """List, once each, the other slices that a slice's states lead to."""
    columns, place_of, listed = pointer(indices), pointer(places), pointer(following)
    listed_by, count = pointer(marks), 0
    for piece in range(starts.size - 1):
        listed_by[piece] = piece
        for place in range(piece * LANES, min((piece + 1) * LANES, order.size)):
            for entry in range(indptr[order[place]], indptr[order[place] + 1]):
                listed[count] = target = np.uint32(place_of[columns[entry]]) // np.uint32(LANES)
                count += listed_by[target] != piece
                listed_by[target] = piece
        starts[piece + 1] = count
