"""Solving with a leaky chain by iteration, and proving the answer.

The inverse of M is nonnegative. So if y is a vector with M y >= c > 0 and a candidate's residual is
at most t c, then its error is at most t y, entry by entry. Such a y is a weighted time until the
mass leaks, and need only be crude. Left solves use the same argument with y M.
"""

import math

import numpy as np

from kryduce.backends.cpu.elimination.gauss_seidel import Splitting
from kryduce.backends.cpu.elimination.patterns import with_data
from kryduce.markov.chains.paths import reachable
from kryduce.markov.long_run.bicgstab import Bicgstab
from kryduce.markov.long_run.effort import Effort, Goal
from kryduce.markov.long_run.elimination import Elimination
from kryduce.markov.long_run.rates import WIDE, Bounded, Rates
from kryduce.results import Array

# How far the residual is reduced before anything is known of the bound.
_FIRST_REDUCTION = 1e-10
# One run in doubles gains no more than this, and the floor of the weights falls by as much.
_BEST_REDUCTION = 1e-11
_LOWEST_FLOOR = 1e-290
_TRIES = 4
_SETUP_PRODUCTS = 15


def product_cost(rates: Rates) -> float:
    """Return the nominal nanoseconds of one preconditioned product, with its vector work."""
    return 40_000 + 1.2 * rates.moves.nnz + 14.0 * rates.states


