"""What the graph alone decides: the states in which a probability is 0, and in which it is 1."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kryduce.logic.queries import Query
from kryduce.markov.chains import paths
from kryduce.markov.chains.chain import Chain
from kryduce.markov.long_run import graph
from kryduce.markov.long_run.rates import Rates, rates_of

# The entries that a search may read, step by step, before it leaves the question to the numbers.
_MOST_WORK, _WORK_OF_A_STEP = 2e9, 20_000


class Possible(NamedTuple):
    """The states from which an event has a positive probability, and from which its failure has."""

    success: np.ndarray
    failure: np.ndarray


class Race(NamedTuple):
    """An until, as the states that leave it open, and those in which it has succeeded.

    A negated until also succeeds if it stays open. Mass that leaks fails either way.
    """

    open: np.ndarray
    won: np.ndarray
    negated: bool

    @classmethod
    def of(cls, stay: np.ndarray, goal: np.ndarray, negated: bool) -> "Race":
        """Return the race of ``stay U goal``, or of its negation."""
        return cls(stay & ~goal, ~(stay | goal) if negated else goal, negated)

    @property
    def ahead(self) -> np.ndarray:
        """The states that succeed if time runs out in them."""
        return self.won | self.open if self.negated else self.won


class Graph:
    """A chain's moves, without their rates."""

    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        self._everywhere = np.ones(chain.states, bool)

    @cached_property
    def rates(self) -> Rates:
        """The rates between different states, and the leak."""
        return rates_of(self._chain)

    @cached_property
    def leaks(self) -> np.ndarray:
        """The mask of the states that lose mass."""
        return self.rates.leak > 0

    @cached_property
    def loops(self) -> np.ndarray:
        """The weight of each state's self-loop, as a next step."""
        chain = self._chain
        if chain.kind == "dtmc":
            return chain.matrix.diagonal()
        loops = np.zeros(chain.states) if chain.self_loops is None else chain.self_loops
        return np.where(chain.matrix.diagonal() == 0, 1.0, loops)

    @cached_property
    def _classes(self) -> graph.Classes:
        return graph.closed_sets(self.rates)

    @cached_property
    def recurrent(self) -> np.ndarray:
        """The mask of the closed classes."""
        return self._settled_within(self._everywhere)

    def _settled_within(self, states: np.ndarray) -> np.ndarray:
        """Return the mask of the closed classes that lie wholly in a mask."""
        classes, mask = self._classes, np.zeros_like(states)
        if classes.states.size:
            mask[classes.only(~classes.largest(~states[classes.states])).states] = True
        return mask

    def lasting(self, race: Race) -> np.ndarray:
        """Return the states that win a race with no time bound, once they are reached."""
        return race.won | self._settled_within(race.open) if race.negated else race.won

    def possible(self, query: Query, *conditions: np.ndarray) -> Possible | None:
        """Decide a probability's query. None means that this would take too many steps."""
        try:
            if query.kind == "until":
                return self._until(query, *conditions)
            found = Possible(conditions[0], ~conditions[0])
            if query.kind == "next":
                return self._step(found)
            if query.kind == "at":
                return self._after(found, self._everywhere, query.time)
            recurrent = self.recurrent
            found = Possible(found.success & recurrent, (found.failure & recurrent) | self.leaks)
            return Possible(
                *(paths.leading_to(self.rates.moves, each, self._everywhere) for each in found)
            )
        except _TooLong:
            return None

    def _until(self, query: Query, stay: np.ndarray, goal: np.ndarray) -> Possible:
        race = Race.of(stay, goal, query.negated)
        if query.time == math.inf:
            never, surely = graph.never_and_surely(self.rates, self.lasting(race), ~race.open)
            found = Possible(~never, ~surely)
        else:
            found = self._after(Possible(race.ahead, ~race.ahead), race.open, query.time)
        if query.delay is None:
            return found
        delay = query.delay
        if self._chain.kind == "dtmc":
            found, delay = self._step(found), delay - 1
        success, failure = found
        success = np.where(stay, success, query.negated)
        return self._after(
            Possible(success, np.where(stay, failure, not query.negated)), stay, delay
        )

    def _step(self, found: Possible) -> Possible:
        return Possible(self._before(found.success), self._before(found.failure) | self.leaks)

    def _before(self, states: np.ndarray) -> np.ndarray:
        return (self.rates.moves @ states.astype(np.float64) > 0) | (states & (self.loops > 0))

    def _after(self, found: Possible, moving: np.ndarray, time: float) -> Possible:
        """Look back from a time, through a chain that stops outside `moving`."""
        if time == 0:
            return found
        leaks = self.leaks & moving
        if self._chain.kind == "ctmc":
            ends = found.success, found.failure | leaks
            return Possible(*(paths.leading_to(self.rates.moves, each, moving) for each in ends))
        success = self._steps_back(found.success, moving, np.zeros_like(leaks), int(time))
        return Possible(success, self._steps_back(found.failure, moving, leaks, int(time)))

    def _steps_back(
        self, states: np.ndarray, moving: np.ndarray, leaks: np.ndarray, steps: int
    ) -> np.ndarray:
        """Return the states that may be in a mask, or may have leaked, after so many steps."""
        states = np.where(moving, self._before(states) | leaks, states)
        mark, marked_at, step = states, 1, 1
        while step < steps:
            earlier = np.where(moving, self._before(states) | leaks, states)
            if step == 1 and not np.any(states & ~earlier):  # the set only grows, by distance
                backward = paths.stopped(self.rates.moves, ~moving).T.tocsr()
                distances = paths.distances(backward, np.flatnonzero(states))
                return (distances >= 0) & (distances < min(steps, states.size + 1))
            if np.array_equal(earlier, states):
                break
            states, step = earlier, step + 1
            if np.array_equal(states, mark):  # Brent's search for the period
                steps = step + (steps - step) % (step - marked_at)
            elif step == 2 * marked_at:
                mark, marked_at = states, step
            if step * (self.rates.moves.nnz + _WORK_OF_A_STEP) > _MOST_WORK:
                raise _TooLong
        return states


class _TooLong(Exception):
    """The search has used up its work."""
