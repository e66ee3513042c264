"""Plain stepping, which for a continuous-time chain is Jensen's uniformisation.

See Jensen, Markoff chains as an aid in the study of Markoff processes (1953),
doi:10.1080/03461238.1953.10419459.
"""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from kryduce.backends.stepper import rounding_units
from kryduce.markov.uniformization.poisson_weights import UNIT_ROUNDOFF, mass
from kryduce.markov.uniformization.question import Answers, Budget, Checkpoint, Question
from kryduce.markov.uniformization.rewards import MEASURING_STEPS
from kryduce.results import Array

OUT_OF_PRODUCTS = "the products allowed are spent; raise max_products or tol"

# Steps between progress reports, and steps kept at once when several answers share them.
_BATCH, _BLOCK = 2048, 16


def step_plainly(question: Question, budget: Budget, since: Checkpoint) -> Answers:
    """Return the answers' shares from a checkpoint on.

    If the products run out, the last vector stands in for those not reached.
    """
    stepper, (vector, first, error) = question.uniformized.forward, since
    # One more unit than a product takes, for adding it to an answer.
    rate = UNIT_ROUNDOFF * (rounding_units(stepper.depth) + 1)
    stop = int(min(question.last, first + budget.products - question.uniformized.products)) + 1
    spans = np.array([(weights.blocks[0].first, weights.last + 1) for weights in question.weights])
    edges = {first, stop, *(edge for edge in spans.ravel().tolist() if first < edge < stop)}
    answers, at = Answers(), first

    def add(index: int, share: Array, end: int, more: float = 0.0) -> None:
        rounding = rate * (end - first + MEASURING_STEPS)
        answers.add(index, share, error + rounding + question.weights[index].tail_mass + more)

    for low, high in pairwise(sorted(edges)):
        active = np.flatnonzero((spans[:, 0] <= low) & (low < spans[:, 1])).tolist()
        batch = _BATCH if len(active) <= 1 else int(max(min(_BLOCK, budget.rows / 3), 1))
        for begin in range(low, high, batch):
            end = min(begin + batch, high)
            vector = stepper.power(vector, (begin if active else end - 1) - at)
            if active:
                shares, vector = _weigh(question, active, vector, begin, end)
                for index, share in zip(active, shares, strict=True):
                    add(index, share, end)
            at = end - 1
            budget.progress.advance(end - begin)

    for index, blocks in question.parts(stop, question.last + 1):
        add(index, mass(blocks) * question.observe(vector), stop, 2 * mass(blocks))
        answers.cause = OUT_OF_PRODUCTS
    return answers


def _weigh(
    question: Question, active: list[int], vector: Array, begin: int, end: int
) -> tuple[Iterable[Array], Array]:
    """Return the active answers' shares of steps `begin` to `end`, and the last step's vector."""
    stepper, backend = question.uniformized.forward, question.uniformized.backend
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
