"""The change of measure, against extended precision and a closed form."""

import numpy as np
import pytest

import kryduce as kd
from kryduce.markov.finite_time import rare_events
from tests.markov.stiff_campaign import preferring
from tests.markov.stiff_chains import extended_precision, side_by_side, units
from tests.reference import queue


@pytest.fixture(autouse=True)
def nothing_but_tilting(monkeypatch):
    class NoRoutes(rare_events.Routes):
        def within(self, limit):
            pytest.fail("tilting fell short")

    monkeypatch.setattr(rare_events, "Routes", NoRoutes)
    with preferring("tilting"):
        yield


@pytest.mark.parametrize("kind", ["dtmc", "ctmc"])
@pytest.mark.parametrize("question", ["target", "reward", "cumulative"])
def test_a_tiny_reward_gets_a_small_relative_error(kind, question):
    matrix, cumulative = queue(7, 2.0**-12, 0.5).toarray(), question == "cumulative"
    reward, start = np.array([0, 0, 0, 0, 0, 0.25, 1]), np.array([0.5, 0.5, 0, 0, 0, 0, 0])
    matrix[5:] *= question != "target"
    matrix += (kind == "dtmc") * np.eye(7)
    times = [50, 1024]
    found = kd.transient(matrix, start, times, reward=reward, cumulative=cumulative, rtol=1e-6)
    truth = [start @ extended_precision(matrix, kind, time, cumulative) @ reward for time in times]
    assert np.all(abs(found.value - truth) <= found.error) and max(truth) < 1e-10


def test_tilting_on_every_back_end(place):
    matrix = units(2, 1e-12)
    with preferring("tilting"):
        found = kd.reachability(place.put(matrix), 0, [2], 20.0, rtol=1e-5)
    stopped = matrix.toarray() * [[1], [1], [0]]
    assert (
        abs(place.get(found.value) - extended_precision(stopped, "ctmc", 20.0)[0, 2]) <= found.error
    )


@pytest.mark.slow
@pytest.mark.parametrize("budget", [None, 50_000])
def test_a_long_wait_for_a_rare_state_is_not_stepped_through(budget):
    # A slow two-state chain beside a fast queue, which only makes the product large.
    chain = side_by_side(queue(2, 1e-9, 1.0), queue(3500, 1.0, 9.0))
    reward, time, rate = np.repeat([0.0, 1.0], 3500), 1e4, 1 + 1e-9
    found = kd.transient(
        chain, 0, time, reward=reward, cumulative=True, rtol=1e-6, max_products=budget
    )
    assert abs(found.value - 1e-9 / rate * (time - 1 / rate)) <= found.error
    assert found.products < 10_000
