"""Choosing among uniformisation, the steady state and the rational methods, for a given `tol`."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

from kryduce.markov.finite_time.problem import Options, Problem, Solution
from kryduce.markov.finite_time.rational.routes import Routes, no_room, solve_rational, without_leak
from kryduce.markov.finite_time.rational.squaring import Squaring
from kryduce.markov.finite_time.uniformized import solve_after_mixing, solve_uniformized
from kryduce.markov.uniformization.poisson_weights import UNIT_ROUNDOFF

LONGEST_WAIT = 6e11
"""The nominal nanoseconds that "auto" spends on a rational method, at most."""

# No step of the uniformised chain is charged fewer rounding units than the first, and few chains
# are charged more than the second.
_LEAST_UNITS, _MOST_UNITS = 4, 1000
# A large chain is seldom certified below this, by any method. The wait for trying is then short.
_OUT_OF_REACH, _SHORT_WAIT = 1e-11, 1e9
# Aggregation seldom takes the time of more products than this.
_USUAL_PRODUCTS = 3000
# Nominal nanoseconds for setting up plain stepping, and for the small matrices of an aggregation.
_STEPPING_SETUP, _AGGREGATION_SETUP = 3e5, 2e6
# With fewer steps than this, not even a guess at the fill is worth its time.
_LONG = 2**18
# Squaring a chain with more states never costs less than a usual aggregation.
_SMALL = 200


def solve_absolute(problem: Problem, options: Options) -> Solution:
    """Solve a problem whose times are distinct and rising, by the method asked for."""
    if options.method in ("krylov", "uniformization") or problem.chain.is_operator:
        return solve_uniformized(problem, options)
    return _Choice(problem, options).solve()


def rounding_floor(problem: Problem) -> float:
    """Return the least error that a method built on uniformisation can certify."""
    return UNIT_ROUNDOFF * _LEAST_UNITS * problem.steps


def usual_cost(problem: Problem) -> float:
    """Return the nominal nanoseconds of plain stepping, or of a usual aggregation if less."""
    aggregation = _AGGREGATION_SETUP + _USUAL_PRODUCTS * problem.step_cost
    return min(_STEPPING_SETUP + problem.steps * problem.step_cost, aggregation)


class _Choice:
    """Tries one method after another until one meets the tolerance, and keeps the best answer."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self._problem, self._options = problem, options
        self._rational = problem.has_entries and options.method != "aggregation"
        self._floor, self._advice = rounding_floor(problem), ""
        self._best = Solution([], [], "nothing was tried", bound=math.inf)

    def solve(self) -> Solution:
        for found in filter(None, self._attempts()):
            best = self._best
            self._best = replace(
                found if found.bound <= best.bound else best,
                products=best.products + found.products,
                factorizations=best.factorizations + found.factorizations,
            )
            if not found.shortfall:
                return self._best
            if self._best.values and self._best.products >= self._options.products:
                break
        return replace(self._best, shortfall=self._best.shortfall + self._advice)

    def _attempts(self) -> Iterator[Solution | None]:
        problem, options, tol = self._problem, self._options, self._options.tol
        had_its_turn = False
        if options.method != "rational":
            if self._rational and self._squaring_is_cheapest():
                yield from self._rational_attempts(usual_cost(problem))
            if self._floor < tol:
                products = self._worthwhile_products()
                yield solve_uniformized(problem, self._left(products))
                had_its_turn = products == math.inf or self._best.products < products / 2
            rounding_matters = (
                self._floor * _MOST_UNITS > tol * _LEAST_UNITS and tol > _OUT_OF_REACH
            )
            if rounding_matters and (not self._rational or self._guess > 10 * usual_cost(problem)):
                yield solve_after_mixing(problem, self._left(self._worthwhile_products()))
        if self._rational:
            hopeless = tol < _OUT_OF_REACH and self._floor < 100 * _OUT_OF_REACH
            limit = _SHORT_WAIT if hopeless else LONGEST_WAIT
            yield from self._rational_attempts(limit if options.method == "auto" else math.inf)
            self._advice *= not hopeless
        if not had_its_turn and not min(self._floor, 2) >= self._best.bound:
            method = "auto" if options.method == "rational" else options.method
            yield solve_uniformized(problem, replace(self._left(), method=method))

    def _rational_attempts(self, limit: float) -> Iterator[Solution]:
        """Yield the solutions of the routes that cost at most `limit`, until one gets through."""
        self._advice = f"; {no_room(self._options)}" if self._options.products == math.inf else ""
        for route in self._routes.within(limit):
            try:
                found = solve_rational(
                    self._problem, route, self._options.tol, self._left().products
                )
            except MemoryError:
                continue
            self._advice = ""
            yield found
            if not route.cause:
                return

    def _squaring_is_cheapest(self) -> bool:
        if self._problem.chain.states > _SMALL:
            return False
        squaring = Squaring(self._problem, self._options)
        return (
            squaring.cost < usual_cost(self._problem)
            and 4 * squaring.rounding() < self._options.tol
        )

    def _worthwhile_products(self) -> float:
        """Return the products after which aggregation has cost more than a rational method."""
        problem = self._problem
        if not self._rational or problem.steps < _LONG or self._options.tol < 10 * _OUT_OF_REACH:
            return math.inf
        products = max(2 * self._guess / problem.step_cost, 10 * _USUAL_PRODUCTS)
        return math.ceil(products) if products < problem.steps / 4 else math.inf

    @cached_property
    def _routes(self) -> Routes:
        return Routes(without_leak(self._problem), self._options)

    @cached_property
    def _guess(self) -> float:
        return self._routes.guess()

    def _left(self, products: float = math.inf) -> Options:
        products = min(products, self._options.products - self._best.products)
        return replace(self._options, products=products, spent=self._best.products)
