"""No bound may be below the error against extended precision."""

import math

import numpy as np
import pytest
import scipy.sparse as sp

import kryduce as kd
from tests.markov import campaign
from tests.reference import FAMILIES, distance, exact, random_chain


@pytest.mark.filterwarnings("ignore::kryduce.AccuracyWarning")
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("stride", [1, 3, "auto"])
def test_bound_holds_up_to_1e8_steps(family, stride):
    for seed in range(2):
        matrix, start = random_chain(family, "dtmc", np.random.default_rng(seed))
        model = kd.aggregate(matrix, start, horizon=10**8, tol=1e-5, stride=stride)
        for steps in (0, 1, 37, 10**4 + 1, 10**8):
            error = distance(model.distribution(steps), exact(matrix, start, steps))
            assert error <= model.error_bound(steps) <= 1e-5


@pytest.mark.parametrize("seeds", [range(96), pytest.param(range(96, 480), marks=pytest.mark.slow)])
def test_a_sample_of_the_campaign(seeds):
    trials = [campaign.trial(seed) for seed in seeds]
    assert [trial for trial in trials if not trial[2] <= trial[3]] == []
    # Bounds that were all huge would pass as well.
    assert sum(bound < 1e-3 for *_, bound in trials) > 5 / 6 * len(seeds)


@pytest.mark.parametrize("kernel", ["scipy", "auto"])
def test_a_state_with_very_many_inflows_is_still_certified(kernel, monkeypatch):
    """The hub keeps 0.7 and spreads the rest evenly; each other state returns 0.1."""
    monkeypatch.setenv("KRYDUCE_KERNEL", kernel)
    others = 100_000
    matrix = sp.block_array(
        [
            [[[0.7]], np.full((1, others), 0.3 / others)],
            [np.full((others, 1), 0.1), 0.9 * sp.eye_array(others)],
        ]
    )
    model = kd.aggregate(matrix, 0, horizon=10**5)
    truth = np.append(0.25, np.full(others, 0.75 / others))
    assert distance(model.distribution(10**5, raw=True), truth) <= model.error_bound(10**5) < 1e-8


@pytest.mark.parametrize("time", [1e9, 3e11, 5e13])
def test_huge_poisson_means(time):
    rate = 1 / time
    generator = [[-1, 1, 0], [1, -1 - rate, rate], [0, 0, 0]]
    model = kd.aggregate(generator, 0, horizon=time, tol=0.5)
    assert abs(model.distribution(time)[2] - (1 - math.exp(-0.5))) <= model.error_bound(time) / 2
    spent = model.cumulative([1, 1, 0], time)
    assert abs(float(spent) - 2 * time * (1 - math.exp(-0.5))) <= spent.error < time / 4
