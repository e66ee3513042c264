"""Sparse elimination without subtraction, by the multifrontal method (Liu, doi:10.1137/1034004)."""

from collections.abc import Callable
from contextlib import nullcontext

import numpy as np
import scipy.sparse as sp

from kryduce.backends.cpu.blas import BLAS_LIMIT
from kryduce.backends.cpu.elimination import fronts, symbolic
from kryduce.backends.cpu.elimination.minimum_degree import order_nodes
from kryduce.backends.cpu.elimination.patterns import inverse
from kryduce.backends.cpu.elimination.triangular import unsigned

# Narrower fronts make products too small for BLAS's threads.
_THREADED_WIDTH = 1500


class Analysis:
    """The order of elimination and the pattern of the factors, which hold for any rates.

    Attributes
    ----------
    entries : int
        The entries of both factors, without the pivots.
    updates : float
        The multiplications that the elimination makes.
    memory : float
        The bytes that it needs.
    """

    def __init__(
        self, graph: tuple, order: np.ndarray, parent: np.ndarray, counts: np.ndarray
    ) -> None:
        size = order.size
        self._order, self._position = order, inverse(order)
        begins = np.empty(size, dtype=bool)
        symbolic.group_pivots(parent, counts, begins)
        firsts = np.append(np.flatnonzero(begins), size)
        front_of, lasts = np.cumsum(begins) - 1, firsts[1:] - 1
        above = parent[lasts]
        children = np.bincount(front_of[above[above != symbolic.ROOT]], minlength=lasts.size)
        widths = np.diff(firsts) + counts[lasts]
        starts = np.append(0, np.cumsum(widths))
        members = np.empty(starts[-1], dtype=np.uint32)
        self._fronts = firsts, children, starts, members
        self._peak = symbolic.list_members(*graph, order, self._position, *self._fronts)
        self._widest = int(widths.max())
        self._listed = (starts[:-1] - firsts[:-1])[front_of] + np.arange(1, size + 1)
        lengths = starts[1:][front_of] - self._listed
        self._stored = np.append(0, np.cumsum(lengths))
        self._blocks = np.append(0, np.flatnonzero(parent == symbolic.ROOT) + 1)
        self.entries = 2 * int(self._stored[-1])
        self.updates = float(np.square(lengths, dtype=np.float64).sum())
        self.memory = 8.0 * (self.entries + self._peak + self._widest**2)

    def factorize(
        self, inner: sp.csr_array, between: sp.csr_array, leak: np.ndarray
    ) -> Callable[[np.ndarray, bool], np.ndarray]:
        """Eliminate, and return ``solve(vector, left)``.

        `inner` and `between` hold the rates within and between components. `leak` includes the
        sums of the latter.
        """
        order, position = self._order, self._position
        factors = np.empty(self.entries // 2), np.empty(self.entries // 2), np.empty(order.size)
        with BLAS_LIMIT.hold() if self._widest < _THREADED_WIDTH else nullcontext():
            fronts.eliminate(
                _arrays(inner),
                _arrays(inner.tocsc()),
                leak[order],
                unsigned(order),
                unsigned(position),
                self._fronts,
                self._widest,
                self._peak,
                factors,
            )
        between = between[order]
        onward = unsigned(between.indptr), unsigned(position[between.indices]), between.data
        pattern = self._stored, self._listed, self._fronts[-1], self._blocks

        def solve(vector: np.ndarray, left: bool) -> np.ndarray:
            solution = vector[order]
            fronts.substitute(factors, *pattern, onward, solution, left)
            return solution[position]

        return solve


def analyze(
    inner: sp.csr_array, labels: np.ndarray, max_entries: float, max_updates: float
) -> Analysis | None:
    """Plan the elimination of strongly connected components, in the order of their labels.

    Returns None as soon as it is clear that a limit would be passed.
    """
    size = labels.size
    pattern = sp.csr_array((np.ones(inner.nnz, bool), inner.indices, inner.indptr), inner.shape)
    pattern = pattern + pattern.T
    graph = tuple(part.astype(np.int32, copy=False) for part in (pattern.indptr, pattern.indices))
    # Hubs would make the ordering take quadratic time, and they belong at the end anyway.
    hub_degree = int(max(10 * size**0.5, 10 * pattern.nnz / size))
    order = np.empty(size, dtype=np.int32)
    placed = order_nodes(graph[0], graph[1].copy(), order, hub_degree, max_updates)
    if placed < 0:
        return None
    order[placed:] = np.flatnonzero(np.diff(graph[0]) > hub_degree)

    position, parent, counts = inverse(order), np.empty_like(order), np.zeros_like(order)
    symbolic.elimination_tree(*graph, order, position, parent)
    if not symbolic.column_counts(*graph, order, position, parent, counts, max_entries / 2):
        return None
    sizes, renumbered = np.bincount(labels), np.empty_like(order)
    symbolic.postorder(parent, (np.cumsum(sizes) - sizes)[labels[order]], renumbered)
    parent = np.where(parent == symbolic.ROOT, parent, renumbered[parent])
    previous = inverse(renumbered)
    return Analysis(graph, order[previous], parent[previous], counts[previous])


def _arrays(matrix: sp.csr_array | sp.csc_array) -> tuple[np.ndarray, ...]:
    return unsigned(matrix.indptr), unsigned(matrix.indices), matrix.data
