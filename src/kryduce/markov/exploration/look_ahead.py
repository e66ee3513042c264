"""Finding many states at once where the search is narrow and deep.

A step of the search costs about as much for one state as for a thousand. So when few states wait,
it pays to guess those that lie ahead, to take the moves of all guesses in one step, and to keep the
ones that known states do reach. A wrong guess costs time, and never changes the result.
"""

import functools
import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from kryduce.markov.chains.paths import search
from kryduce.markov.exploration.definition import Definition
from kryduce.markov.exploration.limits import Limits
from kryduce.markov.exploration.moves import MoveRule, TooManyMoves
from kryduce.markov.exploration.packing import Packing
from kryduce.markov.exploration.table import StateTable

NARROW = 512
"""A step with fewer states than this is mostly overhead."""

_FIRST_PATIENCE, _MOST_PATIENCE = 8, 128
_TIPS = 3
_SHORTEST_TRAIL, _LONGEST_TRAIL = 64, 4096
_SHORTEST_RAY, _LONGEST_RAY = 512, 2**15
_COST_OF_A_TRAIL = 8  # for each of its states
_LEAST_COUNTER, _LARGEST_BOX = 16, 2**23
_BLOCK, _MOST_MOVES = 2**14, 2**22


class LookAhead:
    """Decides when to guess, and what: the continuation of a periodic path, or a box."""

    def __init__(self, definition: Definition, packing: Packing, limits: Limits) -> None:
        self._definition, self._packing, self._limits = definition, packing, limits
        self._waited = 0
        self._budget = 0  # what the narrow steps since the last box have cost, in states
        self._patience, self._ray, self._trail = _FIRST_PATIENCE, _SHORTEST_RAY, _SHORTEST_TRAIL

    @functools.cached_property
    def _rule(self) -> MoveRule:
        return MoveRule(self._definition, self._packing, strict=False)

    def extend(self, table: StateTable, parents: np.ndarray, done: int) -> np.ndarray:
        """Note a narrow step, and perhaps add reachable states. Returns the new states' parents."""
        self._waited += 1
        if self._waited < self._patience:
            return parents[:0]
        self._budget += 2 * NARROW * self._waited + _COST_OF_A_TRAIL * self._trail
        self._waited = 0
        if (box := self._box(table)) is not None:
            self._budget = 0
            return self._keep_reachable(box, table)
        found = self._keep_reachable(np.hstack(list(self._rays(table, parents, done))), table)
        if found.size >= self._ray // 2:
            self._patience, self._ray = 2, min(4 * self._ray, _LONGEST_RAY)
        else:  # a longer trail may show a longer period, such as that of an outer loop
            self._ray = max(self._ray // 2, _SHORTEST_RAY)
            self._trail = min(2 * self._trail, _LONGEST_TRAIL)
            longer = min(2 * self._patience, _MOST_PATIENCE)
            self._patience = _FIRST_PATIENCE if found.size >= 64 else longer
        return found

    def _box(self, table: StateTable) -> np.ndarray | None:
        """Return every state, or the latest ones with every value of their counters.

        Either is put off until the narrow steps have cost as much as it will.
        """
        packing, most = self._packing, min(self._budget, _LARGEST_BOX)
        if packing.box <= most and self._limits.fits(packing.box, 8 * packing.box):
            return packing.every_code()
        states = packing.unpack(table.codes[:, -_LONGEST_TRAIL:])
        sizes = packing.high - packing.low + 1
        counters = ((sizes >= _LEAST_COUNTER) & (np.ptp(states, axis=1) > 0)).nonzero()[0]
        each = math.prod(sizes[counters].tolist())
        if not 1 < each <= most:
            return None
        states[counters] = packing.low[counters, None]
        others = StateTable(packing)
        others.add(packing.pack(states))
        size = each * others.count
        affordable = size <= most and self._limits.fits(size, 8 * size)
        return packing.varied(others.codes, counters) if affordable else None

    def _rays(self, table: StateTable, parents: np.ndarray, done: int) -> Iterator[np.ndarray]:
        """Yield guesses from the paths that led to a few of the waiting states."""
        for tip in np.unique(np.linspace(done, table.count - 1, _TIPS).astype(int)).tolist():
            trail = [tip]
            while len(trail) < self._trail and (parent := parents.item(trail[-1])) != trail[-1]:
                trail.append(parent)
            passed = table.codes[:, trail]
            yield self._continuation(passed)
            # The tip may lie on a side branch, which left the periodic path a little earlier.
            yield self._continuation(passed[:, len(trail) // 3 :])

    def _continuation(self, passed: np.ndarray) -> np.ndarray:
        """Given a path's codes from last to first, return those ahead if it repeats its steps."""
        period = _period(np.diff(passed, axis=1))
        if not period:
            return passed[:, :0]
        states = self._packing.unpack(passed[:, period::-1])
        stride = states[:, -1] - states[:, 0]
        turns = np.arange((self._ray + passed.shape[1]) // period + 2)
        ahead = states[:, None, 1:] + stride[:, None, None] * turns[:, None]
        ahead = ahead.reshape(len(states), -1)
        return self._packing.pack(ahead[:, self._packing.holds(ahead)])

    def _keep_reachable(self, guesses: np.ndarray, table: StateTable) -> np.ndarray:
        """Add the guesses that known states reach through guesses, each after its parent."""
        nothing = np.empty(0, np.int32)
        if not guesses.size:
            return nothing
        local = StateTable(self._packing)
        local.add(guesses)
        starts = (table.find(local.codes) >= 0).nonzero()[0]
        try:
            moves = self._moves_within(local)
        except TooManyMoves:
            return nothing
        order, parents = search(moves, starts)
        order = order[: starts.size + self._limits.states + 1 - table.count]
        numbers, first = table.add_in_order(local.codes[:, order])
        return numbers[parents[first]]

    def _moves_within(self, local: StateTable) -> sp.csr_array:
        size, count = local.count, 0
        sources, targets = [], []
        for first in range(0, size, _BLOCK):
            moves = self._rule.moves(local.codes[:, first : first + _BLOCK], _MOST_MOVES)
            inside = slice(None) if moves.lost is None else ~moves.lost
            numbers = local.find(moves.targets[:, inside])
            sources.append((moves.source[inside][numbers >= 0] + first).astype(np.int32))
            targets.append(numbers[numbers >= 0])
            count += targets[-1].size
            if not self._limits.fits(size, count):
                raise TooManyMoves
        entries = np.ones(count), (np.concatenate(sources), np.concatenate(targets))
        return sp.csr_array(entries, shape=(size, size))


def _period(steps: np.ndarray) -> int:
    """Return the period with which most of the first columns repeat, or 0 if there is none."""
    columns = steps[0].tolist() if len(steps) == 1 else steps.T.tolist()
    # Knuth, Morris and Pratt's borders give the shortest period of every prefix.
    borders, border = [0], 0
    best = longest = 0
    for i in range(1, len(columns)):
        while border and columns[i] != columns[border]:
            border = borders[border - 1]
        border += columns[i] == columns[border]
        borders.append(border)
        if border > longest and 2 * border >= i + 1:
            best, longest = i + 1 - border, border
    return best
