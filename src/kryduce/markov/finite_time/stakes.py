"""How much time "auto" bets on compression, so that it loses little to plain stepping.

The products that build a subspace are not lost, since its model is exact for as many steps. At
stake is the rest: orthogonalising, checking the bound, and products over states that the mass has
left. The stake is a share of what stepping would cost, which depends on how far the mass spreads.
So "auto" takes a few plain steps first, and looks again now and then. Times are nominal
nanoseconds.
"""

import math

from kryduce.markov.aggregation.cost_model import check_cost, rest_of_step, sparse_product
from kryduce.markov.uniformization.question import Checkpoint
from kryduce.markov.uniformization.uniformized_chain import UniformizedChain

# The share of plain stepping's time that is staked.
_STAKE = 0.15
# A usual subspace takes this many products times the root of the steps. What that saves must be
# this many times the overhead of the smallest usual size.
_PRODUCTS, _MARGIN = 25, 1.5
# The usual size of a subspace at the balanced stride, at twice that, and at four times that.
_SIZES = (48, 32, 20)
# Otherwise, if the mass is everywhere at once, this share of the time shows whether it mixes too.
_PROBE_SIZE, _PROBE = 4, 0.03
# Each look is this many times as late as the one before.
_LOOKS = 4
# With this share of the states awake, there is no need to see it spread.
_SPREAD = 0.5
# A small job may be on a stepper that skips nothing, so few states awake do not excuse it for ever.
_LEAST_DENSITY = 0.1


class Stakes:
    """The bets on a question that ends at step `last`, for which subspaces begin at `stride`.

    Attributes
    ----------
    lost : float
        The time that subspaces have cost, beyond that of the steps which they covered.
    """

    def __init__(self, uniformized: UniformizedChain, last: int, stride: int) -> None:
        self._uniformized, self._last, self.lost = uniformized, last, 0.0
        self._first_look = max(min(stride, last // _LOOKS**3), 1)
        self._step, self._awake, self._density, self._is_known = 0, 0.0, 1.0, False

    @property
    def plain(self) -> float:
        """What a plain step is expected to cost, on average over the rest of the way."""
        return self._product(self._density)

    def upgrade(self, steps: float) -> None:
        """Move to a faster stepper, if that pays for so many steps with the mass as it is."""
        self._uniformized.upgrade(steps * max(self._density, _LEAST_DENSITY))

    @property
    def is_leading_in(self) -> bool:
        """Whether the steps until the next look are only to see the mass spread."""
        return not self._is_known

    def look(self, seen: Checkpoint) -> None:
        """Learn how far the mass has spread by a checkpoint."""
        step, earlier, before = seen.step, self._step, self._awake
        if step - earlier < step / 8:  # too close to the last look to tell a trend
            return
        self._step = step
        if not self._skips or not self._stake(step, 1.0):
            self._is_known = True
            return
        self._awake = awake = self._uniformized.forward.awake(seen.vector)
        # The share that is awake is taken to change like a moderate power of time.
        power = (
            math.log(awake / before) / math.log(step / earlier) if earlier * awake * before else 0
        )
        power = min(max(power, -0.5), 1)
        average = awake * (self._last / max(step, 1)) ** power / (1 + power)
        self._density = min(max(average, awake) if power > 0 else min(average, awake), 1)
        self._is_known = self._is_known or earlier > 0 or awake >= _SPREAD

    def stake(self, step: int) -> float:
        """Return what a subspace from this step may cost beyond plain steps; 0 means no bet."""
        stake = self._stake(step, self._density)
        return stake if self._is_known or stake >= self._overhead(2 * _SIZES[0], 1.0) else 0.0

    def saved(self, steps: int) -> float:
        """Return the cost of so many plain steps before the last look."""
        return max(steps, 0) * self._product(self._awake or 1.0)

    def next_look(self) -> int:
        """Return the step at which a subspace may have become worth a bet, or 0 for none."""
        look = max(_LOOKS * self._step, self._first_look)
        most = min(_LOOKS * self._density, 1) if self._is_known else 1.0
        return look if self._skips and 2 * look < self._last and self._stake(look, most) else 0

    def stride(self, stride: int, stake: float) -> int:
        """Return the stride, multiplied so that a usual subspace fits the stake."""
        stride <<= sum(stake < self._overhead(size, self._density) for size in _SIZES[:-1])
        if stake >= self._overhead(_SIZES[-1], self._density):
            return stride
        # A probe seldom wins, and on leaving it the products of a stride are made twice.
        return min(stride, 1 << max(int(_PROBE / 2 * self._last).bit_length() - 1, 0))

    def _stake(self, step: int, density: float) -> float:
        steps, product = self._last - step, self._product(density)
        stake = _STAKE * steps * product - self.lost
        saved = (steps - _PRODUCTS * math.sqrt(steps)) * product
        if min(stake, saved / _MARGIN) >= self._overhead(_SIZES[-1], density):
            # Some is kept for a restart with a larger stride, where there is plenty.
            return min(stake, max(0.7 * stake, self._overhead(2 * _SIZES[0], density)))
        is_gathered = self._skips and self._is_known and self._awake < _SPREAD
        probe = 0.0 if self.lost or is_gathered else _PROBE * steps * product
        return probe if probe >= self._overhead(_PROBE_SIZE, density) else 0.0

    @property
    def _upgrades(self) -> bool:
        return self._last - self._step >= self._uniformized.forward.costs.upgrade[0]

    @property
    def _skips(self) -> bool:
        return self._uniformized.forward.skips or self._upgrades

    def _product(self, density: float) -> float:
        costs = self._uniformized.forward.costs
        return sparse_product(costs.upgrade[1] if self._upgrades else costs.product, density)

    def _overhead(self, size: int, density: float) -> float:
        stepper = self._uniformized.forward
        step = rest_of_step(stepper.costs, size / 2, density if stepper.drops else 1.0)
        return size * step + (1 + size // 16) * check_cost(stepper.costs, size / 2)
