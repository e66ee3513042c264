"""Plain stepping, which for a continuous-time chain is Jensen's uniformisation.

See Jensen, Markoff chains as an aid in the study of Markoff processes (1953),
doi:10.1080/03461238.1953.10419459.
"""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from kryduce.backends.stepper import rounding_units
from kryduce.markov.uniformization.inexact_products import InexactProducts
from kryduce.markov.uniformization.poisson_weights import UNIT_ROUNDOFF, mass
from kryduce.markov.uniformization.question import Answers, Budget, Checkpoint, Question
from kryduce.markov.uniformization.rewards import MEASURING_STEPS
from kryduce.results import Array

OUT_OF_PRODUCTS = "the products allowed are spent; raise max_products or tol"

# Steps between progress reports, and steps kept at once when several answers share them.
_BATCH, _BLOCK = 2048, 16
# The share of the mass that may be dropped which goes as noise, after each subspace.
_NOISE = 0.1


def step_plainly(question: Question, budget: Budget, since: Checkpoint) -> Answers:
    """Return the answers' shares from a checkpoint on.

    If the products run out, the last vector stands in for those not reached.
    """
    products = budget.products - question.uniformized.products
    last = int(min(question.last, since.step + products))
    answers, (vector, _, error) = _step(question, budget, since, last + 1, last)
    for index, blocks in question.parts(last + 1, question.last + 1):
        bound = error + question.weights[index].tail_mass + 2 * mass(blocks)
        answers.add(index, mass(blocks) * question.observe(vector), bound)
        answers.cause = OUT_OF_PRODUCTS
    return answers


def step_until(
    question: Question, budget: Budget, since: Checkpoint, step: int
) -> tuple[Answers, Checkpoint]:
    """Return the answers' shares from a checkpoint to just before a step, and the next one."""
    return _step(question, budget, since, step, step)


def without_noise(question: Question, budget: Budget, since: Checkpoint) -> Checkpoint:
    """Drop the noise that a subspace leaves wherever mass has been. It keeps those states awake."""
    stepper, (vector, step, error) = question.uniformized.forward, since
    if stepper.max_norm:
        return since
    backend, xp = stepper.backend, stepper.backend.xp
    floor = _NOISE * budget.dropping * question.unit / stepper.states
    kept = xp.where(xp.abs(vector) < floor, backend.zeros(()), vector)
    dropped = backend.scalar(backend.norm1(vector - kept))
    return Checkpoint(kept, step, error + 2 * dropped / question.unit)


def _step(
    question: Question, budget: Budget, since: Checkpoint, stop: int, last: int
) -> tuple[Answers, Checkpoint]:
    """Weigh the steps before `stop`, and end at step `last`."""
    stepper, (vector, first, error) = question.uniformized.forward, since
    # One more unit than a product takes, for adding it to an answer.
    rate = UNIT_ROUNDOFF * (rounding_units(stepper.depth) + 1)
    products = question.inexact
    products.stepper = stepper  # it may have been upgraded
    dropping = budget.dropping * question.unit
    products.allowance, products.dropped = dropping / max(question.last, 1), 0.0
    spans = np.array([(weights.blocks[0].first, weights.last + 1) for weights in question.weights])
    if len(spans) > _BLOCK:  # each edge costs a pass over the answers, so many share theirs
        spans = (spans + np.array([0, _BLOCK - 1])) // _BLOCK * _BLOCK
    edges = {first, stop, *(edge for edge in spans.ravel().tolist() if first < edge < stop)}
    if products.allowance and stepper.drops:  # the threshold adapts between calls
        edges.update(step for level in range(4, 12) if first < (step := 2**level) < stop)
    answers, at = Answers(), first

    def bound() -> float:
        # Rescaling an answer to mass 1 can double what was dropped.
        dropped = products.dropped and 2 * products.dropped / question.unit
        return error + rate * (at + 1 - first + MEASURING_STEPS) + dropped

    for low, high in pairwise(sorted(edges)):
        active = np.flatnonzero((spans[:, 0] <= low) & (low < spans[:, 1])).tolist()
        batch = _BATCH if len(active) <= 1 else int(max(min(_BLOCK, budget.rows / 3), 1))
        for begin in range(low, high, batch):
            end = min(begin + batch, high)
            vector, at = products.power(vector, (begin if active else end - 1) - at), end - 1
            if active:
                shares, vector = _weigh(question, products, active, vector, range(begin, end))
                for index, share in zip(active, shares, strict=True):
                    answers.add(index, share, bound() + question.weights[index].tail_mass)
            if products.dropped > 2 * dropping:
                products.allowance = 0.0
            budget.progress.advance(end - begin)
    vector, at = products.power(vector, last - at), last
    return answers, Checkpoint(vector, last, bound())


def _weigh(
    question: Question, stepper: InexactProducts, active: list[int], vector: Array, steps: range
) -> tuple[Iterable[Array], Array]:
    """Return the active answers' shares of a range of steps, and the last step's vector."""
    backend, begin, end = question.uniformized.backend, steps.start, steps.stop
    weights = [
        sum(block.dense(begin, end) for block in question.weights[index].blocks) for index in active
    ]
    if len(active) == 1:
        total, vector = stepper.weighted_sum(vector, np.asarray(weights[0]))
        return [question.observe(total)], vector
    vectors = [vector]
    for _ in range(end - begin - 1):
        vectors.append(stepper.power(vectors[-1], 1))
    observed = question.observe(backend.xp.stack(vectors))
    rows = backend.to_device(np.array(weights))
    return (rows[row, :] @ observed for row in range(len(active))), vectors[-1]
