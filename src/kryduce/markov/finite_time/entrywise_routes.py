"""The ways to a nonnegative reward's expectation that keep its relative error small."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kryduce.markov.finite_time.problem import Options, Problem
from kryduce.markov.finite_time.rational.shift_invert import Windows
from kryduce.markov.finite_time.rational.squaring import Squaring
from kryduce.markov.finite_time.uniformized import spare_rows
from kryduce.markov.uniformization.plain_stepping import step_plainly
from kryduce.markov.uniformization.poisson_weights import UNIT_ROUNDOFF
from kryduce.markov.uniformization.question import Budget, Checkpoint
from kryduce.markov.uniformization.rare_paths import SCALE, RareQuestion, neglected, poisson_range
from kryduce.markov.uniformization.rewards import Reward
from kryduce.markov.uniformization.uniformized_chain import UniformizedChain
from kryduce.progress import Progress
from kryduce.results import Array

# A constant is added to the reward, so that every entry is positive. The higher it is, the fewer
# tiny entries need following, so lower ones are tried only for answers that hide under it.
_FLOORS = (1e-40, 1e-120, 1e-300)
# The Poisson tails lie this many powers of e below the floor.
_BELOW_FLOOR = 24
# The share of the tolerance that stepping aims to spend on dropping mass.
_DROPPING = 0.03


class Estimates(NamedTuple):
    """On the host, for each time: the mean of a reward in [0, 1], or its average up to then."""

    values: np.ndarray
    errors: np.ndarray
    products: int = 0
    factorizations: int = 0
    cause: str = ""


def steps_needed(problem: Problem) -> float:
    """Return about how many steps `by_stepping` takes."""
    if problem.chain.kind == "dtmc" or problem.steps > 2**60:
        return problem.steps
    return poisson_range(1.02 * problem.steps)[1]


def by_stepping(problem: Problem, options: Options, least: float) -> Estimates:
    """Step plainly, dropping only what is negligible beside a lower bound on the answers."""
    backend, columns = problem.backend, problem.initial is None
    uniformized = UniformizedChain(problem.chain, None, backend, 1.0, columns)
    uniformized.expect(int(min(steps_needed(problem), options.products)), aggregated=False)
    with uniformized.forward.scope():
        reward = Reward(backend, problem.reward, leaky=True)  # which is never shifted
        start = SCALE * (reward.probes[0, :] if columns else backend.to_device(problem.initial))
        question = RareQuestion(
            uniformized, start, problem.times, reward, problem.cumulative, least=SCALE * least
        )
        rows = spare_rows(uniformized, replace(options, method="auto"), problem.vectors_returned)
        with Progress(options.progress, "transient", question.last, "steps") as bar:
            budget = Budget(rows, options.products, bar, _DROPPING * min(options.rtol or 0, 1e-2))
            answers = step_plainly(question, budget, Checkpoint(start))
        indices = range(len(problem.times))
        sums = backend.to_host(backend.xp.stack([answers.sums[index] for index in indices]))
        values = (sums if columns else sums[:, 0]) / SCALE
        # One entry can meet three times the rounding that a 1-norm averages to.
        shares = np.array([answers.errors[index] for index in indices]) * (1 if columns else 3)
        shares[[weights.last > options.products for weights in question.weights]] = np.inf
        errors = _errors(values, shares) + neglected(question.last)
    return Estimates(values, errors, uniformized.products, 0, answers.cause)


def by_squaring(problem: Problem, options: Options) -> Estimates:
    """Square the matrix of a chain that loses no mass."""
    route = Squaring(replace(problem, initial=None), options)
    samples = route.run(np.asarray(problem.reward), lambda column: _from_start(problem, column))
    values = np.array([sample.vector for sample in samples])
    least = np.where(values > 0, values, 1).reshape(len(values), -1).min(axis=1)
    shares = np.array([route.rounding(max(-math.log(value), 0)) for value in least])
    return Estimates(values, _errors(values, shares) + route.underflow, route.products)


def by_windows(problem: Problem, route: Windows, options: Options) -> Iterator[Estimates]:
    """Yield the estimates for each floor in turn, for as long as some answer hides under it."""
    goal = Options((options.rtol or 0) / 2, products=options.products)
    for floor in _FLOORS:
        start, depth = SCALE * (np.asarray(problem.reward) + floor), _BELOW_FLOOR - math.log(floor)
        samples = route.run(start, lambda column: _from_start(problem, column), goal, depth)
        raised = np.array([sample.vector for sample in samples]) / SCALE
        shares = np.array([sample.error for sample in samples]) + 16 * UNIT_ROUNDOFF
        errors = _errors(raised, shares) + neglected(route.products, depth)
        work = route.products, route.factorizations
        yield Estimates(np.maximum(raised - floor, 0), errors, *work, route.cause)
        goal = replace(goal, products=goal.products - route.products)
        if route.cause or raised.min() > 100 * floor:
            return


def _from_start(problem: Problem, column: Array) -> np.ndarray:
    column = problem.backend.to_host(column)
    return column if problem.initial is None else np.sum(problem.initial * column)


def _errors(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return the absolute errors for a relative error at each time."""
    with np.errstate(all="ignore"):
        shares = shares.reshape(-1, *[1] * (values.ndim - 1))
        return np.where(shares < 0.5, values * shares / (1 - shares), np.inf)
