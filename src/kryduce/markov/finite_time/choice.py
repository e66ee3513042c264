"""Choosing between uniformisation and the rational methods, for an absolute tolerance."""

import math
from dataclasses import replace

import numpy as np

from kryduce.markov.finite_time.problem import USUAL_PRODUCTS, Options, Problem, Solution
from kryduce.markov.finite_time.rational.routes import Windows, rational_routes, without_leak
from kryduce.markov.finite_time.rational.squaring import Squaring
from kryduce.markov.finite_time.uniformized import finish, pose, solve_uniformized
from kryduce.markov.uniformization.poisson_weights import UNIT_ROUNDOFF
from kryduce.markov.uniformization.question import Answers

LONGEST_WAIT = 6e11
"""The nominal nanoseconds that "auto" spends on a rational method, at most."""

# No step of the uniformised chain is charged fewer rounding units than this.
_LEAST_UNITS = 4
# The rational methods seldom certify less than this.
_RATIONAL_FLOOR = 1e-13
# With fewer steps than this, not even a guess at the fill is worth its time.
_LONG = 2**18
# Nominal nanoseconds for setting up plain stepping, and for the small matrices of an aggregation.
_STEPPING_SETUP, _AGGREGATION_SETUP = 3e5, 2e6
_SMALL_CHAIN = 300


def solve_absolute(problem: Problem, options: Options) -> Solution:
    """Solve a problem whose times are distinct and rising, by the method asked for."""
    if options.method not in ("auto", "rational") or not problem.has_entries:
        return solve_uniformized(problem, options)
    best = None
    if options.method == "auto" and rounding_floor(problem) < options.tol:
        if problem.chain.states <= _SMALL_CHAIN:
            squaring = Squaring(problem, options)
            if squaring.cost < usual_cost(problem) and 2 * squaring.rounding() < options.tol / 2:
                return _solve_rational(problem, options, math.inf, None)
        products = min(options.products, _worthwhile_products(problem, options))
        best = solve_uniformized(problem, replace(options, products=products))
        if not best.shortfall or best.products >= options.products:
            return best
    limit = LONGEST_WAIT if options.method == "auto" else math.inf
    if options.method == "auto" and options.tol < _RATIONAL_FLOOR:
        # The tolerance is out of reach, so only a much better answer is worth a wait.
        limit = min(limit, problem.steps * problem.step_cost)
    best = _solve_rational(problem, options, limit, best)
    return best


def rounding_floor(problem: Problem) -> float:
    """Return the least error that a method built on uniformisation can certify."""
    return UNIT_ROUNDOFF * _LEAST_UNITS * problem.steps


def usual_cost(problem: Problem) -> float:
    """Return the nominal nanoseconds of plain stepping, or of a usual aggregation if less."""
    aggregation = _AGGREGATION_SETUP + USUAL_PRODUCTS * problem.step_cost
    return min(_STEPPING_SETUP + problem.steps * problem.step_cost, aggregation)


def _worthwhile_products(problem: Problem, options: Options) -> float:
    """Return the products after which aggregation has cost more than a rational method would."""
    if problem.steps < _LONG or options.tol < 1e3 * _RATIONAL_FLOOR:
        return math.inf
    closed = without_leak(problem)
    cost = min(
        Squaring(closed, options).cost, 2 * Windows(closed, options).cost(math.inf, guess=True)
    )
    products = max(cost / problem.step_cost, 10 * USUAL_PRODUCTS)
    return math.ceil(products) if products < problem.steps / 4 else math.inf


def _solve_rational(
    problem: Problem, options: Options, limit: float, best: Solution | None
) -> Solution:
    """Try the rational methods, and then uniformisation if that has not had its full turn."""
    spent = best.products if best else 0
    closed, left = without_leak(problem), replace(options, products=options.products - spent)
    routes = rational_routes(closed, left, limit)
    for route in routes:
        if route.products + (best.products if best else 0) > options.products:
            continue
        try:
            best = _better(best, _follow(problem, closed, route, options.tol))
        except MemoryError:
            routes = []
            continue
        if not best.shortfall or not route.cause:
            return best
    cut_short = spent and best and "max_products" in best.shortfall
    if best is None or (cut_short and best.products < options.products) or (routes and not spent):
        products = options.products - (best.products if best else 0)
        best = _better(
            best, solve_uniformized(problem, replace(left, method="auto", products=products))
        )
    if (
        best.shortfall
        and not routes
        and options.tol >= _RATIONAL_FLOOR
        and options.products == math.inf
    ):
        return replace(best, shortfall=f"{best.shortfall}. {no_room(options)}")
    return best


def no_room(options: Options) -> str:
    """Say why no rational method was used, and what would help."""
    slow = " or would take many minutes, which method='rational' accepts" * (
        options.method == "auto"
    )
    memory = "raise max_memory" if options.memory < math.inf else "use more memory"
    return (
        f"The factors for a stiff chain do not fit in memory{slow}; {memory}, or make the chain "
        "smaller with exlump or by merging the states that fast rates join"
    )


def _follow(problem: Problem, closed: Problem, route: Squaring | Windows, tol: float) -> Solution:
    """Solve a problem by a route that was planned for its form without a leak."""
    question, backend, states = pose(problem, tol), problem.backend, problem.chain.states
    reward, answers = question.reward, Answers()
    if problem.initial is None and reward and reward.low == reward.high:
        return solve_uniformized(problem, Options(tol))
    with backend.scope():
        start = np.append(backend.to_host(question.start), [0.0] * (closed.chain.states - states))
        # Clipping and rescaling can double the error of a distribution. For columns the
        # tolerance is halved already.
        factor = 1 if problem.initial is None else 2

        def observe(vector: np.ndarray) -> np.ndarray:
            return question.observe(vector[:states])

        if isinstance(route, Squaring):
            samples = route.run(start, observe)
        else:
            samples = route.run(start, observe, tol / 2)
        for index, sample in enumerate(samples):
            answers.add(index, sample.vector, factor * sample.error)
        del samples
        answers.cause = route.cause or "rounding errors exceed it; raise tol"
        solution = finish(question, answers)
    return replace(solution, products=route.products, factorizations=route.factorizations)


def _better(first: Solution | None, second: Solution) -> Solution:
    """Return the more accurate solution, with the work of both."""
    if first is None:
        return second
    return replace(
        min(second, first, key=lambda found: (bool(found.shortfall), max(found.errors))),
        products=first.products + second.products,
        factorizations=first.factorizations + second.factorizations,
    )
