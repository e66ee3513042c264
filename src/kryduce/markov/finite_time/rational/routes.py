"""The two rational methods: which of them suit a problem, and their solutions."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from kryduce.markov.chains.chain import Chain
from kryduce.markov.finite_time.problem import Options, Problem, Solution
from kryduce.markov.finite_time.rational.shift_invert import Windows
from kryduce.markov.finite_time.rational.squaring import Squaring
from kryduce.markov.finite_time.uniformized import finish, pose, solve_uniformized
from kryduce.markov.long_run.rates import rates_of
from kryduce.markov.uniformization.plain_stepping import OUT_OF_PRODUCTS
from kryduce.markov.uniformization.question import Answers
from kryduce.results import Array

# Squaring cannot fail, so it is preferred until it costs this many times as much.
_PREFERENCE = 2
# Nominal nanoseconds that the first steps and one window take on any chain.
_LEAST_FOR_WINDOWS = 2e7


def without_leak(problem: Problem) -> Problem:
    """Return the problem on the host, with lost mass sent to an added last state of reward 0."""
    chain, backend = problem.chain, problem.backend

    def padded(vector: Array) -> Array:
        if vector is not None and not isinstance(vector, np.ndarray):
            with backend.scope():
                vector = backend.to_host(vector)
        return None if vector is None else np.append(vector, [0.0] * chain.leaky)

    problem = replace(problem, initial=padded(problem.initial), reward=padded(problem.reward))
    if not chain.leaky:
        return problem
    rates, discrete = rates_of(chain), chain.kind == "dtmc"
    lost = sp.csr_array(rates.leak.astype(np.float64)[:, None])
    blocks = [[chain.matrix if discrete else rates.moves, lost], [None, sp.eye_array(1)]]
    return replace(problem, chain=Chain(sp.block_array(blocks, format="csr"), kind=chain.kind))


class Routes:
    """The rational methods for a problem whose chain loses no mass."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self._problem, self._options = problem, options
        self._squaring = Squaring(problem, options)

    def guess(self) -> float:
        """Return about what the cheaper method costs, for a few products' time."""
        if self._squaring.cost < _PREFERENCE * _LEAST_FOR_WINDOWS:
            return self._squaring.cost
        return min(self._squaring.cost, self._windows.cost(math.inf, guess=True))

    def within(self, limit: float) -> Iterator[Squaring | Windows]:
        """Yield the methods that fit the memory and cost less than `limit`, the better first."""
        squares = self._squaring.cost < limit
        limit = self._squaring.cost / _PREFERENCE if squares else limit
        if limit > _LEAST_FOR_WINDOWS and self._windows.cost(limit) < limit:
            if squares:
                self._windows.give_up_after(self._squaring.cost)
            yield self._windows
        if squares:
            yield self._squaring

    @cached_property
    def _windows(self) -> Windows:
        return Windows(self._problem, self._options)


def solve_rational(
    problem: Problem, route: Squaring | Windows, tol: float, products: float
) -> Solution:
    """Solve a problem to an absolute tolerance, by a route planned for its form without a leak."""
    question, backend, states = pose(problem, tol), problem.backend, problem.chain.states
    reward, answers = question.reward, Answers()
    if problem.initial is None and reward and reward.low == reward.high:
        return solve_uniformized(problem, Options(tol))
    if route.products > products:
        return Solution([], [], OUT_OF_PRODUCTS, bound=math.nan)

    def observe(vector: Array) -> Array:
        return question.observe(vector[:states])

    with backend.scope():
        start = np.append(backend.to_host(question.start), [0.0] * problem.chain.leaky)
        # Clipping and rescaling can double a distribution's error. A column has half of `tol`.
        factor = 1 if problem.initial is None else 2
        if isinstance(route, Squaring):
            samples = route.run(start, observe)
        else:
            samples = route.run(start, observe, Options(tol / 2, products=products))
        for index, sample in enumerate(samples):
            answers.add(index, sample.vector, factor * sample.error)
        del samples
        answers.cause = route.cause or "rounding errors exceed it; raise tol"
        solution = finish(question, answers)
    return replace(solution, products=route.products, factorizations=route.factorizations)


def no_room(options: Options) -> str:
    """Say why no rational method was used, and what would help."""
    slow = " or would take many minutes (method='rational' waits for them)"
    slow *= options.method == "auto"
    memory = "raise max_memory" if options.memory < math.inf else "use more memory"
    return (
        f"the factors that a stiff chain needs do not fit in memory{slow}: {memory}, or make the "
        "chain smaller with exlump or by merging states that fast rates join"
    )
