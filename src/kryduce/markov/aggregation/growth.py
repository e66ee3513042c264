"""Growing a subspace until its certificate meets a tolerance."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

from kryduce import checks
from kryduce.backends.stepper import Stepper, rounding_units
from kryduce.errors import InputError
from kryduce.markov.aggregation.cost_model import Check, CostModel, balanced_stride
from kryduce.markov.aggregation.forecast import Forecast
from kryduce.markov.aggregation.projection import Projection
from kryduce.markov.aggregation.subspace import Subspace
from kryduce.markov.uniformization.poisson_weights import UNIT_ROUNDOFF
from kryduce.progress import Progress
from kryduce.results import Array

DEFAULT_MAX_SIZE = 2000
LEAST_ROWS = 4
"""With memory for fewer rows, no subspace is begun."""

# These keep the work finite on a chain that no subspace compresses.
_LARGEST_AUTOMATIC_STRIDE, _MOST_PRODUCTS = 1024, 2**19
# Further than this, rounding is too large for growth to be judged by it.
_LONGEST_TARGET = 2**44
_LONGEST_STRIDE = 2**20
_LEAST_STRIDES = 16
# The share of the tolerance that the mass dropped from one row aims at.
_DROPPING = 0.02
# Once the bound is below the first number, growth may overspend by the second factor, if finishing
# should be cheaper than stepping by as much.
_SETTLED, _OVERDRAFT = 0.1, 1.5


class Stop(Enum):
    """Why growth ended."""

    CONVERGED = "the tolerance is met"
    ROUNDING = "rounding errors over this many steps exceed it; raise tol or shorten the horizon"
    SIZE = "the subspace reached its largest size; raise max_size, stride or tol"
    PRODUCTS = "the products allowed are spent; raise max_products or tol"
    COST = "the subspace costs more than it saves"


@dataclass
class Limits:
    """What growing a subspace may spend.

    Attributes
    ----------
    stride : int
        The first stride.
    largest_stride : int
        The stride may double up to this.
    size : int
        Growth ends at this size.
    rows : int
        The memory holds this many rows of full length; there the stride doubles if it may.
    products : float
        Products in all, of which `queries` strides are kept for making the answers.
    overhead, plain : float
        The nominal nanoseconds that it may cost beyond the plain steps that it replaces, unless the
        end is in sight; and those of one such step.
    """

    stride: int
    largest_stride: int
    size: int
    rows: int
    products: float = math.inf
    queries: int = 0
    overhead: float = math.inf
    plain: float = math.inf


def rows_in_memory(stepper: Stepper) -> int:
    """Return how many basis rows fit in half of the back end's memory."""
    return max(stepper.backend.free_memory() // (16 * stepper.longest), 2)


def checked_stride(stride: Any) -> int:
    """Return a stride that was given, or raise `InputError`."""
    if (stride := checks.whole_number("stride", stride)) > _LONGEST_STRIDE:
        raise InputError(
            f"stride is {stride}, above the limit of {_LONGEST_STRIDE}: every basis vector "
            "and every answer takes up to that many products"
        )
    return stride


def largest_stride(steps: float) -> int:
    """Return the largest power of two that a few strides do not take past `steps`."""
    return 2 ** max(int(steps // _LEAST_STRIDES).bit_length() - 1, 0)


def longest_horizon(stepper: Stepper, tol: float) -> int:
    """Return the steps after which rounding takes half of `tol` even in the best case."""
    return int(min(tol / (2 * UNIT_ROUNDOFF * rounding_units(stepper.depth)), _LONGEST_TARGET))


def default_limits(
    stepper: Stepper,
    steps: int | None,
    tol: float,
    stride: int | None = None,
    max_size: int | None = None,
) -> Limits:
    """Return the limits for one model that reaches `steps`, or as far as rounding allows."""
    size, rows = max_size or DEFAULT_MAX_SIZE, rows_in_memory(stepper)
    if stride:
        return Limits(stride, stride, size, rows)
    target = longest_horizon(stepper, tol) if steps is None else steps
    largest = min(largest_stride(target), _LARGEST_AUTOMATIC_STRIDE)
    first = min(balanced_stride(stepper), largest)
    return Limits(first, largest, size, rows, _MOST_PRODUCTS if steps is None else math.inf)


@dataclass
class Growth:
    """Grows a subspace until the bound at `steps` is within `tol`, or a limit is met.

    With `steps` None, the horizon is the step at which rounding takes half of `tol`. Truncation
    is pressed below `truncation_share` times `tol`, if that is small and rounding allows. When the
    overhead allowed is spent, `review` sees the model and that overhead. It may raise the limits,
    and says whether to go on.
    """

    stepper: Stepper
    steps: int | None
    tol: float
    limits: Limits
    progress: Progress
    truncation_share: float = 1.0
    review: Callable[[Projection, float], bool] | None = None
    history: list[Check] = field(default_factory=list)
    overhead: float = 0.0
    """The nominal time spent beyond that of one plain step for each product."""
    reached: int = 0
    """The horizon of the last check."""

    def run(self, start: Array) -> tuple[Projection, Stop]:
        """Return the last model, and why it is the last."""
        self._first_product = self.stepper.products
        self._most = longest_horizon(self.stepper, self.tol) if self.steps is None else self.steps
        projection, stop = self._grow(start, inexact=True)
        if stop is Stop.ROUNDING and self._affords(self._products(), projection.stride):
            error = self.history[-1].error
            if error - projection.certificate.dropping(self.reached) <= self.tol < error:
                del projection
                return self._grow(start, inexact=False)  # too much was dropped
        return projection, stop

    def _grow(self, start: Array, inexact: bool) -> tuple[Projection, Stop]:
        # A huge reward makes the share so small that the goal would underflow.
        limits, goal = self.limits, max(self.truncation_share * self.tol, sys.float_info.min)
        space = Subspace(self.stepper, start, limits.stride, min(limits.size, limits.rows))
        forecast, looks = Forecast(space, self._most, goal), list[Check]()
        costs = CostModel(space, looks, goal, limits.queries)
        allowance = space.products.allowance = inexact * _DROPPING * goal / max(self._most, 1)
        wait, excess = costs.steps_to_next_look(), 0.0
        while True:
            space.grow()
            self.progress.advance(space.stride)
            self.overhead += costs.rest_of_step + space.stride * excess
            wait -= 1
            limit, looking = (
                self._limit(space) or self._too_costly(costs),
                wait <= 0 or self._is_full(space),
            )
            exact = self.steps is not None and space.size * space.stride > self.steps
            if forecast.update() or limit or exact or (looking and not forecast.exists):
                self.overhead += costs.check
                projection, stop = self._check(space, is_last=bool(limit))
                if not stop and limit is Stop.COST and self.review:
                    limit = None if self.review(projection, self.overhead) else limit
                if stop := stop or limit:
                    return projection, stop
                del projection
                looks.append(self.history[-1])
                forecast.correct(error := self.history[-1].error)
                # No later row's coefficient can exceed the present error, so its products may be
                # rougher by that factor (Simoncini and Szyld, doi:10.1137/S1064827502406415).
                space.products.allowance = allowance / min(max(error, goal), 1)
            elif looking:
                looks.append(Check(space.size, space.stride, self._products(), forecast.error))
            else:
                continue
            if self._can_double(space) and (self._is_full(space) or costs.doubling_pays()):
                self.overhead += space.size / 2 * costs.rest_of_step
                space.double_stride()
            wait = costs.steps_to_next_look()
            excess = costs.excess(limits.plain) if limits.plain < math.inf else 0.0

    def _check(self, space: Subspace, is_last: bool) -> tuple[Projection, Stop | None]:
        projection = space.project(self._most)
        certificate = projection.certificate
        steps = min(self._most, _LONGEST_TARGET)
        # No rounding term is this large, so a truncation above it settles the matter alone.
        hopeless = max(
            self.tol, 1e3 * UNIT_ROUNDOFF * rounding_units(self.stepper.depth) * (steps + 9)
        )
        if self.steps is None:
            near = min(steps, certificate.exact_steps)
            reach = certificate.rounding_reach(self.tol / 2, near)
            if reach == near and certificate.residual_term(near) <= self.tol:
                reach = certificate.rounding_reach(self.tol / 2, steps)
            # A model that blows up soon uses up the rounding too, and must not pass for that.
            steps = max(reach, steps // 4096)
        error = residual = certificate.residual_term(steps, hopeless)
        stop = None
        if residual <= hopeless:
            rounding = certificate.rounding(steps)
            error += rounding
            if error <= self.tol or residual <= max(self.tol / 100, rounding):
                error += certificate.dropping(steps)
            if error <= self.tol:
                sharp = residual <= max(self.truncation_share * self.tol, rounding)
                stop = Stop.CONVERGED if sharp or is_last else None
            elif residual <= (rounding if rounding > self.tol else self.tol / 100) < math.inf:
                stop = Stop.ROUNDING
        self.reached = steps
        self.history.append(Check(space.size, space.stride, self._products(), error))
        self.progress.note(size=space.size, stride=space.stride, bound=error)
        return projection, stop

    def _products(self) -> int:
        return self.stepper.products - self._first_product

    def _affords(self, products: int, stride: int) -> bool:
        reserve = self.limits.queries * (stride - 1)
        return self._products() + products + reserve <= self.limits.products

    def _is_full(self, space: Subspace) -> bool:
        return space.rows_held + 1 > self.limits.rows

    def _can_double(self, space: Subspace) -> bool:
        stride = 2 * space.stride
        is_allowed = stride <= self.limits.largest_stride and space.size >= 4
        return is_allowed and self._affords(stride, stride)

    def _limit(self, space: Subspace) -> Stop | None:
        if space.arnoldi.invariant:
            return Stop.ROUNDING
        if space.size >= self.limits.size or (self._is_full(space) and not self._can_double(space)):
            return Stop.SIZE
        return None if self._affords(space.stride, space.stride) else Stop.PRODUCTS

    def _too_costly(self, costs: CostModel) -> Stop | None:
        if self.overhead <= self.limits.overhead:
            return None
        stepping = (self._most - self._products()) * self.limits.plain
        is_settled = bool(self.history) and self.history[-1].error < _SETTLED
        is_in_sight = is_settled and costs.finishing() < stepping / _OVERDRAFT
        return (
            None if is_in_sight and self.overhead < _OVERDRAFT * self.limits.overhead else Stop.COST
        )