class Iteration:
    """Iterates on the jump chain of some rates, for solves on one side.

    Parameters
    ----------
    rates : Rates
    left : bool
    plan : Elimination
        Gives the components and their depth.
    effort : Effort
    max_cost : float
        What it may spend.
    anchor : int, optional
        A state towards which the mass drifts, if not towards the leaks.
    """

    def __init__(
        self,
        rates: Rates,
        left: bool,
        plan: Elimination,
        effort: Effort,
        max_cost: float,
        anchor: int | None = None,
    ) -> None:
        self._rates, self._left, self._effort = rates, left, effort
        self._wide = False  # residuals are in doubles until their rounding matters
        self._product_cost, self._patience = product_cost(rates), 40 + plan.depth
        self._end = effort.cost + min(max_cost, effort.remaining)
        effort.cost += _SETUP_PRODUCTS * self._product_cost
        exits = np.repeat(rates.exits.astype(np.float64), np.diff(rates.moves.indptr))
        jumps = with_data(rates.moves, np.divide(rates.moves.data, exits, out=exits))
        backward = jumps.T.tocsr()
        # In this order, one sweep carries mass along the shortest way out, through all components.
        order = reachable(backward, rates.leak > 0)
        if anchor is not None:
            nearest = reachable(backward, np.arange(rates.states) == anchor)
            order = np.concatenate([nearest, order[~np.isin(order, nearest, kind="table")]])
        if plan.components.number > 1:
            order = order[np.argsort(plan.components.labels[order], kind="stable")]
        jumps, order = (backward, order[::-1]) if left else (jumps, order)
        del backward, exits
        self._system = Splitting(effort.backend, jumps, order.astype(np.intp))
        self._shadow = self._system.share(np.random.default_rng(0).random(rates.states))

    @property
    def exhausted(self) -> bool:
        """Whether it has spent what it may."""
        return self._effort.cost >= self._end

    def solve(self, source: np.ndarray, goal: Goal, start: np.ndarray | None = None) -> Bounded:
        """Solve for a nonnegative vector, until the goal is met or progress ends.

        Residuals are weighed against the solution plus a floor. That starts at the solution's mean,
        and falls only if the goal cares for smaller entries.
        """
        rates, left = self._rates, self._left
        values = np.maximum(
            self._correction(source, _FIRST_REDUCTION) if start is None else start, 0
        )
        best, least = Bounded(values, np.full_like(values, np.inf)), math.inf
        floor = 1.0
        while floor > _LOWEST_FLOOR:
            sizes = values * rates.exits if left else values
            weights = sizes / sizes.max()
            weights = (weights + floor * weights.mean()).astype(np.float64)
            found, shortfall, at_rounding = self._prove(values, source, goal, weights)
            if shortfall < least or least == math.inf:
                best, least = found, shortfall
            if least <= 1 or not at_rounding or weights.min() > 1e3 * floor * weights.mean():
                break
            values, floor = found.values, floor * _BEST_REDUCTION
        return best

    def settle(self, values: np.ndarray) -> np.ndarray:
        """Improve a guess at a stationary vector, for the chain with its leaks stopped.

        That system is singular, but it lacks the slow mode of waiting for a leak.
        """
        rates = self._rates
        residual = self._residual(values, values * rates.leak).values
        loops = self._system.share((rates.leak / rates.exits).astype(np.float64))
        return abs(values + self._correction(residual, _FIRST_REDUCTION, loops=loops))

    def _correction(
        self,
        residual: np.ndarray,
        reduction: float,
        weights: np.ndarray | None = None,
        loops: Array | None = None,
    ) -> np.ndarray:
        """Return an approximate solution for a right side of any sign."""
        system, exits, backend = self._system, self._rates.exits, self._effort.backend
        right = residual if self._left else residual / exits
        unit = abs(right if weights is None else right / weights).max()
        if self.agree(not 0 < unit < np.inf):
            return np.zeros(right.size, dtype=WIDE)
        scale = None if weights is None else system.share(weights)

        def multiply(vector: Array) -> Array:
            self._effort.note_products(1, self._product_cost)
            return system(vector, loops) if scale is None else system(vector * scale) / scale

        with backend.scope():
            solver = Bicgstab(
                backend, multiply, self._shadow, self._patience, lambda: self.exhausted
            )
            start = system.right_side((right / unit).astype(np.float64))
            found = solver.solve(start if scale is None else start / scale, reduction)
            solution = system.solution(found if scale is None else found * scale) * unit
        return solution / exits if self._left else solution

    def _prove(
        self, values: np.ndarray, source: np.ndarray, goal: Goal, weights: np.ndarray
    ) -> tuple[Bounded, float, bool]:
        """Refine and bound a candidate. Also say if nothing but rounding keeps it from the goal."""
        best, least = Bounded(values, np.full_like(values, np.inf)), math.inf
        if (certificate := self._certificate(weights)) is None:
            return best, least, False
        times, cover = certificate
        smallest, failures = WIDE(np.inf), 0
        while True:
            residual, rounding = self._residual(values, source)
            ratio, floor = ((abs(residual) + rounding) / cover).max(), (rounding / cover).max()
            failures += self.agree(not ratio < smallest / 2)
            if self.agree(ratio < smallest):
                best, smallest = Bounded(values, 1.001 * ratio * times), ratio
                least = self._effort.shortfall(goal, best)
            attainable = float(floor / ratio)
            if least > 1 and not self._wide and self.agree(not attainable * least < 0.3):
                self._wide, smallest, failures = True, WIDE(np.inf), 0
                continue
            at_rounding = self.agree(attainable > 0.3)
            if least <= 1 or at_rounding or failures >= _TRIES or self.exhausted:
                return best, least, at_rounding
            reduction = max(0.2 / least, 0.1 * attainable, _BEST_REDUCTION)
            reduction = self._effort.backend.across(reduction, min)
            values = np.maximum(values + self._correction(residual, reduction, weights), 0)

    def _certificate(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Return y, and a positive lower bound on its product with M; or None if none is found."""
        demand = weights.astype(WIDE) if self._left else weights * self._rates.exits
        times, residual, reduction = np.zeros_like(demand), demand, 0.1
        for _ in range(_TRIES):
            times = np.maximum(times + self._correction(residual, reduction, weights), 0)
            residual, rounding = self._residual(times, demand)
            if not self._wide and self.agree(not (rounding < 0.05 * demand).all()):
                self._wide = True
                residual, rounding = self._residual(times, demand)
            cover = demand - residual - 2 * rounding
            if self.agree((cover / demand).min() > 0.25):
                return times, cover
            if self.exhausted or self.agree(not (rounding < demand).all()):
                break
            excess = float((abs(residual) / demand).max())
            reduction = self._effort.backend.across(max(0.05 / excess, _BEST_REDUCTION), min)
        return None

    def _residual(self, values: np.ndarray, source: np.ndarray) -> Bounded:
        self._effort.note_products(1, (1 + 4 * self._wide) * self._product_cost)
        residual, rounding = self._rates.residual(values, source, self._left, self._wide)
        return Bounded(residual.astype(WIDE, copy=False), rounding)

    def agree(self, condition: bool | np.bool) -> bool:
        """Keep the ranks on one path, even if their hosts round differently."""
        return self._effort.backend.across(bool(condition), all)
