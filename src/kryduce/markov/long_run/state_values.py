"""The questions without a time bound that have one number for each state.

Every function takes a checked chain, and host masks and vectors. Its `Result` holds host vectors:
a value for each state, and a bound on each value's error. Given `start`, a distribution, it holds
the mean from there and its bound instead, and only that has to meet the tolerance. With `rtol`,
`tol` is ignored. None of them warns, so that callers decide what `converged=False` means.
"""

from collections.abc import Callable

import numpy as np

from kryduce.errors import InputError
from kryduce.markov.chains.chain import Chain
from kryduce.markov.chains.paths import leading_to, reached, stopped
from kryduce.markov.long_run import graph
from kryduce.markov.long_run.effort import Accuracy, Effort, Goal
from kryduce.markov.long_run.graph import Classes
from kryduce.markov.long_run.rates import (
    START_ROUNDOFF,
    SUM_ROUNDOFF,
    WIDE,
    WIDE_ROUNDOFF,
    Bounded,
)
from kryduce.markov.long_run.solver import Solver
from kryduce.markov.long_run.stationary import class_distributions
from kryduce.markov.long_run.whole_chain import WholeChain
from kryduce.results import Result


def until_probability(
    chain: Chain,
    target: np.ndarray,
    avoid: np.ndarray | None = None,
    *,
    start: np.ndarray | None = None,
    tol: float = 1e-8,
    rtol: float | None = None,
    effort: Effort | None = None,
) -> Result:
    """Return the chance of reaching `target` before `avoid`. A state in both is a target."""
    question = _Question(chain, start, Accuracy.of(tol, rtol), effort)
    target = question.whole.gather(target)
    avoid = None if avoid is None else question.whole.gather(avoid)
    never, surely = graph.never_and_surely(question.rates, target, avoid)
    with np.errstate(all="ignore"):
        source = question.rates.moves @ surely.astype(WIDE)
        found = question.fill(surely.astype(WIDE), ~(never | surely), source)
        return question.result(Bounded(np.fmin(found.values, 1), np.fmin(found.errors, 1)))


def accumulated_reward(
    chain: Chain,
    target: np.ndarray | None,
    reward: np.ndarray | None = None,
    *,
    start: np.ndarray | None = None,
    tol: float = 1e-8,
    rtol: float | None = None,
    effort: Effort | None = None,
) -> Result:
    """Return the expected reward until `target`, or for all time if that is None.

    No `reward` means time. The answer is infinite where the target may be missed, or, for all time,
    where the chain may settle in a class that earns.
    """
    question = _Question(chain, start, Accuracy.of(tol, rtol), effort)
    rates = question.rates
    reward = np.ones(rates.states) if reward is None else question.whole.gather(reward)
    known = np.zeros(rates.states, dtype=WIDE)
    if target is None:
        ends = np.zeros(rates.states, dtype=bool)
        ends[graph.closed_sets(rates).states] = True
        gains, losses = (
            leading_to(rates.moves, ends & earns, np.ones_like(ends))
            for earns in (reward > 0, reward < 0)
        )
        if np.any(gains & losses):
            raise InputError(
                "the total reward has no value, since both its gains and its losses are infinite"
            )
        known[gains], known[losses] = np.inf, -np.inf
    else:
        ends = question.whole.gather(target)
        known[~graph.never_and_surely(rates, ends)[1]] = np.inf
    with np.errstate(all="ignore"):
        return question.result(question.fill_signed(known, ~ends & (known == 0), reward, reward))


def average_reward(
    chain: Chain,
    reward: np.ndarray,
    *,
    start: np.ndarray | None = None,
    tol: float = 1e-8,
    rtol: float | None = None,
    effort: Effort | None = None,
) -> Result:
    """Return the long-run average reward. Mass that has leaked earns nothing."""
    question = _Question(chain, start, Accuracy.of(tol, rtol), effort)
    rates, reward = question.rates, question.whole.gather(reward)
    classes = graph.closed_sets(rates)
    visited = (
        question.visited(np.ones(rates.states, dtype=bool)) if classes.sizes.size > 1 else None
    )
    if visited is not None:
        classes = classes.only(visited[classes.states[classes.starts[:-1]]])
    known = np.zeros(rates.states, dtype=WIDE)
    with np.errstate(all="ignore"):
        if not classes.states.size:
            return question.result(Bounded(known, known))
        means, doubts = _class_means(question, classes, reward[classes.states])
        if means.size == 1 and not rates.leak.any():
            return question.result(Bounded(known + means[0], known + doubts[0]))
        known[classes.states] = classes.spread(means)
        passing = np.ones(rates.states, dtype=bool)
        passing[classes.states] = False
        gains, losses = rates.moves @ np.maximum(known, 0), rates.moves @ np.minimum(known, 0)
        values, errors = question.fill_signed(known, passing, gains, losses)
        # A passing state's value is an average of the classes' means, and so is what it inherits.
        inherited = np.full_like(values, doubts.max())
        if np.all(means >= 0) or np.all(means <= 0):
            share = np.where(doubts > 0, doubts / abs(means), 0).max()
            inherited = np.fmin(inherited, share * (abs(values) + errors))
        inherited[classes.states] = classes.spread(doubts)
        return question.result(Bounded(values, errors + inherited))


