"""What a chain's graph alone decides: its classes, its periods, and what is certain."""

from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from kryduce.backends.cpu.elimination.patterns import select
from kryduce.backends.transfer import rows_of_entries
from kryduce.markov.chains.paths import distances, reached, stopped
from kryduce.markov.long_run.rates import Rates


class Components(NamedTuple):
    """The strongly connected components, numbered so that no move leads to a higher number."""

    number: int
    labels: np.ndarray
    """Each state's component."""
    crossing: np.ndarray
    """The mask of the stored moves that leave their component."""


class Classes(NamedTuple):
    """Sets of states, one after another: set c is ``states[starts[c]:starts[c + 1]]``."""

    states: np.ndarray
    starts: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        """The number of states in each set."""
        return np.diff(self.starts)

    def only(self, chosen: np.ndarray) -> "Classes":
        """Return the sets in a mask."""
        starts = np.append(0, np.cumsum(self.sizes[chosen]))
        return Classes(self.states[self.spread(chosen)], starts)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Sum values, given in the order of `states`, over each set. Long sums are pairwise."""
        return np.add.reduceat(values, self.starts[:-1])

    def largest(self, values: np.ndarray) -> np.ndarray:
        """Return each set's largest value."""
        return np.maximum.reduceat(values, self.starts[:-1])

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Repeat each set's value for its states."""
        return np.repeat(values, self.sizes)

    def as_list(self) -> list[np.ndarray]:
        """Return an array of states for each set."""
        return np.split(self.states, self.starts[1:-1]) if self.states.size else []


def components(moves: sp.csr_array) -> Components:
    """Find the strongly connected components, in topological order with the sinks first."""
    number, labels = connected_components(moves, connection="strong")
    if number == 1:
        return Components(1, labels, np.zeros(moves.nnz, dtype=bool))
    sources, targets = np.repeat(labels, np.diff(moves.indptr)), labels[moves.indices]
    crossing = sources != targets
    if np.any(sources < targets):  # SciPy's search gives this order, but does not promise it
        sorter: TopologicalSorter[int] = TopologicalSorter(dict.fromkeys(range(number), ()))
        for source, target in np.column_stack([sources, targets])[crossing].tolist():
            sorter.add(source, target)
        labels = np.argsort(list(sorter.static_order())).astype(labels.dtype)[labels]
    return Components(number, labels, crossing)


def closed_sets(rates: Rates) -> Classes:
    """Find the classes that no move or leak leaves, in the order of their first states."""
    number, labels, crossing = components(rates.moves)
    closed = np.ones(number, dtype=bool)
    closed[labels[rates.leak > 0]] = False
    if number > 1:
        closed[np.repeat(labels, np.diff(rates.moves.indptr))[crossing]] = False
    states = np.flatnonzero(closed[labels])
    keys = representatives(labels[states], number)[labels[states]]
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1, append=-1))
    return Classes(states[order], starts if states.size else np.zeros(1, dtype=np.int64))


def never_and_surely(
    rates: Rates, target: np.ndarray, avoid: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the masks of the states that reach a target with probability 0, and with 1.

    Paths that meet `avoid` first do not count, and nor does mass that leaks.
    """
    backward = stopped(rates.moves, target if avoid is None else target | avoid).T.tocsr()
    never = ~reached(backward, target)
    return never, ~reached(backward, never | ((rates.leak > 0) & ~target))


def periods(matrix: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Return the period of each state's component in a transition matrix, and the state's phase.

    A move within a component raises the phase by 1, modulo the period. A state that lies on no
    cycle has period 0.
    """
    matrix = select(matrix, matrix.data > 0)
    number, labels, crossing = components(matrix)
    inner = select(matrix, ~crossing)
    depths = distances(inner, representatives(labels, number))
    rows = rows_of_entries(inner)
    gaps = depths[rows] + 1 - depths[inner.indices]
    lengths = np.zeros(number, dtype=gaps.dtype)
    np.gcd.at(lengths, labels[rows[gaps > 0]], gaps[gaps > 0])
    return lengths[labels], depths % np.maximum(lengths[labels], 1)


def representatives(labels: np.ndarray, number: int) -> np.ndarray:
    """Return the first state with each label."""
    firsts = np.full(number, labels.size)
    np.minimum.at(firsts, labels, np.arange(labels.size))
    return firsts
