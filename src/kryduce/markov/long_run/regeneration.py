"""Iterating on a chain that rarely leaks, by cutting its paths at a state that it keeps visiting.

Such a system is nearly singular. With a further leak at that state, the anchor, it is not; and the
solution follows from two solves with the new system, as in the formula of Sherman and Morrison. Its
denominator is the chance of the true leak between two cuts, which is found without subtraction.
"""

import numpy as np

from kryduce.markov.long_run.effort import Accuracy, Goal
from kryduce.markov.long_run.iteration import Iteration
from kryduce.markov.long_run.rates import SUM_ROUNDOFF, WIDE, WIDE_ROUNDOFF, Bounded, Rates
from kryduce.markov.long_run.walks import LEAST_STATES, late_path

_LEAST_RETURNS = 8
_FIRST_ACCURACY = Accuracy(1e-9, relative=True)


def find_anchor(rates: Rates, start: int, depth: int) -> int | None:
    """Return a state to which a walk keeps coming back without leaking, if there is one."""
    if rates.states < LEAST_STATES:
        return None
    path = late_path(rates.moves, rates.exits.astype(np.float64), start, rates.states, depth)
    visits = np.bincount(path, minlength=1) if path else np.zeros(1)
    return int(visits.argmax()) if visits.max() >= _LEAST_RETURNS else None


class Regeneration:
    """Solves with some rates, through an iteration on `cut`: the same with a leak at the anchor."""

    def __init__(self, rates: Rates, anchor: int, left: bool) -> None:
        self._rates, self._anchor, self._left = rates, anchor, left
        self._extra = np.zeros(rates.states, dtype=WIDE)
        self._extra[anchor] = rates.exits[anchor]
        self.cut = rates.leaking(self._extra)

    def solve(self, iteration: Iteration, source: np.ndarray, goal: Goal) -> Bounded:
        """Solve for a nonnegative vector, with a bound for each entry."""

        def exact(found: Bounded) -> Bounded:
            return Bounded(found.values, np.zeros_like(found.errors))

        def first_goal(found: Bounded) -> float:
            return _FIRST_ACCURACY.shortfall(found.take(np.array([self._anchor])))

        direct = iteration.solve(source, first_goal)
        if not np.isfinite(direct.errors).all():
            return direct
        cycle = iteration.solve(
            self._extra if self._left else self._rates.leak,
            lambda found: 2 * goal(self._joined(exact(direct), found)),
        )
        if iteration.agree(1 < goal(self._joined(direct, cycle)) < np.inf):
            direct = iteration.solve(
                source, lambda found: 2 * goal(self._joined(found, exact(cycle))), direct.values
            )
        return self._joined(direct, cycle)

    def _joined(self, direct: Bounded, cycle: Bounded) -> Bounded:
        """Add to what happens before the first cut all that happens after it.

        On the right, `cycle` is each state's chance of truly leaking before a cut. On the left, it
        is the time in each state from the anchor until a cut, times the rate of cutting.
        """
        anchor, leak = self._anchor, self._rates.leak
        rounding = SUM_ROUNDOFF + float(self._rates.terms.max()) * WIDE_ROUNDOFF
        if self._left:
            escape, doubt = ((part * leak).sum() / self._extra[anchor] for part in cycle)
            returns, doubts = cycle
        else:
            escape, doubt = cycle.values[anchor], cycle.errors[anchor]
            returns, doubts = (
                np.maximum(1 - cycle.values, 0),
                cycle.errors + rounding * cycle.values,
            )
        doubt += rounding * (escape + doubt)
        level = direct.values[anchor] / escape
        values = direct.values + returns * level
        slack = (direct.errors[anchor] + level * doubt) / (escape - doubt)
        errors = direct.errors + doubts * (level + slack) + returns * slack + SUM_ROUNDOFF * values
        return Bounded(values, errors if doubt < escape else np.full_like(values, np.inf))
