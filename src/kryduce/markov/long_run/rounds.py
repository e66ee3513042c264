"""Elimination without subtraction in NumPy and SciPy alone, for doubles or long doubles.

Each round removes a set of states with no move between them, by one sparse product. What is left
once it has filled in is finished as a dense matrix.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from kryduce.backends.cpu.elimination.patterns import select, with_data
from kryduce.backends.cpu.elimination.triangular import Triangular
from kryduce.backends.transfer import rows_of_entries
from kryduce.markov.long_run.rates import split_row_sums

Solve = Callable[[np.ndarray, bool], np.ndarray]
Triplets = tuple[np.ndarray, np.ndarray, np.ndarray]

DENSE_STATES = 120
"""So few states are eliminated as a dense matrix, whatever their pattern."""

BYTES_PER_ENTRY = 80
"""What an entry of the factors takes at the peak, in all of its copies."""

_DENSE_SHARE = 0.08
_PANEL = 48
# Nominal nanoseconds for a round, for each entry that it handles, and for a dense update.
_ROUND, _ENTRY, _UPDATE, _WIDE_UPDATE = 1e6, 40.0, 0.15, 4.0


def predicted_cost(moves: sp.csr_array, inner_rates: int, entries: float, updates: float) -> float:
    """Return the nominal cost of the rounds, given the size of the factors in a good order."""
    fill, states = max(entries - moves.nnz, 0), moves.shape[0]
    sparse = 8 * _ROUND + 600.0 * fill + 0.3 * updates + 5 * _ENTRY * inner_rates
    return min(sparse, _ROUND + 2 * _ENTRY * states**2 + _UPDATE * states**3 / 3)


class Rounds:
    """An elimination under way, of rates that stay within their components."""

    def __init__(self, inner: sp.csr_array, leak: np.ndarray) -> None:
        self.entries, self.cost = 0, 0.0
        self._moves, self._leak, self._states = inner, leak, np.arange(leak.size)
        self._pivots, self._steps = np.empty_like(leak), np.empty(leak.size, dtype=np.int64)
        self._lower: list[Triplets] = []
        self._upper: list[Triplets] = []
        self._least_pivot = np.finfo(leak.dtype).smallest_normal
        self._random = np.random.default_rng(0)

    def run(self, max_entries: float, max_cost: float) -> bool:
        """Eliminate every state. Return False before a step that would pass a limit."""
        update = _UPDATE if self._leak.dtype == np.float64 else _WIDE_UPDATE
        while size := self._states.size:
            stored = self._moves.nnz
            if stored and (size <= DENSE_STATES or stored > _DENSE_SHARE * size**2):
                chosen, fill, cost = None, size**2, update * size**3 / 3 + _ENTRY * size**2
            else:
                chosen, fill = self._choose()
                cost = _ROUND + _ENTRY * (stored + fill)
            if self.entries + stored + fill > max_entries or self.cost + cost > max_cost:
                return False
            self.cost += cost
            self._finish() if chosen is None else self._remove(chosen)
        return True

    def solver(self, between: sp.csr_array, labels: np.ndarray) -> Solve:
        """Return ``solve(vector, left)``, given the rates between components as well.

        Each state has an unknown for the forward substitution and one for the backward. Taken
        component by component, they all form one triangular system.
        """
        size, pivots, sizes = labels.size, self._pivots, np.bincount(labels)
        rank = np.empty(size, dtype=np.int64)
        rank[np.lexsort((self._steps, labels))] = np.arange(size)
        ends = np.cumsum(sizes)[labels]
        forward = rank + ends - sizes[labels]
        backward = 3 * ends - sizes[labels] - 1 - rank
        sources = rows_of_entries(between)
        parts = [
            (backward, forward, np.ones_like(pivots)),
            (forward[sources], backward[between.indices], between.data / pivots[sources]),
            *((forward[i], forward[j], rates / pivots[i]) for i, j, rates in self._lower),
            *((backward[i], backward[j], chances) for i, j, chances in self._upper),
        ]
        rows, columns, data = map(np.concatenate, zip(*parts, strict=True))
        system = Triangular(sp.csr_array((data, (rows, columns)), (2 * size, 2 * size)), True)

        def solve(vector: np.ndarray, left: bool) -> np.ndarray:
            both = np.zeros(2 * size, dtype=pivots.dtype)
            if left:
                both[backward] = vector
                return system.solve(both, left)[forward] / pivots
            both[forward] = vector / pivots
            return system.solve(both)[backward]

        return solve

    def _choose(self) -> tuple[np.ndarray, int]:
        """Pick states that make little fill and have no move between them; count that fill."""
        moves, size = self._moves, self._states.size
        rows, columns = rows_of_entries(moves), moves.indices
        fill = np.diff(moves.indptr) * np.bincount(columns, minlength=size)
        keys = fill + self._random.permutation(size) / size
        free = fill <= max(np.quantile(fill, 0.3), 2 * fill.min())
        chosen = np.zeros(size, dtype=bool)
        for _ in range(3):
            live = free[rows] & free[columns]
            one, other = rows[live], columns[live]
            winners = free.copy()
            winners[np.where(keys[one] >= keys[other], one, other)] = False
            chosen |= winners
            free &= ~winners
            free[one[winners[other]]] = free[other[winners[one]]] = False
        return chosen, int(fill[chosen].sum())

    def _remove(self, chosen: np.ndarray) -> None:
        gone, kept = np.flatnonzero(chosen), np.flatnonzero(~chosen)
        leaving, staying = self._moves[gone][:, kept], self._moves[kept]
        entering, dtype = staying[:, gone], self._leak.dtype
        coarse, fine = split_row_sums(leaving)
        pivots = np.maximum((coarse + (fine + self._leak[gone])).astype(dtype), self._least_pivot)
        leaving = with_data(leaving, leaving.data / np.repeat(pivots, np.diff(leaving.indptr)))
        removed, remaining = self._states[gone], self._states[kept]
        self._record(removed, pivots)
        self._lower.append(
            (remaining[rows_of_entries(entering)], removed[entering.indices], entering.data)
        )
        self._upper.append(
            (removed[rows_of_entries(leaving)], remaining[leaving.indices], leaving.data)
        )
        self.entries += entering.nnz + leaving.nnz
        moves = staying[:, kept] + entering @ leaving
        self._moves = select(moves, moves.indices != rows_of_entries(moves))
        self._leak = self._leak[kept] + entering @ (self._leak[gone] / pivots)
        self._states = remaining

    def _finish(self) -> None:
        states = self._states
        table = np.column_stack([self._moves.toarray(), self._leak])
        self._record(states, _eliminate_dense(table, self._least_pivot))
        for part, triangle in ((self._lower, np.tril(table, -1)), (self._upper, np.triu(table, 1))):
            rows, columns = np.nonzero(triangle[:, :-1])
            part.append((states[rows], states[columns], triangle[rows, columns]))
            self.entries += rows.size
        self._states = states[:0]

    def _record(self, states: np.ndarray, pivots: np.ndarray) -> None:
        self._pivots[states] = pivots
        self._steps[states] = np.arange(states.size) - self._states.size


def _eliminate_dense(table: np.ndarray, least_pivot: float) -> np.ndarray:
    """Overwrite rates, whose last column is the leak, by both factors. Return the pivots."""
    size = table.shape[0]
    pivots = np.empty(size, dtype=table.dtype)
    add_up = math.fsum if table.dtype == np.float64 else np.sum
    for first in range(0, size, _PANEL):
        end = min(first + _PANEL, size)
        for step in range(first, end):
            row, done = table[step, step + 1 :], slice(first, step)
            row += table[step, done] @ table[done, step + 1 :]
            table[step + 1 :, step] += table[step + 1 :, done] @ table[done, step]
            pivots[step] = max(add_up(row), least_pivot)
            row /= pivots[step]
        table[end:, end:] += table[end:, first:end] @ table[first:end, end:]
    return pivots
