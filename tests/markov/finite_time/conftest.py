import pytest

from tests.markov.stiff_campaign import preferring


@pytest.fixture(params=["squaring", "windows"])
def route(request):
    """Each rational method in turn. Left alone, small chains would always be squared."""
    with preferring(request.param):
        yield request.param
