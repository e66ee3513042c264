"""Products that drop as much negligible mass as they are allowed, so that its states can sleep."""

import math

import numpy as np

from kryduce.backends.stepper import Stepper, negligible
from kryduce.results import Array

# The mass that a threshold drops grows with the front of the distribution. This is the margin.
_MARGIN = 4


class InexactProducts:
    """A stepper's products, with a threshold that follows what the last ones dropped.

    Attributes
    ----------
    allowance : float
        The mass that one product should drop at most. This is an aim; `dropped` is what counts.
    dropped : float
        The 1-norm of all that has been dropped. The caller may reset it.
    """

    def __init__(self, stepper: Stepper, allowance: float = 0.0) -> None:
        self.stepper, self.allowance, self.dropped = stepper, allowance, 0.0
        # The mass dropped by a product, in units of the threshold.
        self._entries = float(stepper.states)

    def power(self, vector: Array, count: int) -> Array:
        """Return about ``vector @ P**count``. See `Stepper.power`."""
        if floor := count and self._floor():
            return self._run(vector, count, None, floor)[1]
        return self.stepper.power(vector, count)

    def weighted_sum(self, vector: Array, weights: np.ndarray) -> tuple[Array, Array]:
        """Return about what `Stepper.weighted_sum` does."""
        if floor := len(weights) > 1 and self._floor():
            return self._run(vector, len(weights) - 1, weights, floor)
        return self.stepper.weighted_sum(vector, weights)

    def _floor(self) -> float:
        """Return the threshold, or 0 for none. As a power of two, it ignores last digits."""
        stepper, floor = self.stepper, self.allowance / self._entries
        if not stepper.drops or stepper.max_norm or not floor > 2 * negligible(stepper.states):
            return 0.0
        return 2.0 ** math.floor(math.log2(floor))

    def _run(
        self, vector: Array, count: int, weights: np.ndarray | None, floor: float
    ) -> tuple[Array, Array]:
        total, last, dropped = self.stepper.inexact(vector, count, weights, floor)
        # Rounded up to a few digits, which covers the sum's rounding and hides the threads' order.
        digits, exponent = math.frexp(dropped * (1 + 2.0**-20))
        dropped = math.ldexp(math.ceil(256 * digits) / 256, exponent) if digits < 1 else math.inf
        self.dropped += dropped
        seen = _MARGIN * dropped / (floor * count)
        self._entries = min(max(seen, self._entries / 16, 1.0), self.stepper.states)
        return total, last
