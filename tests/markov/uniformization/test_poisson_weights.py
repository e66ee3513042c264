"""The Poisson weights against extended precision."""

import mpmath
import numpy as np
import pytest

from kryduce.markov.uniformization.poisson_weights import PoissonWeights, WeightBlock, mass

ROUNDING = 2.0**-53


def poisson_law(mean, first, stop):
    """Return the probabilities of a range of counts, to 40 digits."""
    mean = mpmath.mpf(mean)
    law = [mpmath.exp(first * mpmath.log(mean) - mean - mpmath.loggamma(first + 1))]
    for count in range(first + 1, stop):
        law.append(law[-1] * mean / count)
    return law


def dense(weights, first, stop):
    return sum(block.dense(first, stop) for block in weights.blocks).tolist()


@pytest.mark.parametrize("tol", [1e-3, 1e-8, 1e-14])
@pytest.mark.parametrize("mean", [1e-30, 1e-3, 0.9, 1, 25.5, 700, 1e5])
def test_weights_are_within_their_tail_mass(mean, tol):
    poisson = PoissonWeights(1.0, tol)
    weights = poisson.at(mean)
    first, stop = weights.blocks[0].first, weights.last + 1
    with mpmath.workdps(40):
        law = poisson_law(mean, first, stop)
        gaps = (
            abs(ours - true) for ours, true in zip(dense(weights, first, stop), law, strict=True)
        )
        distance = mpmath.fsum(gaps) + 1 - mpmath.fsum(law)
    # The rounding of the weights is charged to the steps, at 3 units or more for each.
    assert distance <= weights.tail_mass + ROUNDING * (4 + weights.last**0.5)
    assert weights.tail_mass <= max(tol / 1000, 1e-17, mean * ROUNDING / 100)
    assert poisson.right_truncation(mean) == (weights.last, weights.tail_mass)


@pytest.mark.parametrize("tol", [1e-3, 1e-12])
@pytest.mark.parametrize("mean", [1e-12, 0.3, 40, 2000])
def test_cumulative_weights_are_the_chances_of_more_steps(mean, tol):
    weights = PoissonWeights(2.0, tol).until(mean / 2)
    stop = weights.last + 200
    with mpmath.workdps(40):
        more = (1 - np.cumsum(poisson_law(mean, 0, stop))) / mean
        distance = mpmath.fsum(abs(more - dense(weights, 0, stop)))
    assert distance <= weights.tail_mass + ROUNDING * (4 + weights.last**0.5)


@pytest.mark.parametrize("mean", [2.0**36, 3e12])
def test_the_normal_law_at_vast_means(mean):
    weights = PoissonWeights(1.0, 1e-3).at(mean)
    (block,) = weights.blocks
    steps = np.random.default_rng(0).integers(block.first, block.stop, 500).tolist()
    with mpmath.workdps(40):
        gaps = [abs(block.dense(k, k + 1)[0] - poisson_law(mean, k, k + 1)[0]) for k in steps]
    assert mass(weights.blocks) == pytest.approx(1, abs=1e-14)
    assert 0 < float(np.mean(gaps)) * (block.stop - block.first) <= weights.tail_mass < 1e-3


def test_a_part_of_a_block_keeps_its_weights():
    block = WeightBlock(3, np.array([1.0, 2.0, 3.0]), 4)
    whole = np.repeat([0, 1, 2, 3, 0], [3, 4, 4, 4, 5])
    for first in range(18):
        for stop in range(first + 1, 20):
            parts = [part.dense(0, stop - first) for part in block.within(first, stop)]
            assert np.array_equal(sum(parts, np.zeros(stop - first)), whole[first:stop])