def _class_means(question: "_Question", classes: Classes, reward: np.ndarray) -> Bounded:
    """Return each class's mean reward. A class whose states all earn the same needs no solve."""
    low, high = -classes.largest(-reward), classes.largest(reward)
    values, errors = high.astype(WIDE), np.zeros(high.size, dtype=WIDE)
    varied = low < high
    if not varied.any():
        return Bounded(values, errors)
    classes, reward = classes.only(varied), reward[classes.spread(varied)]

    def means(found: Bounded) -> Bounded:
        # The errors of a distribution sum to 0, so only a reward's distance from the mean counts.
        mean = classes.sums(found.values * reward)
        doubt = classes.sums(found.errors * abs(reward - classes.spread(mean)))
        return Bounded(mean, doubt + 3 * SUM_ROUNDOFF * classes.sums(found.values * abs(reward)))

    accuracy = question.accuracy * 0.4
    found = class_distributions(
        question.rates, classes, lambda x: accuracy.shortfall(means(x)), question.effort
    )
    values[varied], errors[varied] = means(found)
    return Bounded(values, np.fmin(errors, 1.001 * (high.astype(WIDE) - low) + abs(values) * 1e-15))


class _Question:
    """A chain, the start if there is one, and the accuracy that is asked for."""

    def __init__(
        self, chain: Chain, start: np.ndarray | None, accuracy: Accuracy, effort: Effort | None
    ) -> None:
        self.whole, self.accuracy, self.effort = WholeChain(chain), accuracy, effort or Effort()
        self.rates = self.whole.rates
        self._starts = None
        if start is not None:
            start = self.whole.gather(start)
            self._starts = np.flatnonzero(start)
            self._weights = start[self._starts] / start[self._starts].sum(dtype=WIDE)

    def visited(self, moving: np.ndarray) -> np.ndarray:
        """Return the states that matter: those of a mask that the start reaches within it."""
        if self._starts is None:
            return moving
        sources = np.zeros_like(moving)
        sources[self._starts] = True
        return moving & reached(stopped(self.rates.moves, ~moving), sources)

    def fill(
        self, known: np.ndarray, unknown: np.ndarray, source: np.ndarray, goal: Goal | None = None
    ) -> Bounded:
        """Complete known values by the solution of M x = source on a mask of unknown states."""
        goal = goal or self.goal(0.5)
        states = np.flatnonzero(self.visited(unknown))
        if not states.size or (self._starts is not None and np.isinf(known[self._starts]).any()):
            return Bounded(known, np.zeros_like(known))
        rounding = float(self.rates.terms.max()) * WIDE_ROUNDOFF  # of the source

        def completed(found: Bounded) -> Bounded:
            values, errors = known.copy(), np.zeros_like(known)
            values[states], errors[states] = found
            return Bounded(values, errors)

        solver = Solver(self.rates.within(states), False, self.effort)
        values, errors = solver.solve(source[states].astype(WIDE), lambda x: goal(completed(x)))
        return completed(Bounded(values, errors + rounding * (values + errors)))

    def fill_signed(
        self, known: np.ndarray, unknown: np.ndarray, gains: np.ndarray, losses: np.ndarray
    ) -> Bounded:
        """Do as `fill` for a source in two parts: what is positive, and what is negative."""

        def part(base: np.ndarray, source: np.ndarray, goal: Goal) -> Bounded:
            earning = leading_to(self.rates.moves, unknown & (source > 0), unknown)
            return self.fill(base, earning, source, goal)

        gains, losses = np.maximum(gains, 0), np.maximum(-losses, 0)
        if not losses[unknown].any():
            return part(known, gains, self.goal(0.5))
        share = 0.25
        for _ in range(2):  # if the parts nearly cancel, each is needed more accurately
            up = part(np.maximum(known, 0), gains, self.goal(share))
            down = part(np.maximum(-known, 0), losses, self.goal(share))
            values = up.values - down.values
            rounding = np.where(np.isfinite(values), WIDE_ROUNDOFF * abs(values), 0)
            found = Bounded(values, up.errors + down.errors + rounding)
            if self.effort.shortfall(self.goal(0.5), found) <= 1:
                break
            share = 1e-18 / self.accuracy.tol if self.accuracy.relative else share * 1e-6
        return found

    def goal(self, share: float) -> Callable[[Bounded], float]:
        """Return the goal of meeting a share of the tolerance."""
        return lambda found: (self.accuracy * share).shortfall(self._watched(found))

    def result(self, found: Bounded) -> Result:
        """Return what was asked for, in doubles."""
        values, errors = self._watched(found, START_ROUNDOFF + 2 * SUM_ROUNDOFF).rounded()
        errors = np.where(errors >= 0, errors, np.inf)
        converged = self.accuracy.shortfall(Bounded(values, errors)) <= 1
        work = self.effort.products, self.effort.factorizations
        if self._starts is not None:
            return Result(float(values), float(errors), True, converged, *work)
        return Result(values[self.whole.own], errors[self.whole.own], True, converged, *work)

    def _watched(self, found: Bounded, rounding: float = 0.0) -> Bounded:
        """Return all values, or their mean from the start."""
        if self._starts is None:
            return found
        values, errors = found.take(self._starts)
        if values.size == 1:
            return Bounded(values[0], errors[0])
        mean = (self._weights * values).sum()
        if np.isinf(values).any():  # the graph's infinities have no error, but an overflow has
            return Bounded(mean, np.where(np.isinf(mean), errors.max(), np.inf))
        return Bounded(mean, (self._weights * (errors + rounding * (abs(values) + errors))).sum())
