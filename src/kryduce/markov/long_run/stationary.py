"""The stationary distributions of closed classes, all at once.

Let one state of each class leak at its own exit rate, and feed it at that rate. The left solve then
gives the stationary distribution divided by that state's probability. Any state will do in exact
arithmetic, but one that is visited often keeps the numbers in range and the bounds small.
"""

import numpy as np

from kryduce.markov.long_run.effort import Effort, Goal
from kryduce.markov.long_run.graph import Classes, Components
from kryduce.markov.long_run.iteration import product_cost
from kryduce.markov.long_run.rates import SUM_ROUNDOFF, WIDE, Bounded, Rates
from kryduce.markov.long_run.solver import Solver
from kryduce.markov.long_run.walks import LEAST_STATES, late_path

_WARM_UP_STEPS = 8
_ANCHOR_TRIES = 3
# A state is replaced as the anchor by one that is visited so many times as often.
_MUCH_BUSIER = 30.0


def class_distributions(rates: Rates, classes: Classes, goal: Goal, effort: Effort) -> Bounded:
    """Return each class's stationary distribution, in the order of ``classes.states``."""
    moving = classes.sizes > 1
    places = classes.spread(moving)

    def with_absorbing(found: Bounded) -> Bounded:
        if moving.all():
            return found
        values, errors = np.ones(places.size, dtype=WIDE), np.zeros(places.size, dtype=WIDE)
        values[places], errors[places] = found
        return Bounded(values, errors)

    if not moving.any():
        return with_absorbing(Bounded(np.ones(0, dtype=WIDE), np.zeros(0, dtype=WIDE)))
    classes = classes.only(moving)
    search = _Search(rates.within(classes.states), classes, effort)
    return with_absorbing(search.run(lambda found: goal(with_absorbing(found))))


class _Search:
    """Both solvers on a union of closed classes, with the choice of the anchors."""

    def __init__(self, rates: Rates, classes: Classes, effort: Effort) -> None:
        self._rates, self._classes, self._effort = rates, classes, effort
        labels = classes.spread(np.arange(classes.sizes.size, dtype=np.int32))
        components = Components(classes.sizes.size, labels, np.zeros(rates.moves.nnz, dtype=bool))
        self._solver = Solver(rates, True, effort, components)
        # What is known of the share of all jumps that leave each state.
        self._visits: np.ndarray = np.ones(rates.states)

    def run(self, goal: Goal) -> Bounded:
        """Return the distributions, as accurate as the goal asks if that can be."""

        def relative_goal(ratios: Bounded) -> float:
            return goal(self._normalized(ratios))

        attempts = self._solver.schedule(
            lambda max_cost, wide: self._eliminate(relative_goal, max_cost, wide),
            lambda max_cost: self._iterate(relative_goal, max_cost),
        )
        with np.errstate(all="ignore"):
            self._warm_up()
            return self._normalized(self._solver.best(attempts, relative_goal))

    def _warm_up(self) -> None:
        """Guess the visits by a random walk in each large class, smoothed by a few lazy steps."""
        inflows, exits = self._rates.moves.T, self._rates.exits.astype(np.float64)
        starts, sizes = self._classes.starts, self._classes.sizes
        for index in np.flatnonzero(sizes >= LEAST_STATES):
            first, depth = int(starts[index]), self._solver.plan.depth
            if path := late_path(self._rates.moves, exits, first, sizes[index], depth):
                self._visits[first : starts[index + 1]] = 0
                np.add.at(self._visits, path, 1)
        for _ in range(_WARM_UP_STEPS):
            self._visits = 0.25 * self._visits + 0.75 * (inflows @ (self._visits / exits))
        self._effort.note_products(_WARM_UP_STEPS, product_cost(self._rates) / 3)

    def _eliminate(self, goal: Goal, max_cost: float, wide: bool) -> Bounded | None:
        found = None
        for _ in range(_ANCHOR_TRIES):
            anchors, feed = self._anchors()
            rates = self._rates.leaking(feed)
            ratios = self._solver.eliminated(rates, feed, goal, max_cost, wide)
            if ratios is None:
                break
            found, self._visits = ratios, ratios.values * self._rates.exits
            if self._effort.shortfall(goal, found) <= 1 or self._are_busy(anchors):
                break
        return found

    def _iterate(self, goal: Goal, max_cost: float) -> Bounded | None:
        if self._effort.remaining <= 0:
            return None
        rates, classes, end = self._rates, self._classes, self._effort.cost + max_cost
        anchors, feed = self._anchors()
        values = self._visits / classes.spread(classes.sums(self._visits)) / rates.exits
        iteration = self._solver.iteration(rates.leaking(feed), max_cost)
        values = iteration.settle(np.where(np.isfinite(values), values, 0))
        self._visits = values * rates.exits
        if not self._are_busy(anchors):
            del iteration
            anchors, feed = self._anchors()
            iteration = self._solver.iteration(rates.leaking(feed), end - self._effort.cost)
        return self._solver.iterated(
            iteration, feed, goal, values / classes.spread(values[anchors])
        )

    def _are_busy(self, anchors: np.ndarray) -> bool:
        """Whether no other states would make much better anchors."""
        busy = self._classes.largest(self._visits) / _MUCH_BUSIER < self._visits[anchors]
        return self._effort.backend.across(bool(busy.all()), all)

    def _anchors(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the busiest state of each class, and the vector of those states' exit rates."""
        classes = self._classes
        visits = np.where(np.isnan(self._visits), 0, self._visits)
        busiest = np.flatnonzero(visits == classes.spread(classes.largest(visits)))
        anchors = busiest[np.searchsorted(busiest, classes.starts[:-1])]
        anchors = self._effort.backend.across(anchors, lambda choices: choices[0])
        feed = np.zeros(visits.size, dtype=WIDE)
        feed[anchors] = self._rates.exits[anchors]
        return anchors, feed

    def _normalized(self, ratios: Bounded) -> Bounded:
        """Scale each class to a sum of 1. Where nothing is known, its distribution is uniform."""
        classes = self._classes
        totals, doubts = classes.sums(ratios.values), classes.sums(ratios.errors)
        # The anchor's true ratio is 1, so no true total is less.
        least = np.maximum(totals * (1 - SUM_ROUNDOFF) - doubts * (1 + SUM_ROUNDOFF), 1)
        values = ratios.values / classes.spread(totals)
        errors = ratios.errors / classes.spread(least)
        errors += values * classes.spread(doubts / least + SUM_ROUNDOFF)
        known = np.isfinite(totals) & (totals > 0)
        if not known.all():
            values = np.where(
                classes.spread(known), values, classes.spread(WIDE(1) / classes.sizes)
            )
            errors[~classes.spread(known)] = 1
        return Bounded(values, errors if errors.max() <= 1 else np.fmin(errors, 1))
