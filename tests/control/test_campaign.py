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
