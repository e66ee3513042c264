"""Growing a subspace until its certificate meets a tolerance."""

import math
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, NamedTuple

from kryduce import checks
from kryduce.backends.stepper import Stepper, rounding_units
from kryduce.errors import InputError
from kryduce.markov.aggregation.projection import Projection
from kryduce.markov.aggregation.subspace import Subspace
from kryduce.markov.uniformization.poisson_weights import UNIT_ROUNDOFF
from kryduce.progress import Progress
from kryduce.results import Array

DEFAULT_MAX_SIZE = 2000
# These keep the work finite on a chain that no subspace compresses.
_LARGEST_AUTOMATIC_STRIDE, _MOST_PRODUCTS = 1024, 2**19
# Further than this, rounding is too large for growth to be judged by it.
_LONGEST_TARGET = 2**44
_LONGEST_STRIDE = 2**20
_LEAST_SIZE_TO_DOUBLE = 24
# From a bound this large, convergence is many steps away.
_FAR = 1e-2
# The size for which the first stride is balanced, and the least strides in a horizon.
_USUAL_SIZE = 48
_LEAST_STRIDES = 16
# The stride doubles once a step's other work is this many times that of its products.
_IMBALANCE = 1.3
# The calls on small arrays in one check, and the time of one flop.
_CHECK_CALLS, _FLOP = 110, 0.05
# The passes over single long vectors in a step, counted as rows of the basis.
_STEP_ROWS = 12


class Check(NamedTuple):
    """One test of a growing aggregation.

    Attributes
    ----------
    size, stride, products : int
        Where the iteration stood.
    error : float
        The bound at the horizon; for ``criterion="stationary"``, that criterion. Far from
        convergence only as much of the bound is computed as shows that it is too large.
    """

    size: int
    stride: int
    products: int
    error: float


class Stop(Enum):
    """Why growth ended."""

    CONVERGED = "the tolerance is met"
    ROUNDING = "rounding errors over this many steps exceed it; raise tol or shorten the horizon"
    SIZE = "the subspace reached its largest size; raise max_size, stride or tol"
    PRODUCTS = "the products allowed are spent; raise max_products or tol"
    COST = "the subspace costs more than it saves"


@dataclass
class Limits:
    """What a search may spend.

    Attributes
    ----------
    stride : int
        The first stride.
    largest_stride : int
        The stride may double up to this.
    size : int
        Growth ends at this size.
    rows : int
        The memory holds this many rows; there the stride doubles if it may.
    products : float
        Products in all, of which `queries` strides are kept for making the answers.
    overhead : float
        Nominal nanoseconds for work other than products.
    """

    stride: int
    largest_stride: int
    size: int
    rows: int
    products: float = math.inf
    queries: int = 0
    overhead: float = math.inf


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


