"""Uniformisation that follows even the rarest paths, for answers with a small relative error.

Plain stepping subtracts nothing, so a tiny probability keeps its digits, provided that nothing tiny
is dropped: neither entries of the vector, nor the tails of the Poisson weights.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kryduce.markov.uniformization.poisson_weights import StepWeights, WeightBlock
from kryduce.markov.uniformization.question import Question

SCALE = 2.0**1000
"""Steppers drop entries below 1e-19. Of a vector scaled by this, that is a share of 1e-320."""

DEEPEST = 715.0
"""Poisson tails of exp(-715) are at the end of the range of doubles."""


@dataclass(frozen=True)
class RareQuestion(Question):
    """A question whose weights end only where the Poisson tails are below exp(-depth).

    Its answers' errors are relative. `neglected` bounds the absolute error that comes on top. Mass
    may be dropped only if the answers are known to be at least `least`, in the start's scale.
    """

    depth: float = DEEPEST
    least: float = 0.0

    @property
    def unit(self) -> float:
        """The mass that counts as an error of 1, if it is dropped."""
        return self.least

    @cached_property
    def weights(self) -> list[StepWeights]:
        """The weights on the steps, for each time."""
        rate = self.uniformized.poisson.rate
        if rate is None:
            return super().weights
        return [self._poisson(rate * time) for time in self.times]

    def _poisson(self, mean: float) -> StepWeights:
        first, stop = poisson_range(mean, self.depth)
        mode = int(mean)
        below = np.cumprod(np.arange(mode, first, -1) / (mean or 1.0))[::-1]
        values = np.concatenate([below, [1.0], np.cumprod(mean / np.arange(mode + 1, stop))])
        values = np.trim_zeros(values / values.sum(), "b")
        if not self.cumulative:
            return StepWeights([WeightBlock(first, values)])
        # Prob(N > k) / mean, summed from the small end, and with no division by a tiny mean.
        tails = np.cumsum((values / np.arange(first + 1, first + 1 + values.size))[::-1])[::-1]
        box = [WeightBlock(0, tails[:1], first)] if first else []
        return StepWeights([*box, WeightBlock(first, tails)])


def poisson_range(mean: float, depth: float = DEEPEST) -> tuple[int, int]:
    """Return the steps outside which each tail is below exp(-depth), by Bernstein's inequality."""
    spread = math.sqrt(2 * depth * mean)
    stop = math.ceil(mean + depth / 3 + math.hypot(depth / 3, spread)) + 2
    return max(math.floor(mean - spread), 0), stop


def neglected(steps: float, depth: float = DEEPEST) -> float:
    """Bound what the tails and underflow take from an answer of at most 1."""
    return 8 * math.exp(-depth) + 2e-320 * (steps + 1)
