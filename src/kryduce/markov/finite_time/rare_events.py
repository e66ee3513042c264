"""Solving to a relative tolerance, however small the answer.

An absolute tolerance is tried first, since it settles most answers. Zeros are then read from the
graph, and what is left takes the cheapest of the routes that keep tiny numbers accurate.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from kryduce.markov.finite_time import entrywise_routes
from kryduce.markov.finite_time.choice import (
    LONGEST_WAIT,
    rounding_floor,
    solve_absolute,
    usual_cost,
)
from kryduce.markov.finite_time.entrywise_routes import Estimates, steps_needed
from kryduce.markov.finite_time.problem import Options, Problem, Solution
from kryduce.markov.finite_time.rational.routes import Routes, no_room, without_leak
from kryduce.markov.finite_time.rational.shift_invert import Windows
from kryduce.markov.finite_time.rational.squaring import Squaring
from kryduce.markov.finite_time.tilting import by_tilting
from kryduce.markov.finite_time.uniformized import MOST_STEPPING, too_many_steps
from kryduce.markov.finite_time.zeros import earns_nothing
from kryduce.markov.long_run.rates import SMALLEST
from kryduce.markov.uniformization.plain_stepping import OUT_OF_PRODUCTS
from kryduce.markov.uniformization.poisson_weights import UNIT_ROUNDOFF

# The first absolute tolerance suits answers down to this share of the largest reward. Truncation
# is pressed lower by the same factor again.
_FIRST_GUESS = 1e-3
# Windows certify an absolute error of this much on nearly every chain.
_EASY_FOR_WINDOWS = 1e-9
# Relative stepping is charged about this many times the rounding floor.
_STEPPING_ROUNDING = 5
# The same for tilting, which is tried where the other routes cost this many usual aggregations.
_TILTING_ROUNDING, _TILTING_COST = 30, 5
_LEAST_ANSWER = 1e-300


def solve_relative(problem: Problem, options: Options) -> Solution:
    """Solve a problem whose times are distinct and rising, to `options.rtol`."""
    search = _Search(problem, options)
    if options.method != "uniformization" and not search.has_cheap_route():
        search.try_absolute()
    if search.missed() and problem.has_entries:
        search.read_zeros()
    if search.missed() and options.method in ("auto", "rational", "uniformization"):
        search.try_entrywise()
    return search.solution()


class _Search:
    """The best value so far for each answer, with its error, on the host."""

    def __init__(self, problem: Problem, options: Options) -> None:
        backend = problem.backend
        with backend.scope():
            self._reward = backend.to_host(backend.to_device(problem.reward))
        self._problem, self._options, self._rtol = problem, options, options.rtol or 0.0
        self._sizes = [
            backend.across(float((sign * self._reward).max(initial=0)), max) for sign in (1, -1)
        ]
        shape = (len(problem.times), *self._reward.shape * (problem.initial is None))
        spans = np.array([float(time) if problem.cumulative else 1.0 for time in problem.times])
        self._spans = spans.reshape(-1, *[1] * (len(shape) - 1))
        with np.errstate(over="ignore"):
            self._largest = np.zeros(shape) + self._spans * max(self._sizes)
        # An error of 0 says that an answer is exact, so it must not come from an underflow.
        self._underflow = SMALLEST * (self._spans > 0) * any(self._sizes)
        self._values, self._errors = np.zeros(shape), self._largest + self._underflow
        self._products, self._factorizations, self._certified, self._cause = 0, 0, True, ""

    def missed(self) -> list[int]:
        """Return the indices of the times at which some answer is not yet within the tolerance."""
        rows = self._short().reshape(len(self._values), -1).any(axis=1)
        return np.flatnonzero(self._problem.backend.across(rows, sum)).tolist()

    def has_cheap_route(self) -> bool:
        """Whether an entrywise route costs about as little as an absolute answer."""
        problem = self._problem
        if not problem.has_entries or self._options.method not in ("auto", "rational"):
            return False
        cost = min(self._stepping_cost(problem), Squaring(problem, self._options).cost)
        return cost < 2 * usual_cost(problem)

    def try_absolute(self) -> None:
        """Solve to an absolute tolerance; and again, if that shows which one would do."""
        floor = 10 * rounding_floor(self._problem)
        tol = max(_FIRST_GUESS * self._rtol, min(floor, self._rtol / 4), 1e-12)
        for _ in range(2):
            if not (missed := self.missed()):
                return
            problem = self._at(missed)
            options = replace(self._left(), tol=tol, rtol=None, truncation_share=_FIRST_GUESS)
            found = solve_absolute(problem, options)
            with problem.backend.scope():
                values = problem.backend.to_host(problem.backend.xp.stack(found.values))
            errors = np.reshape(found.errors, self._spans[missed].shape)
            self._improve(missed, Estimates(values, errors, found.products, found.factorizations))
            self._certified &= found.certified
            if found.shortfall:
                self._cause = found.shortfall.partition(": ")[2]
                return
            with np.errstate(all="ignore"):
                least = ((abs(self._values) - self._errors) / self._largest)[self._short()]
            tol = self._rtol / 2 * problem.backend.across(float(least.min(initial=1)), min)
            if not tol > min(floor + 1e-14, _EASY_FOR_WINDOWS):
                return

    def read_zeros(self) -> None:
        """Settle the answers that the graph shows to be zero."""
        missed = self.missed()
        problem = without_leak(self._at(missed))
        for index, zero in zip(missed, earns_nothing(problem), strict=True):
            if problem.initial is None:
                place: tuple = index, zero[: self._reward.size]
            else:
                place = index, zero[problem.initial > 0].all()
            self._values[place] = self._errors[place] = 0.0

    def try_entrywise(self) -> None:
        """Take the routes that keep relative errors small, for each sign that the reward has."""
        missed = self.missed()
        problem, spans = self._at(missed), self._spans[missed]
        ends = [end for end in (self._sizes[0], -self._sizes[1]) if end]
        with np.errstate(all="ignore"):
            parts = [replace(problem, reward=np.maximum(self._reward / end, 0)) for end in ends]
        for found in zip(*map(self._routes, parts), strict=False):
            values = errors = np.zeros(())
            with np.errstate(all="ignore"):
                for end, part in zip(ends, found, strict=True):
                    values = values + end * part.values
                    errors = errors + abs(end) * (part.errors + 4 * UNIT_ROUNDOFF * part.values)
                self._improve(missed, Estimates(values * spans, errors * spans + SMALLEST))
            if not self.missed():
                return

    def solution(self) -> Solution:
        """Return the values on the device."""
        backend, missed = self._problem.backend, self.missed()
        with backend.scope():
            values = backend.to_device(self._values)
            rows = [values[index, ...][()] for index in range(len(self._values))]
        errors = list(self._errors) if self._problem.initial is None else self._errors.tolist()
        shortfall = self._shortfall(missed[-1]) if missed else ""
        return Solution(
            rows, errors, shortfall, self._certified, self._products, self._factorizations
        )

    def _routes(self, problem: Problem) -> Iterator[Estimates]:
        """Yield the estimates of one route after another, cheapest first, counting their work."""
        for found in self._estimates(problem):
            self._products += found.products
            self._factorizations += found.factorizations
            self._cause = found.cause
            if problem.initial is None:  # without the state for lost mass
                own = slice(self._reward.size)
                found = Estimates(found.values[:, own], found.errors[:, own])
            yield found

    def _estimates(self, problem: Problem) -> Iterator[Estimates]:
        method, steps = self._options.method, steps_needed(problem)
        if problem.has_entries and method != "uniformization":
            yield from self._rational_estimates(without_leak(problem))
            if not self._cause:  # stepping would meet the same cancellation, or more rounding
                return
        if method == "uniformization":
            if steps > MOST_STEPPING and self._options.products == math.inf:
                raise too_many_steps(problem.times[-1], steps)
        elif steps > self._left().products:
            self._cause = OUT_OF_PRODUCTS
            return
        elif problem.has_entries and steps * problem.step_cost > LONGEST_WAIT:
            self._cause += "; method='uniformization' takes every step, however long that is"
            return
        if steps <= MOST_STEPPING or (self._options.products < math.inf and steps < 2**40):
            yield entrywise_routes.by_stepping(problem, self._left(), self._least(problem))

    def _least(self, problem: Problem) -> float:
        """Return a lower bound on the answers of a problem, whose reward lies in [0, 1]."""
        if all(self._sizes) or problem.initial is None or not self._certified:
            return 0.0
        indices = self.missed()
        with np.errstate(all="ignore"):
            least = float(((abs(self._values) - self._errors) / self._largest)[indices].min())
        return least if least > 0 else 0.0

    def _rational_estimates(self, closed: Problem) -> Iterator[Estimates]:
        limit, routes = math.inf, Routes(replace(closed, initial=None), self._left())
        if self._options.method == "auto":
            limit = min(self._stepping_cost(closed), LONGEST_WAIT)
            if self._tilting_pays(closed, limit) and self._tilting_pays(closed, routes.guess()):
                cost = min(limit, routes.guess()) / 2
                yield from by_tilting(
                    closed, self._left(), cost, lambda: self._at(self.missed()).times
                )
        self._cause = no_room(self._options)
        for route in routes.within(limit):
            with suppress(MemoryError):
                if route.products > self._left().products:
                    continue
                if isinstance(route, Windows):
                    yield from entrywise_routes.by_windows(closed, route, self._left())
                else:
                    yield entrywise_routes.by_squaring(closed, self._left())

    def _tilting_pays(self, problem: Problem, otherwise: float) -> bool:
        """Whether tilting can meet the tolerance, for much less than a route of this cost."""
        applies = problem.initial is not None and not all(self._sizes) and problem.times[0] > 0
        accurate = _TILTING_ROUNDING * rounding_floor(problem) < self._rtol
        cost = _TILTING_COST * usual_cost(problem)
        return (
            applies
            and accurate
            and cost < min(otherwise, self._left().products * problem.step_cost)
        )

    def _stepping_cost(self, problem: Problem) -> float:
        """Return nominal nanoseconds, or infinity if windows would be more accurate, as needed."""
        steps = steps_needed(problem)
        accurate = _STEPPING_ROUNDING * rounding_floor(problem) < max(self._rtol, _EASY_FOR_WINDOWS)
        allowed = self._options.method == "auto" and steps <= self._left().products
        return steps * problem.step_cost if accurate and allowed else math.inf

    def _short(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            return ~(self._errors * (1 + self._rtol) <= self._rtol * abs(self._values))

    def _at(self, indices: list[int]) -> Problem:
        return replace(self._problem, times=[self._problem.times[index] for index in indices])

    def _left(self) -> Options:
        return replace(self._options, products=max(self._options.products - self._products, 0))

    def _improve(self, indices: list[int], found: Estimates) -> None:
        errors = np.maximum(found.errors, self._underflow[indices])
        better = (errors <= self._errors[indices]) & np.isfinite(found.values)
        self._values[indices] = np.where(better, found.values, self._values[indices])
        self._errors[indices] = np.where(better, errors, self._errors[indices])
        self._products += found.products
        self._factorizations += found.factorizations

    def _shortfall(self, index: int) -> str:
        short = np.ravel(self._short()[index])
        values, errors, largest = (
            np.ravel(x[index])[short] for x in (self._values, self._errors, self._largest)
        )
        if self._options.method in ("aggregation", "krylov"):
            cause = f"method={self._options.method!r} has an absolute error; use method='auto'"
        elif self._cause:
            cause = self._cause
        elif all(self._sizes):
            cause = "the reward's positive and negative parts cancel; ask for each, or use tol"
        elif np.any(abs(values) + errors < _LEAST_ANSWER * largest):
            cause = f"the answer is below {_LEAST_ANSWER:g} of the largest reward; use tol"
        elif np.any(abs(values) + errors < _LEAST_ANSWER) or np.isinf(largest).any():
            cause = "the answer is at the end of the range of doubles; rescale the reward"
        else:
            cause = "rounding errors exceed it; raise rtol"
        answer = f"{values[0]:.3g} has an error of up to {errors[0]:.2g}," if values.size else "is"
        return (
            f"at time {self._problem.times[index]:g} the answer {answer} "
            f"outside rtol={self._rtol:g}: {cause}"
        )
