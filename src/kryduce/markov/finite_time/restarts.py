"""Restarted Arnoldi aggregation: one model after another, whose errors add.

Each model is that of Sonnentag, Michel and Siegle (arXiv:2508.02078, Definition 1).
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from kryduce.markov.aggregation import growth
from kryduce.markov.aggregation.cost_model import balanced_stride
from kryduce.markov.aggregation.growth import DEFAULT_MAX_SIZE, LEAST_ROWS, Growth, Limits, Stop
from kryduce.markov.aggregation.projection import Projection
from kryduce.markov.finite_time.stakes import Stakes
from kryduce.markov.uniformization.plain_stepping import (
    OUT_OF_PRODUCTS,
    step_plainly,
    step_until,
    without_noise,
)
from kryduce.markov.uniformization.poisson_weights import WeightBlock, mass
from kryduce.markov.uniformization.question import Answers, Budget, Checkpoint, Question
from kryduce.progress import SILENT
from kryduce.results import Array

KRYLOV_SIZE = 30

_LARGEST_STRIDE = 4096
# A subspace grows on if its new stake is this many times what it has spent.
_WORTH_GOING_ON = 1.15
_CAUSES = {
    Stop.SIZE: "the subspace reached its largest size; use method='auto', or raise max_memory",
    Stop.PRODUCTS: OUT_OF_PRODUCTS,
}


class _Leg(NamedTuple):
    """One model's shares; and if it ends early: where, the next stride, and the time lost."""

    shares: Answers
    end: Checkpoint | None = None
    stride: int = 1
    lost: float = 0.0


