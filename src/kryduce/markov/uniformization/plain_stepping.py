"""Plain stepping, which for a continuous-time chain is uniformisation."""

from itertools import pairwise

import numpy as np

from kryduce.markov.aggregation.error_bound import rounding_units
from kryduce.markov.uniformization.accumulator import Accumulator
from kryduce.markov.uniformization.poisson_weights import UNIT_ROUNDOFF, WeightBlock, mass
from kryduce.markov.uniformization.rewards import MEASURING_STEPS
from kryduce.progress import Progress
from kryduce.results import Array

# Steps between progress reports, and steps kept at once when several answers share them.
_BATCH, _BLOCK = 2048, 16


def step_plainly(
    accumulator: Accumulator,
    vector: Array,
    first: int,
    error: float,
    products: float,
    spare: float,
    progress: Progress,
) -> bool:
    """Finish every answer by stepping from `vector`, the distribution at step `first`.

    Parameters
    ----------
    error : float
        The error of `vector`.
    products : float
        The products allowed.
    spare : float
        The further long vectors that may be held.

    Returns
    -------
    bool
        Whether the products sufficed. If not, the last vector stands in for those not reached.
    """
    stepper = accumulator.uniformized.forward
    # One more unit than a product takes, for adding it to an answer.
    rate = UNIT_ROUNDOFF * (rounding_units(stepper.depth) + 1)
    stop = int(min(accumulator.last, first + products)) + 1
    edges = {
        edge
        for weights in accumulator.weights
        for edge in (weights.blocks[0].first, weights.last + 1)
    }
    edges = {first, stop, *(edge for edge in edges if first < edge < stop)}
    spans = np.array([(weights.blocks[0].first, weights.last) for weights in accumulator.weights])
    at = first
    for low, high in pairwise(sorted(edges)):
        active = np.flatnonzero((spans[:, 0] <= low) & (low <= spans[:, 1])).tolist()
        batch = _BATCH if len(active) <= 1 else int(max(min(_BLOCK, spare / 3), 1))
        for begin in range(low, high, batch):
            end = min(begin + batch, high)
            if not active:
                vector, at = stepper.power(vector, end - 1 - at), end - 1
            else:
                vector = stepper.power(vector, begin - at)
                bound = error + rate * (end - first + MEASURING_STEPS)
                vector, at = _weigh(accumulator, active, vector, begin, end, bound), end - 1
            progress.advance(end - begin)

    unreached = accumulator.parts(stop, accumulator.last + 1)
    for index, blocks in unreached:
        bound = error + rate * (stop - first + MEASURING_STEPS) + 2 * mass(blocks)
        accumulator.add(index, mass(blocks) * accumulator.observe(vector), bound)
    return not unreached


def _weigh(
    accumulator: Accumulator, active: list[int], vector: Array, begin: int, end: int, bound: float
) -> Array:
    """Add steps `begin` to `end` to the active answers, and return the last of them."""
    stepper, backend = accumulator.uniformized.forward, accumulator.uniformized.backend
    weights = [_dense(accumulator.weights[index].blocks, begin, end) for index in active]
    if len(active) == 1:
        total, vector = stepper.weighted_sum(vector, weights[0])
        accumulator.add(active[0], accumulator.observe(total), bound)
        return vector
    vectors = [vector]
    for _ in range(end - begin - 1):
        vectors.append(stepper.power(vectors[-1], 1))
    observed = accumulator.observe(backend.xp.stack(vectors))
    shares = backend.to_device(np.array(weights))
    for row, index in enumerate(active):
        accumulator.add(index, shares[row, :] @ observed, bound)
    return vectors[-1]


def _dense(blocks: list[WeightBlock], first: int, stop: int) -> np.ndarray:
    return np.sum([block.dense(first, stop) for block in blocks], axis=0)
