"""Growth ends where the bound first meets the tolerance, and checks it seldom on the way."""

import numpy as np
import pytest

import kryduce as kd
from kryduce.markov.aggregation import forecast
from tests.reference import cycle, lazy_walk

CHAINS = {
    "rsvp": lambda: (kd.models.rsvp().uniformized(), None),
    "cluster": lambda: (kd.models.cluster(4).uniformized(), None),
    "walk": lambda: (lazy_walk(300, 0.3, 0.35), 299),
}


@pytest.mark.parametrize("name", CHAINS)
@pytest.mark.parametrize(("horizon", "stride"), [(3000, 4), (10**5, 32)])
def test_growth_stops_within_two_rows_of_the_least_size(name, horizon, stride):
    chain, start = CHAINS[name]()
    model = kd.aggregate(chain, start, horizon=horizon, stride=stride)
    assert model.converged and len(model.history) <= 8
    with pytest.warns(kd.AccuracyWarning, match="this size does not reach it"):
        kd.aggregate(chain, start, horizon=horizon, stride=stride, size=model.size - 3)


@pytest.mark.parametrize("discounts", [(1e-300,), (700.0,)])
def test_a_useless_forecast_costs_only_time(discounts, monkeypatch):
    monkeypatch.setattr(forecast, "_DISCOUNTS", discounts)
    model = kd.aggregate(cycle(70), 0, horizon=1000, stride=1)
    assert model.converged and np.allclose(model.distribution(1000), np.eye(70)[1000 % 70])


@pytest.mark.parametrize(("tol", "scale"), [(1e-30, 1e300), (5e-324, 1.0)])
def test_a_goal_that_underflows_is_missed_with_a_warning(tol, scale):
    """The walk has settled by then, in a geometric distribution with ratio 6/7 and mean 6."""
    chain, reward = lazy_walk(300, 0.3, 0.35), scale * np.arange(300)
    with pytest.warns(kd.AccuracyWarning, match="rounding"):
        found = kd.transient(chain, 0, 10**5, reward=reward, tol=tol, method="aggregation")
    assert abs(found.value - 6 * scale) <= found.error < 1e-6 * scale


def test_the_stride_does_not_double_just_before_the_end():
    """A check that finds a little more than was forecast must not hide that the end is near."""
    found = kd.transient(lazy_walk(8000, 0.4, 0.4), 4000, 10**5)
    assert found.converged and found.products < 25_000