@dataclass(frozen=True)
class Restarts:
    """Answers a question by aggregation, restarting or stepping plainly as the method allows.

    Attributes
    ----------
    method : str
        "aggregation" never restarts. "krylov" restarts at a fixed size with stride 1. "auto"
        restarts with four times the stride when a subspace grows costly, and in the end steps.
    truncation_share : float
        See `Growth`.
    """

    question: Question
    budget: Budget
    method: str
    truncation_share: float

    def run(self) -> Answers:
        """Return the answers."""
        question, uniformized = self.question, self.question.uniformized
        answers, since = Answers(), Checkpoint(question.start)
        stride = balanced_stride(uniformized.forward, self._queries(0))
        stakes = Stakes(uniformized, question.last, stride)
        while limits := self._limits(since.step, stride):
            if self.method == "auto":
                stakes.look(since)
                limits.overhead, limits.plain = stakes.stake(since.step), stakes.plain
                stretched = stakes.stride(limits.stride, limits.overhead)
                limits.stride = min(stretched, limits.largest_stride)
            if not limits.overhead:
                if not since.step < (look := stakes.next_look()) < since.step + limits.products:
                    break
                if not stakes.is_leading_in:
                    stakes.upgrade(self._left(since))
                with uniformized.forward.scope():
                    shares, since = step_until(question, self.budget, since, look)
                answers.merge(shares)
                continue
            with uniformized.forward.scope():
                leg = self._aggregate(since, limits, stakes)
            answers.merge(leg.shares)
            if leg.end is None:
                return answers
            since, stride, stakes.lost = leg.end, leg.stride, stakes.lost + leg.lost
            stakes.upgrade(self._left(since))
        stakes.upgrade(self._left(since))
        with uniformized.forward.scope():
            return answers.merge(step_plainly(question, self.budget, since))

    def _left(self, since: Checkpoint) -> float:
        return min(self.question.last - since.step, self.budget.products)

    def _aggregate(self, since: Checkpoint, limits: Limits, stakes: Stakes) -> _Leg:
        """Build one model, and follow it for as far as it is good."""
        question, progress = self.question, self.budget.progress
        stepper, tol = question.uniformized.forward, question.uniformized.tol
        left, allowed = question.last - since.step, max(0.99 * tol - since.error, tol / 100)
        bar = progress if self.method == "aggregation" else SILENT
        middle = self._middle(since.vector) if since.step else 0.0
        review = partial(self._review, since, limits, stakes)
        grower = Growth(stepper, left, allowed, limits, bar, self.truncation_share, review)
        projection, stop = grower.run(since.vector - middle if middle else since.vector)
        restart = self.method != "aggregation" and stop in (Stop.SIZE, Stop.COST)
        reach = self._reach(projection, left) if restart else left
        if stop is Stop.ROUNDING and since.error < tol / 4:
            reach = self._reach_to_center(projection, allowed, left)
        shares = self._shares(projection, since, reach + (reach == left), middle)
        if reach == left:
            shares.cause = "" if restart else _CAUSES.get(stop, "")
            return _Leg(shares)
        vector = projection.vector([WeightBlock(reach, np.ones(1))])
        vector += middle
        progress.advance(reach)
        error = since.error + projection.certificate.bound(reach)
        end, lost = Checkpoint(vector, since.step + reach, error), 0.0
        if stop is Stop.COST:
            end = without_noise(question, self.budget, end)
            lost = grower.overhead - stakes.saved(reach - projection.basis.size * projection.stride)
        return _Leg(shares, end, projection.stride * (4 if restart else 1), lost)

    def _review(
        self, since: Checkpoint, limits: Limits, stakes: Stakes, model: Projection, spent: float
    ) -> bool:
        """Set the stake anew, from the steps that a model saves and the spread that it shows."""
        reach = self._reach(model, self.question.last - since.step)
        strides = reach // model.stride * model.stride
        seen = Checkpoint(model.vector([WeightBlock(strides, np.ones(1))]), since.step + strides)
        stakes.look(without_noise(self.question, self.budget, seen))
        saved = stakes.saved(reach - model.basis.size * model.stride)
        limits.overhead, limits.plain = stakes.stake(since.step) + saved, stakes.plain
        return limits.overhead > _WORTH_GOING_ON * spent

    @property
    def _keeps_constants(self) -> bool:
        uniformized = self.question.uniformized
        return uniformized.columns and not uniformized.chain.leaky

    def _middle(self, vector: Array) -> float:
        """Return a constant to take out of a column, which P keeps without any rounding."""
        if not self._keeps_constants:
            return 0.0
        backend, stepper = self.question.uniformized.backend, self.question.uniformized.forward
        mean = backend.scalar(backend.total(vector)) / stepper.states
        # A column that is constant already would leave no direction to start from.
        return mean if backend.scalar(backend.norm_max(vector - mean)) > 1e-100 else mean - 1e-15

    def _reach_to_center(self, projection: Projection, allowed: float, left: int) -> int:
        """Return where to restart if rounding is too large.

        Columns tend to a constant, and the rounding of what is left of them is far smaller.
        """
        certificate = projection.certificate
        if not self._keeps_constants or self.method != "auto":
            return left
        reach = certificate.reach(lambda steps: certificate.bound(steps) <= 0.7 * allowed, left)
        return reach if reach >= projection.basis.size * projection.stride else left

    def _queries(self, first: int) -> int:
        """Count the strides of products that making the answers takes."""
        if self.question.measured and self.question.uniformized.backward:
            return 1
        return sum(weights.last >= first for weights in self.question.weights)

    def _limits(self, first: int, stride: int) -> Limits | None:
        """Return what the next subspace may spend, or None if stepping should take over."""
        uniformized, rows = self.question.uniformized, self.budget.rows
        left, products = self.question.last - first, self.budget.products - uniformized.products
        if rows < LEAST_ROWS or left == 0 or products < LEAST_ROWS:
            return None
        if self.method == "krylov":
            return Limits(1, 1, min(KRYLOV_SIZE, rows), rows, products)
        queries = self._queries(first)
        largest = growth.largest_stride(min(left, products) / max(queries / 2, 1))
        largest = min(largest, _LARGEST_STRIDE)
        if self.method == "auto" and left <= products < math.inf:
            # Plain steps would get there. So a lost bet, and its answers, must waste no more.
            if not (spare := int(products - left) // (2 * queries + 4)):
                return None
            largest = min(largest, 2 ** (spare.bit_length() - 1))
        return Limits(min(stride, largest), largest, DEFAULT_MAX_SIZE, rows, products, queries + 1)

    def _reach(self, projection: Projection, left: int) -> int:
        """Return how far the model goes on its share of the tolerance."""
        certificate = projection.certificate
        rate = self.truncation_share * self.question.uniformized.tol / (2 * self.question.last)

        def passes(steps: int) -> bool:
            truncation = certificate.truncation(steps)
            return truncation <= rate * steps or truncation <= certificate.rounding(steps) < np.inf

        exact = min(projection.basis.size * projection.stride - 1, left)
        return certificate.reach(passes, left, known=exact)

    def _shares(
        self, projection: Projection, since: Checkpoint, count: int, middle: float
    ) -> Answers:
        """Return the answers' shares of the model's first `count` steps, with `middle` put back."""
        question, certificate, answers = self.question, projection.certificate, Answers()
        parts = question.parts(since.step, since.step + count)
        backward = question.uniformized.backward if question.measured else None
        if parts and question.measured and backward:
            table = projection.reward_table(question.measured, backward)
        lasts = [blocks[-1].stop - 1 for _, blocks in parts]
        more = [projection.measuring_steps(x, backward) if question.measured else 0 for x in lasts]
        for (index, blocks), bound in zip(parts, certificate.bounds(lasts, more), strict=True):
            if backward:
                share = projection.measure(blocks, table)
            else:
                share = projection.vector(blocks, self.budget.rows - projection.basis.size)
                share = question.observe(share + middle * mass(blocks) if middle else share)
            answers.add(index, share, since.error + bound + question.weights[index].tail_mass)
        return answers