def balanced_stride(stepper: Stepper, queries: int = 1) -> int:
    """Return the stride at which products and the rest cost the same, at a usual size.

    The size needed falls like 1/sqrt(stride) or faster, which puts the least total near there.
    """
    costs = stepper.costs
    rest = (_USUAL_SIZE + _STEP_ROWS) * costs.row + costs.step_calls * costs.call
    ratio = rest / (costs.product * (1 + queries / _USUAL_SIZE))
    return 2 ** min(max(round(math.log2(ratio)), 2), 6)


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
    is pressed below `truncation_share` times `tol`, if that is small and rounding allows.
    """

    stepper: Stepper
    steps: int | None
    tol: float
    limits: Limits
    progress: Progress
    truncation_share: float = 1.0
    history: list[Check] = field(default_factory=list)
    overhead: float = 0.0
    """The nominal time spent on work other than products."""
    reached: int = 0
    """The horizon of the last check."""

    def run(self, start: Array) -> tuple[Projection, Stop]:
        """Return the last model, and why it is the last."""
        limits = self.limits
        space = Subspace(self.stepper, start, limits.stride, min(limits.size, limits.rows))
        self._first_product = self.stepper.products
        wait = self._steps_to_next_check(space)
        while True:
            space.arnoldi.grow()
            self.progress.advance(space.stride)
            self.overhead += self._rest_of_step(space)
            wait -= 1
            limit = self._limit(space)
            exact = self.steps is not None and space.size * space.stride > self.steps
            if limit or exact or wait <= 0 or space.size >= limits.rows:
                projection, stop = self._check(space)
                if stop := stop or limit:
                    return projection, stop
                del projection
                if self._should_double(space):
                    self.overhead += space.size / 2 * self._rest_of_step(space)
                    space.double_stride()
                wait = self._steps_to_next_check(space)

    def _check(self, space: Subspace) -> tuple[Projection, Stop | None]:
        self.overhead += self._check_cost(space)
        most = longest_horizon(self.stepper, self.tol) if self.steps is None else self.steps
        projection = space.project(most)
        certificate = projection.certificate
        steps = min(most, _LONGEST_TARGET)
        # No rounding term is this large, so a truncation above it settles the matter alone.
        hopeless = max(
            self.tol, 1e3 * UNIT_ROUNDOFF * rounding_units(self.stepper.depth) * (steps + 9)
        )
        if self.steps is None:
            near = min(steps, certificate.exact_steps)
            reach = certificate.rounding_reach(self.tol / 2, near)
            if reach == near and certificate.truncation(near) <= self.tol:
                reach = certificate.rounding_reach(self.tol / 2, steps)
            # A model that blows up soon uses up the rounding too, and must not pass for that.
            steps = max(reach, steps // 4096)
        error = truncation = certificate.truncation(steps, hopeless)
        stop = None
        if truncation <= hopeless:
            rounding = certificate.rounding(steps)
            error += rounding
            if error <= self.tol:
                sharp = truncation <= max(self.truncation_share * self.tol, rounding)
                stop = Stop.CONVERGED if sharp or self._limit(space) else None
            elif truncation <= (rounding if rounding > self.tol else self.tol / 100) < math.inf:
                stop = Stop.ROUNDING
        self.reached = steps
        self.history.append(Check(space.size, space.stride, self._products(), error))
        self.progress.note(size=space.size, stride=space.stride, bound=error)
        return projection, stop

    def _products(self) -> int:
        return self.stepper.products - self._first_product

    def _affords(self, stride: int) -> bool:
        reserve = self.limits.queries * (stride - 1)
        return self._products() + stride + reserve <= self.limits.products

    def _can_double(self, space: Subspace) -> bool:
        stride = 2 * space.stride
        return stride <= self.limits.largest_stride and space.size >= 4 and self._affords(stride)

    def _limit(self, space: Subspace) -> Stop | None:
        if space.arnoldi.invariant:
            return Stop.ROUNDING
        full = space.size >= self.limits.rows and not self._can_double(space)
        if full or space.size >= self.limits.size:
            return Stop.SIZE
        if not self._affords(space.stride):
            return Stop.PRODUCTS
        return Stop.COST if self.overhead > self.limits.overhead else None

    def _should_double(self, space: Subspace) -> bool:
        if not self._can_double(space):
            return False
        if space.size >= self.limits.rows:
            return True
        # Doubling sets convergence back, which does not pay when the end is in sight.
        if space.size < _LEAST_SIZE_TO_DOUBLE or self._steps_left() < space.size / 4:
            return False
        products = space.stride * self.stepper.costs.product
        products *= 1 + self.limits.queries / space.size
        checking = self._check_cost(space) / self._steps_to_next_check(space)
        rest = self._rest_of_step(space) + checking
        return rest > _IMBALANCE * products

    def _rest_of_step(self, space: Subspace) -> float:
        costs = self.stepper.costs
        return (space.size + _STEP_ROWS) * costs.row + costs.step_calls * costs.call

    def _check_cost(self, space: Subspace) -> float:
        costs = self.stepper.costs
        return _CHECK_CALLS * costs.call + 3 * costs.row + 30 * _FLOP * space.size**3

    def _steps_left(self) -> float:
        """Extrapolate the last two checks to the tolerance."""
        if len(self.history) < 2:
            return math.inf
        before, last = self.history[-2:]
        if not 0 < last.error < min(before.error, 0.1) or before.error == math.inf:
            return math.inf
        rate = math.log(before.error / last.error) * last.stride / (last.products - before.products)
        return max(math.log(last.error / (self.truncation_share * self.tol)) / rate, 0)

    def _steps_to_next_check(self, space: Subspace) -> int:
        """Weigh the cost of checking against that of growing past the size that suffices."""
        step = space.stride * self.stepper.costs.product + self._rest_of_step(space)
        gap = math.sqrt(2 * max(space.size, _USUAL_SIZE / 2) * self._check_cost(space) / step)
        if self.history and self.history[-1].error > _FAR:
            gap = max(gap, min(3 * gap, space.size / 10))
        return max(1, math.ceil(min(gap, 0.8 * self._steps_left())))
