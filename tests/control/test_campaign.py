import pytest

from tests.control.campaign import trial


@pytest.mark.parametrize(
    "seeds", [range(20), pytest.param(range(20, 100), marks=pytest.mark.slow)], ids=str
)
def test_a_sample_of_the_campaign(seeds):
    verdicts = [trial(seed).verdict for seed in seeds]
    assert "WRONG" not in verdicts and verdicts.count("met") >= 0.95 * len(seeds)


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [1413, 2833, 1169, 419], ids=["orthogonality", "full space", "scaling", "null space"]
)
def test_problems_that_the_campaign_found(seed):
    assert trial(seed).verdict == "met"


@pytest.mark.parametrize("seed", [1269, 2149, 2354])
def test_the_error_beside_a_double_integrator_is_measured_from_the_slowest_mode(seed):
    found = trial(seed)
    # The model's error holds from 1/4 of that mode's rate; the trial looks down to 1/30 of it.
    assert found.error <= 1.2 * (30 / 4) ** 2 * found.estimate
