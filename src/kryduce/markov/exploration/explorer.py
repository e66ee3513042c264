"""The search for a model's reachable states, a batch of states at a time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from kryduce.errors import InputError
from kryduce.markov.chains.paths import distances
from kryduce.markov.exploration.definition import Definition
from kryduce.markov.exploration.limits import Limits
from kryduce.markov.exploration.look_ahead import NARROW, LookAhead
from kryduce.markov.exploration.moves import MoveRule, Moves, TooManyMoves
from kryduce.markov.exploration.observations import Observations
from kryduce.markov.exploration.packing import Packing
from kryduce.markov.exploration.starts import initial_states
from kryduce.markov.exploration.state_space import Found, StateSpace, assemble
from kryduce.markov.exploration.table import StateTable
from kryduce.progress import Progress

_LARGEST_BATCH = 2**15
_VALUES_IN_A_BATCH = 2**20
_MOVES_IN_A_BATCH = 2**21


def explore(
    definition: Definition,
    bounds: Mapping[str, Any] | None = None,
    max_states: int | None = None,
    progress: bool = False,
) -> StateSpace:
    """Return the reachable states within the bounds, and the chain on them."""
    packing = Packing(definition.variables, bounds)
    limits = Limits(definition, packing, max_states)
    observations = Observations(definition, packing)
    count = 0
    try:
        search = _Search(definition, packing, limits, observations)
        try:
            with Progress(progress, "building", unit="states") as bar:
                search.run(bar)
        finally:
            count = search.table.count
        found = search.numbered()
        del search
        return assemble(definition, packing, observations, found)
    except MemoryError:
        raise limits.out_of_memory(count) from None


class _Search:
    """A queue of states, and the moves out of those that have left it."""

    def __init__(
        self, definition: Definition, packing: Packing, limits: Limits, observations: Observations
    ) -> None:
        self._numbering, self._limits = definition.numbering, limits
        self._observations = observations
        self._rule = MoveRule(definition, packing)
        self._look_ahead = LookAhead(definition, packing, limits)
        self._largest = min(_LARGEST_BATCH, _VALUES_IN_A_BATCH // (len(packing.variables) + 1) + 1)
        self._batch = self._largest
        self.table = StateTable(packing)
        starts = packing.pack(initial_states(definition, packing, limits))
        self._starts, _ = self.table.add(starts)
        if definition.numbering == "box":
            limits.check(packing.box, 0)
            self.table.add(packing.every_code())
        self._parents = np.arange(self.table.count, dtype=np.int32)
        self._done = self._moves = 0
        self._sources: list[np.ndarray] = []
        self._targets: list[np.ndarray] = []
        self._rates: list[np.ndarray] = []
        self._earned: list[np.ndarray] = []
        self._deadlocks: list[np.ndarray] = []
        self._leaks: list[tuple[np.ndarray, np.ndarray]] = []

    def run(self, bar: Progress) -> None:
        """Take states from the queue until it is empty."""
        table = self.table
        while self._done < table.count:
            if table.count - self._done < NARROW:
                self._adopt(self._look_ahead.extend(table, self._parents, self._done))
            moves = self._next_moves()
            self._record(moves)
            self._limits.check(table.count, self._moves)
            bar.advance(moves.frame.size)

    def numbered(self) -> Found:
        """Return what was found, in an order that does not depend on how it was found."""
        codes, size = self.table.codes, self.table.count
        entries = _drain(self._rates), (_drain(self._sources), _drain(self._targets))
        matrix = sp.csr_array(entries, shape=(size, size))
        del entries
        keys = list(codes[::-1])
        if self._numbering == "distance":
            keys.append(distances(matrix, self._starts))
        order = np.lexsort(keys)
        rank = np.empty(size, matrix.indices.dtype)
        rank[order] = np.arange(size)
        matrix = matrix[order]
        matrix = sp.csr_array((matrix.data, rank[matrix.indices], matrix.indptr), (size, size))
        lost = np.zeros(size)
        for sources, rates in self._leaks:
            np.add.at(lost, rank[sources], rates)
        earned = np.hstack(self._earned)[:, order] if self._earned else None
        deadlocks = rank[_drain(self._deadlocks)]
        return Found(codes[:, order], matrix, lost, earned, rank[self._starts], deadlocks)

    def _next_moves(self) -> Moves:
        while True:
            codes = self.table.codes[:, self._done : self._done + self._batch]
            try:
                moves = self._moves_of(codes)
            except TooManyMoves:
                if codes.shape[1] == 1:
                    raise self._limits.out_of_memory(self.table.count) from None
                self._batch = max(codes.shape[1] // 4, 1)
            else:
                if 4 * moves.source.size < _MOVES_IN_A_BATCH:
                    self._batch = min(2 * self._batch, self._largest)
                return moves

    def _moves_of(self, codes: np.ndarray) -> Moves:
        """Take moves, or raise the earliest state's fault: later ones may be guesses beyond it."""
        half = codes.shape[1] // 2
        try:
            most = _MOVES_IN_A_BATCH if half else self._limits.moves_at_once
            return self._rule.moves(codes, most)
        except InputError as error:
            fault = error
        if half:
            self._moves_of(codes[:, :half])
            self._moves_of(codes[:, half:])
        raise fault

    def _record(self, moves: Moves) -> None:
        source = np.add(moves.source, self._done, dtype=np.int32)
        rate, targets = moves.rate, moves.targets
        if moves.lost is not None:
            self._leaks.append((source[moves.lost], rate[moves.lost]))
            source, rate, targets = source[~moves.lost], rate[~moves.lost], targets[:, ~moves.lost]
        numbers, first = self.table.add(targets)
        self._adopt(source[first])
        self._sources.append(source)
        self._targets.append(numbers)
        self._rates.append(rate)
        self._deadlocks.append(moves.deadlocks + self._done)
        if self._observations.rewards_moves:
            self._earned.append(self._observations.on_transitions(moves))
        self._done += moves.frame.size
        self._moves += source.size

    def _adopt(self, parents: np.ndarray) -> None:
        """Note from where the newest states were reached."""
        count = self.table.count
        if count > self._parents.size:
            self._parents = np.concatenate([self._parents, np.empty(count, np.int32)])
        self._parents[count - parents.size : count] = parents


def _drain(pieces: list[np.ndarray]) -> np.ndarray:
    whole = np.concatenate(pieces)
    pieces.clear()
    return whole
