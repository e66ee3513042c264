"""How much time "auto" bets on compression, so that it loses little to plain stepping.

The products that build a subspace are not lost, since its model is exact for as many steps. What is
at stake is the rest: orthogonalising, and checking the bound. Times are nominal nanoseconds.
"""

import math
from dataclasses import dataclass

from kryduce.backends.stepper import Stepper
from kryduce.results import Array

# The share of plain stepping's time that is staked.
_STAKE = 0.25
# A usual subspace takes this many products times the root of the steps. What that saves must be
# this many times the overhead of the smallest usual size.
_PRODUCTS, _MARGIN = 25, 1.5
# The usual size of a subspace at the balanced stride, at twice that, and at four times that.
_SIZES = (48, 32, 20)
# Otherwise a tiny subspace, for this share of the time, shows whether the chain mixes at once.
_PROBE_SIZE, _PROBE = 4, 0.05
# A product costs this much however few states are awake.
_LEAST_PRODUCT = 500
# Over this many steps, the mass is expected to reach most states.
_SPREADING = 2**15
# With fewer, its spread is measured after these steps at most, and expected to grow by this factor.
_LEAD_IN, _GROWTH = 256, 2
# The passes over single vectors in an Arnoldi step, and the calls in a check of the bound.
_STEP_ROWS, _CHECK_CALLS = 12, 110


@dataclass
class Stakes:
    """The bets on one question.

    Attributes
    ----------
    lost : float
        The time that subspaces have cost without reaching the end.
    """

    stepper: Stepper
    lost: float = 0.0

    def next_look(self, step: int, last: int) -> int:
        """Return the step at which to look next at how far the mass has spread, or 0 for none."""
        if not self.stepper.drops or last >= _SPREADING:
            return 0
        return next((look for look in (min(last // 16, _LEAD_IN), last // 4) if look > step), 0)

    def density(self, vector: Array, last: int) -> float:
        """Return the share of the states that the later steps are expected to work on."""
        stepper, backend = self.stepper, self.stepper.backend
        if not stepper.drops or last >= _SPREADING:
            return 1.0
        awake = backend.scalar(backend.total(backend.xp.astype(vector != 0, vector.dtype)))
        return min(_GROWTH * awake / stepper.states, 1.0)

    def stake(self, steps: int, density: float = 1.0) -> float:
        """Return what the next subspace may spend beside its products; 0 if none is worth it.

        Where a usual chain would gain, this is a share of stepping with every state awake, as it is
        in the end on a chain that nothing compresses.
        """
        stake = _STAKE * steps * self._product(1.0) - self.lost
        saved = (steps - _PRODUCTS * math.sqrt(steps)) * self._product(density)
        if min(stake, saved / _MARGIN) >= self._overhead(_SIZES[-1], density):
            # Some is kept for a restart with a larger stride, where there is plenty.
            return min(stake, max(0.7 * stake, self._overhead(2 * _SIZES[0], density)))
        probe = self._overhead(_PROBE_SIZE, density)
        return probe if probe <= _PROBE * steps * self._product(density) and not self.lost else 0.0

    def _product(self, density: float) -> float:
        costs = self.stepper.costs
        product = _LEAST_PRODUCT + density * costs.product
        # A small job may run on the tuned kernel, or not.
        return product if self.stepper.drops else math.sqrt(product * (costs.fallback or product))

    def stretch(self, stake: float, density: float) -> int:
        """Return by what to multiply the stride, so that a usual subspace fits the stake."""
        return 2 ** sum(stake < self._overhead(size, density) for size in _SIZES[:-1])

    def _overhead(self, size: int, density: float) -> float:
        costs = self.stepper.costs
        step = (density * size / 2 + _STEP_ROWS) * costs.row + costs.step_calls * costs.call
        return size * step + (1 + size // 8) * (_CHECK_CALLS * costs.call + 3 * costs.row)
