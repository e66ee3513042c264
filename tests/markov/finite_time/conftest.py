import math

import pytest

from kryduce.markov.finite_time.rational import squaring


@pytest.fixture(params=["squaring", "windows"])
def route(request, monkeypatch):
    """Each rational method in turn. Left alone, small chains would always be squared."""
    if request.param == "windows":
        monkeypatch.setattr(squaring, "_MATRICES_HELD", math.inf)
    return request.param
