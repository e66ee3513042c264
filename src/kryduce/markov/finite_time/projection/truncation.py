"""A model on a finite set of states, as a chain that shows where mass leaves the set."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from kryduce.errors import InputError
from kryduce.markov.chains.chain import Chain
from kryduce.markov.chains.paths import reachable
from kryduce.markov.exploration import Model
from kryduce.markov.exploration.moves import MoveRule, Moves
from kryduce.markov.exploration.table import StateTable
from kryduce.markov.finite_time.projection.query import Stops

# The steps that the model takes are read from about this many moves.
_SAMPLE = 256


class Truncation(NamedTuple):
    """A chain on the kept states, then the `rim`, and last one state for failure, one for success.

    The rim has the states that one move from a kept state reaches. It absorbs, so the mass in it
    is what the set has lost, by the place where it left.

    Attributes
    ----------
    chain : Chain
    states, rim : ndarray
        With a column for each state.
    exits : ndarray
        The rate or the probability of leaving each kept state.
    steps : ndarray
        Columns with the changes that some of the moves make.
    """

    chain: Chain
    states: np.ndarray
    rim: np.ndarray
    exits: np.ndarray
    steps: np.ndarray

    @property
    def size(self) -> int:
        """The number of kept states."""
        return self.states.shape[1]

    def lost(self, vector: np.ndarray) -> float:
        """Return the mass on the rim."""
        return float(vector[self.size : -2].sum())

    def multiply(self, kept: np.ndarray) -> np.ndarray:
        """Multiply a vector on the kept states by the matrix among them."""
        return (np.pad(kept, (0, self.chain.states - self.size)) @ self.chain.matrix)[: self.size]

    def speed(self, kept: np.ndarray, error: float = 0.0) -> float:
        """Return how fast the shape of the kept mass changes, in the 1-norm per unit of time.

        What a vector's `error` could account for is left out, since fast rates magnify it.
        """
        if (total := kept.sum()) <= error:
            return 0.0
        shape = kept / total
        change = self.multiply(shape)
        speed = abs(change - shape * change.sum()).sum() - self.exits.max() * error / total
        return max(float(speed), 0.0)


class Truncator:
    """Makes the truncations of a model whose paths end at `stops`."""

    def __init__(self, model: Model, stops: Stops) -> None:
        self.model, self.stops, self.packing = model, stops, model.rule.packing

    @functools.cached_property
    def lenient_rule(self) -> MoveRule:
        """The moves of states that may be unreachable, in which a fault does not count."""
        return MoveRule(self.model.definition, self.packing, strict=False)

    def undecided(self, states: np.ndarray) -> np.ndarray:
        """Return the mask of the states that do not end a path."""
        return ~self.stops.masks(states, strict=False)[1]

    def truncate(
        self, held: np.ndarray, mass: np.ndarray, guesses: np.ndarray
    ) -> tuple[Truncation, np.ndarray]:
        """Keep the distinct states `held`, and the guesses that their mass can reach.

        Returns the truncation, and the mass by its numbers. Held states that no mass can reach are
        dropped.
        """
        states = np.hstack([held, guesses])
        order, copies = _sorted_distinct(states)
        states, start = states.take(order, axis=1), np.zeros(order.size)
        start[copies[: mass.size]] = mass
        try:
            moves = self.model.rule.moves(self.packing.pack(states))
        except InputError:  # which matters only if the faulty state can be reached
            moves = self.lenient_rule.moves(self.packing.pack(states))
            reached = np.sort(self._search(states, start, moves)[2])
            reached = reached[reached < start.size]
            states, start = states[:, reached], start[reached]
            moves = self.model.rule.moves(self.packing.pack(states))
        sample = slice(None, None, moves.source.size // _SAMPLE + 1)
        steps = self.packing.unpack(moves.targets[:, sample]) - states[:, moves.source[sample]]
        matrix, beyond, reached = self._search(states, start, moves)
        del moves
        seen = np.zeros(matrix.shape[0], bool)
        seen[reached] = True
        kept, outside = np.flatnonzero(seen[: start.size]), np.flatnonzero(seen[start.size :])
        beyond = self.packing.unpack(beyond[:, outside])
        success, stopped = self.stops.masks(beyond)
        size = kept.size + int(np.count_nonzero(~stopped)) + 2
        place = np.empty(seen.size, matrix.indices.dtype)
        place[kept] = np.arange(kept.size)
        place[start.size + outside] = np.where(
            stopped, size - 2 + success, kept.size - 1 + np.cumsum(~stopped)
        )
        chain = self._chain(matrix[kept], place, size)
        exits = (chain.kind == "dtmc") - chain.matrix.diagonal()[: kept.size]
        return Truncation(chain, states[:, kept], beyond[:, ~stopped], exits, steps), start[kept]

    def _search(
        self, states: np.ndarray, start: np.ndarray, moves: Moves
    ) -> tuple[sp.csr_array, np.ndarray, np.ndarray]:
        """Return the moves' matrix, the codes of its further states, and the states reached."""
        table, inside = StateTable(self.packing), slice(None) if moves.lost is None else ~moves.lost
        table.add_in_order(self.packing.pack(states))
        targets, _ = table.add(moves.targets[:, inside])
        entries = moves.rate[inside], (moves.source[inside].astype(np.int32), targets)
        matrix = sp.csr_array(entries, shape=(table.count, table.count))
        return matrix, table.codes[:, start.size :], reachable(matrix, start > 0)

    def _chain(self, rows: sp.csr_array, place: np.ndarray, size: int) -> Chain:
        """Renumber the kept states' rows, and add absorbing ones for the others."""
        absorbing = np.arange(rows.shape[0], size, dtype=place.dtype)
        arrays = (
            np.concatenate([rows.data, np.ones(absorbing.size)]),
            np.concatenate([place[rows.indices], absorbing]),
            np.concatenate(
                [rows.indptr, rows.nnz + 1 + np.arange(absorbing.size, dtype=place.dtype)]
            ),
        )
        return Chain(sp.csr_array(arrays, shape=(size, size)), kind=self.model.kind)


def _sorted_distinct(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a column for each distinct state, and each column's place among those.

    The variable with the widest range runs fastest, which gives the kernel its longest runs.
    """
    low = states.min(axis=1)
    widths = (states.max(axis=1) - low + 1).tolist()
    keys: list[np.ndarray] = []
    room = 0
    for row in np.argsort(widths, kind="stable")[::-1]:
        if not keys or room * widths[row] >= 2**62:
            keys.append(states[row] - low[row])
            room = widths[row]
        elif widths[row] > 1:
            keys[-1] += (states[row] - low[row]) * room
            room *= widths[row]
    order = np.lexsort(keys)
    first = np.zeros(order.size, bool)
    first[0] = True
    for key in keys:
        first[1:] |= np.diff(key[order]) != 0
    place = np.empty(order.size, np.intp)
    place[order] = np.cumsum(first) - 1
    return order[first], place
