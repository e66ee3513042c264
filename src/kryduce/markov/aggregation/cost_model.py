"""The stride, and the moments to look at the bound, from nominal costs. No clock is read."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from kryduce.backends.stepper import Costs, Stepper
from kryduce.markov.aggregation.subspace import Subspace

_LEAST_SIZE_TO_DOUBLE = 24
# Within this factor of the goal, doubling gains little, and would mix rough rows into weighty ones.
_TOO_LATE = 1000
# The share of the predicted steps that may pass without a check.
_BLIND = 0.35
# Within this factor of the goal, the end is a few steps away.
_NEAR = 100
# The size for which the first stride is balanced.
_USUAL_SIZE = 48
# Twice the stride needs about this share of the size, and the change costs so many steps a row.
_SHRINKING, _SQUARING = 0.68, 0.1
# The calls on small arrays in one check, and the time of one flop.
_CHECK_CALLS, _FLOP = 110, 0.05
# The passes over single long vectors in a step, counted as rows of the basis.
_STEP_ROWS = 9
# A product costs this much however few states are awake, and falls like this power of their share.
_LEAST_PRODUCT, _SCATTERING = 500, 0.8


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


def rest_of_step(costs: Costs, size: float, density: float = 1.0) -> float:
    """Return the cost of an Arnoldi step beside its products, with this share of states in use."""
    # A third of the passes over single vectors visit the other states too.
    rows = size * density + _STEP_ROWS * (1 + 2 * density) / 3
    return rows * costs.row + costs.step_calls * costs.call


def sparse_product(product: float, awake: float) -> float:
    """Return the cost of a product with this share awake, given that of a full one."""
    return _LEAST_PRODUCT + awake**_SCATTERING * product


def check_cost(costs: Costs, size: float) -> float:
    """Return the cost of one check of the bound."""
    return _CHECK_CALLS * costs.call + 3 * costs.row + 30 * _FLOP * size**3


def balanced_stride(stepper: Stepper, queries: int = 1) -> int:
    """Return the stride at which products and the rest cost the same, at a usual size.

    The size needed falls like 1/sqrt(stride) or faster, which puts the least total near there.
    """
    rest = rest_of_step(stepper.costs, _USUAL_SIZE)
    ratio = rest / (stepper.costs.product * (1 + queries / _USUAL_SIZE))
    return 2 ** min(max(round(math.log2(ratio)), 0), 6)


@dataclass(frozen=True)
class CostModel:
    """The nominal nanoseconds of a growing subspace, which aims at the bound `goal`.

    Its `history` has the looks at the bound so far, each a check or a forecast.
    """

    space: Subspace
    history: list[Check]
    goal: float
    queries: int

    @property
    def products(self) -> float:
        """The products of one step."""
        space = self.space
        return space.stride * space.stepper.costs.product * space.arnoldi.basis.density

    @property
    def rest_of_step(self) -> float:
        """All else in one step."""
        return self._rest_at(self.space.size)

    @property
    def check(self) -> float:
        """One check of the bound."""
        return check_cost(self.space.stepper.costs, self.space.size)

    def doubling_pays(self) -> bool:
        """Whether the rest of the work is predicted to cost less with twice the stride."""
        size = self.space.size
        if size < _LEAST_SIZE_TO_DOUBLE or self.history[-1].error < _TOO_LATE * self.goal:
            return False
        end = size + min(self._steps_left(), size)
        checking = self.check / self.steps_to_next_look()

        def growing(first: float, last: float, products: float) -> float:
            step = products + self._rest_at((first + last) / 2) + checking
            return (last - first) * step + self.queries * products

        staying = growing(size, end, self.products)
        doubling = growing(size / 2, _SHRINKING * end, 2 * self.products)
        return doubling + _SQUARING * size * self.rest_of_step < staying

    def excess(self, plain: float) -> float:
        """Return what a product costs beyond a `plain` step, which visits only the present mass."""
        stepper = self.space.stepper
        awake = stepper.awake(self.space.arnoldi.residual) if stepper.skips else 1.0
        return max(sparse_product(stepper.costs.product, awake) - plain, 0.0)

    def finishing(self) -> float:
        """Return the predicted cost of reaching the goal, which is infinite if none is in sight."""
        return self._steps_left() * (self.products + self.rest_of_step)

    def steps_to_next_look(self) -> int:
        """Weigh the cost of checking against that of growing past the size that suffices."""
        size, step = self.space.size, self.products + self.rest_of_step
        gap = math.sqrt(2 * max(size, _USUAL_SIZE / 2) * self.check / step)
        # Convergence speeds up, so only a part of a long way is gone without looking.
        left = self._steps_left()
        gap = max(gap, min(_BLIND * left, size / 5))
        if self.history and self.history[-1].error < _NEAR * self.goal:
            gap = min(gap, 2 + size / 20)  # the bound can rise for a step just before the end
        return max(1, math.ceil(min(gap, 0.8 * left)))

    def _rest_at(self, size: float) -> float:
        return rest_of_step(self.space.stepper.costs, size, self.space.arnoldi.basis.density)

    def _steps_left(self) -> float:
        """Extrapolate to the goal, from the last look and the latest that saw clearly more."""
        if not self.history or not 0 < (last := self.history[-1]).error < 0.1:
            return math.inf
        higher = (look for look in reversed(self.history) if 2 * last.error < look.error < math.inf)
        if (before := next(higher, None)) is None:
            return math.inf
        rate = math.log(before.error / last.error) * last.stride / (last.products - before.products)
        return max(math.log(last.error / self.goal) / rate, 0)
