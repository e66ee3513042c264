"""Choosing between elimination and iteration, and turning to the other when one cannot certify."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from kryduce.markov.long_run.effort import Accuracy, Effort, Goal
from kryduce.markov.long_run.elimination import Elimination
from kryduce.markov.long_run.graph import Components
from kryduce.markov.long_run.iteration import Iteration, product_cost
from kryduce.markov.long_run.rates import WIDE, WIDE_ROUNDOFF, Bounded, Rates
from kryduce.markov.long_run.regeneration import Regeneration, find_anchor
from kryduce.markov.long_run.rounds import DENSE_STATES

# Long doubles have no BLAS, so that last resort is given a nominal minute.
_WIDE_COST = 6e10
_HAS_WIDE_RANGE = np.finfo(WIDE).maxexp > np.finfo(np.float64).maxexp
# Factors beyond these many entries, and so many for each rate, are spared if iteration is expected
# to take no more than a few times as long.
_LARGE_FACTORS, _ENTRIES_PER_RATE, _TIME_FOR_MEMORY = 1e8, 10, 8
# Iteration is the less predictable, so an elimination that looked cheaper may cost this much more.
_OVERRUN = 4
# A component of this size is a stage by itself.
_STAGE_STATES = 1000
_STAGE_ACCURACY = Accuracy(1e-10, relative=True)

Attempts = Iterator[Bounded | None]


class Solver:
    """Solves with M for rates in which every state leads to a leak, to a bound for each entry."""

    def __init__(
        self, rates: Rates, left: bool, effort: Effort, components: Components | None = None
    ) -> None:
        self.rates, self.left, self.effort = rates, left, effort
        self.plan = Elimination(rates.moves, _memory(effort), components)
        self._factorized, self._iteration_may_help = False, True

    def solve(self, source: np.ndarray, goal: Goal) -> Bounded:
        """Solve for a nonnegative vector. If the goal cannot be met, return the best attempt."""
        return self.best(self._attempts(source, goal), goal)

    def best(self, attempts: Attempts, goal: Goal) -> Bounded:
        """Return the first attempt that meets the goal, or else the one that comes nearest."""
        zeros = np.zeros(self.rates.states, dtype=WIDE)
        best, least = Bounded(zeros, zeros + np.inf), math.inf
        with np.errstate(all="ignore"):
            for found in filter(None, attempts):
                shortfall = self.effort.shortfall(goal, found)
                if shortfall < least or (least == math.inf and np.isfinite(found.errors).all()):
                    best, least = found, shortfall
                if least <= 1:
                    break
        return best

    def schedule(
        self,
        eliminate: Callable[[float, bool], Bounded | None],
        iterate: Callable[[float], Bounded | None],
        divide: Callable[[], Attempts] | None = None,
    ) -> Attempts:
        """Try ``eliminate(max_cost, wide)`` and ``iterate(max_cost)``, the cheaper one first.

        If neither is quick for the whole, `divide` lets each large component choose for itself.
        """
        method, tiny = self.effort.method, self.rates.states <= DENSE_STATES
        expected = product_cost(self.rates) * (80 + 2 * self.plan.depth)
        if method == "auto" and not tiny and self.plan.depth:
            if self._suits_elimination(expected):
                yield eliminate(_OVERRUN * expected, False)
            if not self._factorized:
                yield iterate(self._patience(expected))
            if divide and not self._factorized and len(self._stages) > 1:
                yield eliminate(30 * expected, False)
                if not self._factorized:
                    yield from divide()
                    return
        if method != "iteration":
            if not self._factorized:
                yield eliminate(math.inf, False)
            if self._factorized and _HAS_WIDE_RANGE:
                yield eliminate(_WIDE_COST, True)
        if method != "elimination" and self._iteration_may_help:
            yield iterate(expected * (3 if self._factorized else 20 if tiny else 100))

    def _suits_elimination(self, iteration_cost: float) -> bool:
        """Whether it is predicted to beat iteration, by enough for the memory that it takes."""
        if self.plan.guess().cost > iteration_cost:
            return False
        size = self.plan.forecast(min(_OVERRUN * iteration_cost, self.effort.remaining))
        most = max(_LARGE_FACTORS, _ENTRIES_PER_RATE * self.rates.moves.nnz)
        suits = size is not None and (
            size.entries <= most or _TIME_FOR_MEMORY * size.cost < iteration_cost
        )
        return self.effort.backend.across(suits, all)

    def _patience(self, expected: float) -> float:
        """Return what iteration may cost before elimination is tried, whatever memory it takes."""
        guess = self.plan.guess().cost
        size = (
            self.plan.forecast(min(expected, self.effort.remaining)) if guess <= expected else None
        )
        patience = 2 * size.cost if size else min(max(guess, 4 * expected), 30 * expected)
        return self.effort.backend.across(patience, max)

    def eliminated(
        self, rates: Rates, source: np.ndarray, goal: Goal, max_cost: float, wide: bool
    ) -> Bounded | None:
        """Solve by elimination, with any leak. Return None if that would take too much."""
        effort = self.effort
        factor = self.plan.factorize(rates, min(max_cost, effort.remaining), wide)
        if effort.backend.across(factor is None, any) or factor is None:
            return None
        self._factorized = True
        effort.factorizations += 1
        effort.cost += factor.cost
        found = factor.enclose(source, self.left)
        shortfall, previous = effort.shortfall(goal, found), math.inf
        while 1 < shortfall < previous / 2:
            effort.note_products(1, 5 * product_cost(rates) + 4 * factor.entries)
            found = factor.refine(found, source, self.left)
            shortfall, previous = effort.shortfall(goal, found), shortfall
        return found

    def iteration(self, rates: Rates, max_cost: float, anchor: int | None = None) -> Iteration:
        """Prepare to iterate, with any leak."""
        return Iteration(rates, self.left, self.plan, self.effort, max_cost, anchor)

    def iterated(
        self, iteration: Iteration, source: np.ndarray, goal: Goal, start: np.ndarray | None = None
    ) -> Bounded:
        """Solve by iteration, and note whether more of it might help."""
        found = iteration.solve(source, goal, start)
        self._iteration_may_help = iteration.exhausted
        return found

    def _attempts(self, source: np.ndarray, goal: Goal) -> Attempts:
        def eliminate(max_cost: float, wide: bool) -> Bounded | None:
            return self.eliminated(self.rates, source, goal, max_cost, wide)

        def iterate(max_cost: float) -> Bounded | None:
            if self.effort.remaining <= 0:
                return None
            anchor = find_anchor(self.rates, int(source.argmax()) * self.left, self.plan.depth)
            if anchor is None:
                return self.iterated(self.iteration(self.rates, max_cost), source, goal)
            regeneration = Regeneration(self.rates, anchor, self.left)
            iteration = self.iteration(regeneration.cut, 2 * max_cost, anchor)
            found = regeneration.solve(iteration, source, goal)
            self._iteration_may_help = iteration.exhausted
            return found

        def divide() -> Attempts:
            yield (found := self._by_stages(source, _STAGE_ACCURACY))
            if (shortfall := self.effort.shortfall(goal, found)) < 1e6:
                yield self._by_stages(source, _STAGE_ACCURACY * (0.1 / shortfall))

        return self.schedule(eliminate, iterate, divide)

    @cached_property
    def _stages(self) -> list[np.ndarray]:
        """The states of each large component and of each run of small ones, as they are needed."""
        sizes = np.bincount(self.plan.components.labels)
        large = sizes >= _STAGE_STATES
        cuts = np.cumsum(sizes)[:-1][large[:-1] | large[1:]]
        if not cuts.size:
            return []
        stages = np.split(np.argsort(self.plan.components.labels, kind="stable"), cuts)
        return stages[::-1] if self.left else stages

    def _by_stages(self, source: np.ndarray, accuracy: Accuracy) -> Bounded:
        """Let each stage choose its own solver, and pass its errors on to those that follow."""
        rates = self.rates
        inputs = rates.moves.T.tocsr() if self.left else rates.moves
        values, errors = np.zeros((2, rates.states), dtype=WIDE)
        for states in self._stages:
            rows, solver = inputs[states], Solver(rates.within(states), self.left, self.effort)
            gains = source[states] + rows @ values
            doubts = rows @ errors + (np.diff(rows.indptr) + 2) * WIDE_ROUNDOFF * gains
            if not np.isfinite(doubts).all():
                return Bounded(values, errors + np.inf)
            if not doubts.any():
                continue
            found = solver.solve(gains, accuracy.shortfall)
            share = np.where(doubts > 0, doubts / gains, 0).max()
            values[states] = found.values
            errors[states] = found.errors + 1.001 * share * (found.values + found.errors)
        return Bounded(values, np.where(errors >= 0, errors, np.inf))


def _memory(effort: Effort) -> float | None:
    """Return the bytes of a rank, which shares its host; or None for all of the host's."""
    backend = effort.backend
    return backend.free_memory() if backend.is_distributed else None
