"""Finding many states at once where the search is narrow and deep.

A step of the search costs about as much for one state as for a thousand. So when few states wait,
it pays to guess those that lie ahead, to take the moves of all guesses in one step, and to keep the
ones that the waiting states do reach. A wrong guess costs time, and never changes the result.
"""

import functools

import numpy as np
import scipy.sparse as sp

from kryduce.markov.exploration import graph
from kryduce.markov.exploration.definition import Definition
from kryduce.markov.exploration.limits import Limits
from kryduce.markov.exploration.moves import MoveRule, TooManyMoves
from kryduce.markov.exploration.packing import Packing
from kryduce.markov.exploration.table import StateTable

NARROW = 512
"""A step with fewer states than this is mostly overhead."""

_FIRST_PATIENCE = 8
_TIPS = 3
_SHORTEST_TRAIL, _LONGEST_TRAIL = 64, 4096
_SHORTEST_RAY, _LONGEST_RAY = 512, 2**15
_LARGEST_BOX = 2**23
_BLOCK, _MOST_MOVES = 2**14, 2**22


class LookAhead:
    """Decides when to guess, and what: the continuation of a periodic path, or every state."""

    def __init__(self, definition: Definition, packing: Packing, limits: Limits) -> None:
        self._definition, self._packing, self._limits = definition, packing, limits
        self._narrow_steps = self._waited = 0
        self._patience, self._ray, self._trail = _FIRST_PATIENCE, _SHORTEST_RAY, _SHORTEST_TRAIL
        self._box_tried = False

    @functools.cached_property
    def _rule(self) -> MoveRule:
        return MoveRule(self._definition, self._packing, strict=False)

    def extend(self, table: StateTable, parents: np.ndarray, done: int) -> np.ndarray:
        """Note a narrow step, and perhaps add reachable states. Returns the new states' parents."""
        self._narrow_steps += 1
        self._waited += 1
        box = self._packing.box
        # Trying every state is put off until the narrow steps have cost as much as it will.
        if not self._box_tried and box <= min(2 * NARROW * self._narrow_steps, _LARGEST_BOX):
            self._box_tried = True
            if self._limits.fits(box, 8 * box):
                return self._keep_reachable(self._packing.every_code(), table, done)
        if self._waited < self._patience:
            return parents[:0]
        tips = np.unique(np.linspace(done, table.count - 1, _TIPS).astype(int))
        rays = [self._continuation(int(tip), table.codes, parents) for tip in tips]
        found = self._keep_reachable(np.hstack(rays), table, done)
        self._waited = 0
        if found.size >= self._ray // 2:
            self._patience, self._ray = 2, min(4 * self._ray, _LONGEST_RAY)
        else:  # a longer trail may show a longer period, such as that of an outer loop
            self._ray = max(self._ray // 2, _SHORTEST_RAY)
            self._trail = min(2 * self._trail, _LONGEST_TRAIL)
            self._patience = _FIRST_PATIENCE if found.size >= 64 else 2 * self._patience
        return found

    def _continuation(self, tip: int, codes: np.ndarray, parents: np.ndarray) -> np.ndarray:
        """Return the codes ahead of a state, if the path to it goes on repeating its last steps."""
        trail = [tip]
        while len(trail) < self._trail and (parent := parents.item(trail[-1])) != trail[-1]:
            trail.append(parent)
        passed = codes[:, trail]
        period = _period(np.diff(passed, axis=1))
        if not period:
            return codes[:, :0]
        states = self._packing.unpack(passed[:, period::-1])
        stride = states[:, -1] - states[:, 0]
        turns = np.arange(1, max(self._ray // period, 2) + 1)
        ahead = states[:, None, 1:] + stride[:, None, None] * turns[:, None]
        ahead = ahead.reshape(len(states), -1)
        return self._packing.pack(ahead[:, self._packing.holds(ahead)])

    def _keep_reachable(self, guesses: np.ndarray, table: StateTable, done: int) -> np.ndarray:
        """Add the guesses that the waiting states reach through guesses, each after its parent."""
        nothing = np.empty(0, np.int32)
        if not guesses.size:
            return nothing
        local = StateTable(self._packing)
        starts, _ = local.add(table.codes[:, done:])
        local.add(guesses)
        try:
            moves = self._moves_within(local)
        except TooManyMoves:
            return nothing
        order, parents = graph.search(moves, starts)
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
    columns = steps.T.tolist()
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
