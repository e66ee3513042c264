"""Following a chain by one aggregation after another. Their errors add."""

import math
from dataclasses import dataclass

import numpy as np

from kryduce.markov.aggregation import growth
from kryduce.markov.aggregation.growth import Growth, Limits, Stop
from kryduce.markov.aggregation.projection import Projection
from kryduce.markov.uniformization.accumulator import Accumulator
from kryduce.markov.uniformization.plain_stepping import step_plainly
from kryduce.markov.uniformization.poisson_weights import WeightBlock
from kryduce.progress import SILENT, Progress
from kryduce.results import Array

KRYLOV_SIZE = 30
LEAST_ROWS = 4

_LARGEST_SIZE, _LARGEST_STRIDE = 2000, 4096
# The share of plain stepping's time that "auto" stakes on compression, in all.
_STAKE = 0.2
# A subspace is not begun with less than this many calls' worth of that stake.
_LEAST_CALLS = 600


@dataclass
class Restarts:
    """Fills an accumulator by aggregation, restarting or stepping plainly as the method allows.

    Attributes
    ----------
    method : str
        "aggregation" never restarts. "krylov" restarts at a fixed size with stride 1. "auto"
        restarts with four times the stride when a subspace grows costly, and in the end steps.
    rows : int
        The long vectors that may be held.
    products : float
        The products allowed.
    truncation_share : float
        See `Growth`.
    """

    accumulator: Accumulator
    method: str
    rows: int
    products: float
    truncation_share: float
    progress: Progress

    def run(self, vector: Array) -> Stop:
        """Answer from this start, and say what limited the accuracy."""
        accumulator, uniformized = self.accumulator, self.accumulator.uniformized
        stepper, tol = uniformized.forward, uniformized.tol
        first, error = 0, 0.0
        stride = growth.balanced_stride(stepper, self._queries(0))
        stake = _STAKE * accumulator.last * (stepper.costs.fallback or stepper.costs.product)
        while limits := self._limits(first, stride, stake):
            left = accumulator.last - first
            budget = max(0.99 * tol - error, tol / 100)
            bar = self.progress if self.method == "aggregation" else SILENT
            grower = Growth(stepper, left, budget, limits, bar, self.truncation_share)
            projection, stop = grower.run(vector)
            if self.method == "aggregation" or stop not in (Stop.SIZE, Stop.COST):
                self._collect(projection, first, left + 1, error)
                return stop
            reach = self._reach(projection, left)
            self._collect(projection, first, reach + (reach == left), error)
            if reach == left:
                return Stop.ROUNDING
            vector = projection.vector([WeightBlock(reach, np.ones(1))])
            first, error = first + reach, error + projection.certificate.bound(reach)
            self.progress.advance(reach)
            stride = 4 * projection.stride
            stake -= grower.overhead if stop is Stop.COST else 0
            del projection, grower
        left_over = self.products - uniformized.products
        enough = step_plainly(
            accumulator, vector, first, error, left_over, self.rows, self.progress
        )
        return Stop.ROUNDING if enough else Stop.PRODUCTS

    def _queries(self, first: int) -> int:
        """Count the strides of products that making the answers takes."""
        open_answers = self.accumulator.open_after(first)
        if self.accumulator.reward and self.accumulator.uniformized.backward:
            return 1
        return open_answers

    def _limits(self, first: int, stride: int, stake: float) -> Limits | None:
        """Return what the next subspace may spend, or None if stepping should take over."""
        uniformized = self.accumulator.uniformized
        left, products = self.accumulator.last - first, self.products - uniformized.products
        queries = self._queries(first)
        if self.rows < LEAST_ROWS or left == 0 or products < LEAST_ROWS:
            return None
        if self.method == "krylov":
            return Limits(1, 1, min(KRYLOV_SIZE, self.rows), self.rows, products)
        largest = growth.largest_stride(min(left, products) / max(queries / 2, 1))
        largest = min(largest, _LARGEST_STRIDE)
        limits = Limits(
            min(stride, largest), largest, _LARGEST_SIZE, self.rows, products, queries + 1
        )
        if self.method == "auto":
            # Each attempt risks most of what is left, so that the total stays bounded.
            limits.overhead = 0.7 * stake
            if limits.overhead < _LEAST_CALLS * uniformized.forward.costs.call:
                return None
        return limits

    def _reach(self, projection: Projection, left: int) -> int:
        """Return how far the model goes on its share of the tolerance."""
        certificate = projection.certificate
        rate = (
            self.truncation_share * self.accumulator.uniformized.tol / (2 * self.accumulator.last)
        )

        def passes(steps: int) -> bool:
            truncation = certificate.truncation(steps)
            return (
                truncation <= rate * steps or truncation <= certificate.rounding(steps) < math.inf
            )

        exact = min(projection.basis.size * projection.stride - 1, left)
        return certificate.reach(passes, left, known=exact)

    def _collect(self, projection: Projection, first: int, count: int, error: float) -> None:
        """Add the model's first `count` steps to the answers that weigh them."""
        accumulator, certificate = self.accumulator, projection.certificate
        parts = accumulator.parts(first, first + count)
        backward = accumulator.uniformized.backward if accumulator.reward else None
        if parts and accumulator.reward and backward:
            table = projection.reward_table(accumulator.reward, backward)
        for index, blocks in parts:
            last = blocks[-1].stop - 1
            if backward:
                observed = projection.measure(blocks, table)
            else:
                observed = accumulator.observe(
                    projection.vector(blocks, self.rows - projection.basis.size)
                )
            more_steps = projection.measuring_steps(last, backward) if accumulator.reward else 0
            bound = certificate.truncation(last) + certificate.rounding(last + more_steps)
            accumulator.add(index, observed, error + bound)
