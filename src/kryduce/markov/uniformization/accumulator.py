"""The answers of `transient`, as they build up along the steps of the chain."""

import math

from kryduce.markov.uniformization.poisson_weights import StepWeights, WeightBlock
from kryduce.markov.uniformization.rewards import Reward
from kryduce.markov.uniformization.uniformized_chain import WORST_ERROR, UniformizedChain
from kryduce.results import Array


class Accumulator:
    """One weighted sum for each distinct time: of distributions, or of their measured rewards.

    Attributes
    ----------
    times : list
        The distinct times, rising.
    sums : list of array
    errors : list of float
        In the 1-norm, of the distribution behind each sum.
    """

    def __init__(
        self, uniformized: UniformizedChain, times: list, reward: Reward | None, cumulative: bool
    ) -> None:
        self.uniformized, self.reward, self.cumulative = uniformized, reward, cumulative
        self.times = sorted(set(times))
        self.sums: list[Array] = [None] * len(self.times)
        self.errors = [0.0] * len(self.times)
        self._weights: list[StepWeights] = []

    @property
    def weights(self) -> list[StepWeights]:
        """The weights on the steps, for each time."""
        if not self._weights:
            weigh = (
                self.uniformized.poisson.until if self.cumulative else self.uniformized.poisson.at
            )
            self._weights = [weigh(time) for time in self.times]
        return self._weights

    @property
    def last(self) -> int:
        """The last step that any answer needs."""
        return max(weights.last for weights in self.weights)

    def open_after(self, step: int) -> int:
        """Count the answers that need steps from this one on."""
        return sum(weights.last >= step for weights in self.weights)

    def parts(self, first: int, stop: int) -> list[tuple[int, list[WeightBlock]]]:
        """Return the answers that have weight in a range of steps, each with its blocks there."""
        found = ((index, weights.within(first, stop)) for index, weights in enumerate(self.weights))
        return [(index, blocks) for index, blocks in found if blocks]

    def observe(self, vectors: Array) -> Array:
        """Return what is summed of long vectors: their measured reward, or themselves."""
        return self.reward.measure(vectors) if self.reward else vectors

    def add(self, index: int, observed: Array, error: float) -> None:
        """Add a share of an answer, whose distributions are each within `error`."""
        self.sums[index] = observed if self.sums[index] is None else self.sums[index] + observed
        tail_mass = self._weights[index].tail_mass if self._weights else 0.0
        self.errors[index] = max(
            self.errors[index], math.inf if math.isnan(error) else error + tail_mass
        )

    def finish(self, index: int, start: Array) -> tuple[Array, float]:
        """Return an answer as the user gets it, and its error."""
        total, self.sums[index] = self.sums[index], None
        if self.reward:
            value, error = self.reward.value(total, self.errors[index])
        else:
            value, error = self.uniformized.tidy(total, start), min(self.errors[index], WORST_ERROR)
        time = self.times[index]
        return (value * float(time), error * time) if self.cumulative else (value, error)
