"""Solving a truncation over one window of time."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kryduce.backends import Backend
from kryduce.markov.finite_time.choice import rounding_floor, solve_absolute
from kryduce.markov.finite_time.entrywise_routes import steps_needed
from kryduce.markov.finite_time.problem import Options, Problem
from kryduce.markov.finite_time.projection.truncation import Truncation
from kryduce.markov.finite_time.rational.squaring import Squaring
from kryduce.markov.finite_time.uniformized import spare_rows
from kryduce.markov.uniformization.plain_stepping import OUT_OF_PRODUCTS, step_plainly
from kryduce.markov.uniformization.poisson_weights import UNIT_ROUNDOFF
from kryduce.markov.uniformization.question import Budget, Checkpoint
from kryduce.markov.uniformization.rare_paths import DEEPEST, RareQuestion
from kryduce.markov.uniformization.uniformized_chain import UniformizedChain
from kryduce.progress import SILENT

# The share of a window's allowance that its solve gets; more where rounding needs it.
_SHARE, _LARGEST_SHARE, _ROUNDING_MARGIN = 0.25, 0.5, 30
# Without max_products, the nominal nanoseconds of all solves, and the share of them within which
# the set may grow. A model has no size that would tell its user how long to wait.
_PATIENCE, _GROWING = 1e11, 0.7
_MANY_PRODUCTS = 2**18
# Steppers drop entries that weigh this much in all, in a step.
_DROPPED = 1e-19
# Scaling by the mass, and summing the rim and the rewards pairwise, cost this many rounding units.
_BOOKKEEPING = 64 * UNIT_ROUNDOFF


class OutOfWork(Exception):
    """A window cannot be solved within the products that are allowed."""


class Sample(NamedTuple):
    """A vector on a truncation's chain, on the host.

    But for an `error` in the 1-norm, each of the true entries is within the share `relative` of
    this one.
    """

    vector: np.ndarray
    error: float
    relative: float = 0.0


class Solver:
    """Solves windows on a back end, and counts the work.

    Attributes
    ----------
    entrywise : bool
        Whether tiny probabilities keep their digits, which rules out aggregation.
    products, factorizations : int
    cost : float
        The nominal nanoseconds of the products.
    certified : bool
    cause : str
        Why some solve missed its tolerance, if one did.
    """

    def __init__(self, backend: Backend, options: Options) -> None:
        self._backend, self._options = backend, replace(options, rtol=None, progress=False)
        self.entrywise, self.certified, self.cause = False, True, ""
        self.products, self.factorizations, self.cost = 0, 0, 0.0

    @property
    def is_tired(self) -> bool:
        """Whether so much of the default work is done that the set should grow no more."""
        return self._options.products == math.inf and self.cost > _GROWING * _PATIENCE

    @property
    def out_of_work(self) -> str:
        """Says that the work allowed is done."""
        if self._options.products < math.inf:
            return OUT_OF_PRODUCTS
        return (
            "more accuracy would take many minutes; allow them with max_products in transient or "
            "reachability, or ask for less"
        )

    def samples(
        self,
        truncation: Truncation,
        mass: np.ndarray,
        times: list,
        allowance: float,
        memory: float,
        average: bool = False,
    ) -> list[Sample]:
        """Return the vector at each of the rising times, or its `average` up to them.

        Raises `OutOfWork` if the products that are left do not suffice.
        """
        start, total = np.zeros(truncation.chain.states), float(mass.sum())
        start[: mass.size] = mass / total
        problem = Problem(truncation.chain, self._backend, start, times, None, average)
        left = self._products_left(problem)
        options = replace(self._options, memory=memory, products=max(left, 0))
        before, allowance = self.products, min(allowance / total, 1e-2)
        found = (self._entrywise if self.entrywise else self._absolute)(problem, options, allowance)
        self.cost += (self.products - before) * problem.step_cost
        if found[-1].error > (allowance if self.products - before >= left else 0.5):
            raise OutOfWork
        return [Sample(v * total, e * total, r + _BOOKKEEPING) for v, e, r in found]

    def _products_left(self, problem: Problem) -> float:
        if self._options.products < math.inf:
            return self._options.products - self.products
        left = int((_PATIENCE - self.cost) / problem.step_cost)
        # A limit would switch off the solver's own, which are the tighter ones on a small set.
        return left if left < _MANY_PRODUCTS else math.inf

    def _absolute(self, problem: Problem, options: Options, allowance: float) -> list[Sample]:
        rounding = _ROUNDING_MARGIN * rounding_floor(problem)
        tol = max(_SHARE * allowance, min(rounding, _LARGEST_SHARE * allowance))
        solution = solve_absolute(problem, replace(options, tol=float(tol)))
        self.products += solution.products
        self.factorizations += solution.factorizations
        self.certified &= solution.certified
        self.cause = solution.shortfall.partition(": ")[2] or self.cause
        spans = problem.times if problem.cumulative else [1.0] * len(problem.times)
        with self._backend.scope():
            return [
                Sample(self._backend.to_host(value) / span, float(error) / span)
                for value, error, span in zip(solution.values, solution.errors, spans, strict=True)
            ]

    def _entrywise(self, problem: Problem, options: Options, allowance: float) -> list[Sample]:
        steps, backend = steps_needed(problem), self._backend
        squaring = Squaring(problem, replace(options, rtol=1.0))
        if squaring.cost < steps * problem.step_cost and options.method != "uniformization":
            self.products += squaring.products
            # Smaller entries than this matter less, all together, than the solve's share.
            least = _SHARE * allowance / (2 * problem.chain.states)
            error = _SHARE * allowance + squaring.underflow
            relative = squaring.rounding(-math.log(least))
            found = squaring.run(np.asarray(problem.initial), backend.to_host)
            return [Sample(sample.vector, error, relative) for sample in found]
        if steps > options.products or (
            self._options.products == math.inf and steps * problem.step_cost > _PATIENCE
        ):
            raise OutOfWork
        # The vector is scaled until what the stepper drops is far below the allowance.
        depth = min(-math.log(1e-3 * _SHARE * allowance), DEEPEST)
        scale = 2.0 ** min(
            max(math.ceil(depth / math.log(2) + math.log2(_DROPPED * (steps + 1))), 0), 1000
        )
        uniformized = UniformizedChain(problem.chain, None, backend, 1.0)
        uniformized.expect(int(steps), aggregated=False)
        with uniformized.forward.scope():
            start = scale * backend.to_device(problem.initial)
            question = RareQuestion(
                uniformized, start, problem.times, None, problem.cumulative, depth
            )
            rows = spare_rows(
                uniformized, replace(options, method="auto"), problem.vectors_returned
            )
            answers = step_plainly(question, Budget(rows, math.inf, SILENT), Checkpoint(start))
            self.products += uniformized.products
            error = 8 * math.exp(-depth) + 2 * _DROPPED * (question.last + 1) / scale
            # One entry can meet three times the rounding that a 1-norm averages to.
            return [
                Sample(backend.to_host(answers.sums.pop(i)) / scale, error, 3 * answers.errors[i])
                for i in range(len(problem.times))
            ]
