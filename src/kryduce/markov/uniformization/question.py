"""What the methods built on uniformisation are asked, and what they answer."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from kryduce.markov.uniformization.inexact_products import InexactProducts
from kryduce.markov.uniformization.poisson_weights import StepWeights, WeightBlock
from kryduce.markov.uniformization.rewards import Reward
from kryduce.markov.uniformization.uniformized_chain import UniformizedChain
from kryduce.progress import Progress
from kryduce.results import Array


@dataclass(frozen=True)
class Question:
    """For each of the rising `times`, a Poisson-weighted sum over the steps from `start`.

    What is summed is the `reward` of each step's distribution, or without one the distribution. If
    the chain steps columns, `start` is the scaled reward, and the columns are summed.
    """

    uniformized: UniformizedChain
    start: Array
    times: list
    reward: Reward | None = None
    cumulative: bool = False

    @cached_property
    def weights(self) -> list[StepWeights]:
        """The weights on the steps, for each time."""
        return [self.uniformized.poisson.weights(time, self.cumulative) for time in self.times]

    @cached_property
    def last(self) -> int:
        """The last step that any answer needs."""
        return max(weights.last for weights in self.weights)

    @property
    def unit(self) -> float:
        """The mass that counts as an error of 1, if it is dropped."""
        return 1.0

    @cached_property
    def inexact(self) -> InexactProducts:
        """The products of plain stepping, whose threshold carries over between stretches."""
        return InexactProducts(self.uniformized.forward)

    @property
    def measured(self) -> Reward | None:
        """The reward that is taken of each step's vector, if any."""
        return None if self.uniformized.columns else self.reward

    def parts(self, first: int, stop: int) -> list[tuple[int, list[WeightBlock]]]:
        """Return the answers that have weight in a range of steps, each with its blocks there."""
        found = ((index, weights.within(first, stop)) for index, weights in enumerate(self.weights))
        return [(index, blocks) for index, blocks in found if blocks]

    def observe(self, vectors: Array) -> Array:
        """Return what is summed of long vectors."""
        return self.measured.measure(vectors) if self.measured else vectors


class Budget(NamedTuple):
    """The further long vectors that a method may hold, its products in all, and its bar.

    Plain stepping aims to drop no more mass than `dropping`, so that unlikely states can sleep.
    """

    rows: int
    products: float
    progress: Progress
    dropping: float = 0.0


class Checkpoint(NamedTuple):
    """The vector at a step, within an error."""

    vector: Array
    step: int = 0
    error: float = 0.0


class Answers:
    """A question's sums, or the shares of them that fall in some range of steps.

    Attributes
    ----------
    sums, errors : dict
        By the index of the time. An error is that of the vector behind the sum, in its norm.
    certified : bool
        Whether the errors are bounds.
    cause : str
        What limited the accuracy, if rounding did not.
    """

    def __init__(self, certified: bool = True, cause: str = "") -> None:
        self.sums: dict[int, Array] = {}
        self.errors: dict[int, float] = {}
        self.certified, self.cause = certified, cause

    def add(self, index: int, share: Array, error: float) -> None:
        """Add a share of a sum, whose vectors are each within `error`."""
        self.sums[index] = self.sums[index] + share if index in self.sums else share
        error = math.inf if math.isnan(error) else error
        self.errors[index] = max(self.errors.get(index, 0.0), error)

    def merge(self, later: "Answers") -> "Answers":
        """Take over the shares from later steps, and return the whole."""
        for index, error in later.errors.items():
            self.add(index, later.sums.pop(index), error)
        self.cause = later.cause
        return self
