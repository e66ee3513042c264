"""Answers with a relative tolerance."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from scipy.special import gammainc

import kryduce as kd
from kryduce.markov.finite_time import entrywise_routes
from kryduce.markov.finite_time.problem import Options, Problem
from tests.markov.stiff_campaign import preferring
from tests.markov.stiff_chains import high_precision, two_queues, units
from tests.reference import cycle, queue


def assert_within(found, truth, rtol):
    assert found.converged and found.certified
    assert np.all(abs(found.value - truth) <= found.error + 2e-16 * np.abs(truth))
    assert np.all(found.error <= rtol * np.abs(truth))


def test_two_queues_overflow():
    generator, jobs = two_queues()
    found = kd.reachability(generator, 0, jobs >= 60, [5, 50, 1e4], rtol=1e-6)
    truth = [4.8955221290e-48, 2.0210031295e-27, 9.40895858e-25]
    assert found.value == pytest.approx(truth, rel=1e-8, abs=0)
    assert np.all(found.error <= 1e-6 * found.value) and found.products < 10_000


@pytest.mark.parametrize("name", ["squaring", "windows"])
def test_rtol_on_every_back_end(place, name):
    matrix = units(2, 1e-30)
    with preferring(name):
        found = kd.transient(
            place.put(matrix), 0, 900, reward=[0, 0, 1], rtol=1e-6, method="rational"
        )
    truth = high_precision(matrix, 900, digits=90)[0, 2]
    assert abs(place.get(found.value) - truth) <= found.error <= 1e-6 * truth


@pytest.mark.parametrize("cumulative", [False, True])
def test_a_stiff_chain_from_every_state_down_to_1e_minus_300(route, cumulative):
    matrix, reward = units(3, 3e-101), np.array([0, 0, 0, 1.0])
    found = kd.transient(matrix, "all", [1e5, 40], reward=reward, cumulative=cumulative, rtol=1e-6)
    truth = [high_precision(matrix, time, cumulative) @ reward for time in (1e5, 40)]
    assert_within(found, np.array(truth), 1e-6)


@pytest.mark.parametrize("method", ["auto", "uniformization"])
def test_survival_is_small_through_decay(method):
    found = kd.transient([[-1, 1], [0, 0]], 0, 690.0, reward=[1, 0], rtol=1e-8, method=method)
    assert_within(found, math.exp(-690), 1e-8)


def test_decay_in_a_stiff_chain(route):
    matrix = [[-1, 1, 0], [1, -1 - 1e-9, 1e-9], [0, 0, 0]]
    found = kd.transient(matrix, 0, 1.5e11, reward=[1, 1, 0], rtol=1e-6)
    assert_within(found, high_precision(matrix, 1.5e11, digits=80)[0, :2].sum(), 1e-6)


@pytest.mark.parametrize("kernel", ["scipy", "auto"])
def test_stepping_follows_the_far_tail_of_the_poisson_law(kernel, monkeypatch):
    monkeypatch.setenv("KRYDUCE_KERNEL", kernel)
    kd.backends.warm_up()
    births, reward = queue(3000, up=1.0, down=0.0), np.arange(3000) == 160
    for chain in (births, kd.Chain(aslinearoperator(births), kind="ctmc", rate=1.5)):
        found = kd.transient(chain, 0, 1.0, reward=reward, rtol=1e-9)
        assert_within(found, math.exp(-1) / math.factorial(160), 1e-9)


def test_stepping_counts_what_it_drops_beside_a_lower_bound(monkeypatch):
    pytest.importorskip("numba")
    monkeypatch.setenv("KRYDUCE_KERNEL", "numba")
    chain, truth = kd.Chain(queue(400, up=1.0, down=0.0)), gammainc(160, 100.0)
    problem = Problem(chain, chain.home, chain.start(0), [100.0], 1.0 * (np.arange(400) >= 160))
    rough, sharp = (
        entrywise_routes.by_stepping(problem, Options(rtol=1e-3), least) for least in (truth / 2, 0)
    )
    assert abs(rough.values - truth) <= rough.errors <= 1e-3 * truth
    assert rough.errors > 100 * sharp.errors


def test_zeros_are_known_from_the_graph(route):
    births = queue(5, up=1.0, down=0.0)
    found = kd.transient(births, "all", [0, 1e-3], reward=[0, 0, 1, 0, 0], rtol=1e-6)
    assert not found.value[:, 3:].any() and not found.error[:, 3:].any()
    assert not found.value[0, :2].any() and found.value[1, :3].all()
    walk = sp.eye_array(5) + births / 2
    assert kd.reachability(walk, 0, [4], [3, 4], rtol=1e-6).value == pytest.approx(
        [0, 1 / 16], abs=0
    )
    found = kd.transient(
        cycle(7), 0, [7 * 10**14 + 2, 7 * 10**14 + 3], reward=np.eye(7)[3], rtol=1e-6
    )
    assert found.value == pytest.approx([0, 1], abs=0) and found.error[0] == 0
    assert kd.transient(births, 0, 2.0, reward=np.zeros(5), rtol=1e-6).error == 0


def test_an_ordinary_answer_costs_no_more_than_with_tol():
    chain = kd.models.cluster(8)
    relative = kd.reachability(chain, None, "!minimum", 2000, rtol=1e-6)
    absolute = kd.reachability(chain, None, "!minimum", 2000)
    assert abs(relative.value - absolute.value) <= relative.error + absolute.error
    assert relative.products <= 1.3 * absolute.products and not relative.factorizations


def test_rewards_of_either_sign():
    matrix = units(2, 1e-20)
    law = high_precision(matrix, 5.0, digits=80)[0]
    for reward in ([0, -1, 1e19], [0, 0, -3]):
        assert_within(kd.transient(matrix, 0, 5.0, reward=reward, rtol=1e-6), law @ reward, 1e-6)
    with pytest.warns(kd.AccuracyWarning, match="cancel"):
        found = kd.transient([[-1, 1], [1, -1]], 0, 100.0, reward=[1, -1], rtol=1e-6)
    assert not found.converged and abs(found.value) <= found.error < 1e-9


@pytest.mark.parametrize(
    ("time", "options", "cause"),
    [
        (800.0, {}, "below 1e-300"),
        (100.0, {"method": "aggregation"}, "use method='auto'"),
        (100.0, {"rtol": 1e-17}, "raise rtol"),
        (100.0, {"max_products": 3}, "max_products"),
        (100.0, {"max_products": 3, "method": "uniformization"}, "max_products"),
    ],
)
def test_a_missed_rtol_names_its_cause(time, options, cause):
    with pytest.warns(kd.AccuracyWarning, match=cause):
        found = kd.transient([[-1, 1], [0, 0]], 0, time, reward=[1, 0], **{"rtol": 1e-6, **options})
    assert not found.converged and abs(found.value - math.exp(-time)) <= found.error


def test_rtol_is_checked():
    with pytest.raises(kd.InputError, match="name a target"):
        kd.transient(units(), 0, 1.0, rtol=1e-6)
    with pytest.raises(kd.InputError, match="rtol must be a positive number"):
        kd.reachability(units(), 0, [4], 1.0, rtol=0)


@pytest.mark.parametrize("budget", [0, 160, 600])
def test_a_route_that_is_cut_short_claims_no_relative_bound(route, budget):
    reward = np.arange(201) == 200
    with pytest.warns(kd.AccuracyWarning):
        found = kd.transient(
            queue(201, 1.0, 0.0),
            "all",
            [100.0, 1e4],
            reward=reward,
            rtol=1e-13,
            method="rational",
            max_products=budget,
        )
    truth = gammainc(np.arange(200, 0, -1), [[100.0], [1e4]])
    assert np.all(abs(found.value[:, :-1] - truth) <= found.error[:, :-1] + 1e-12 * truth)
    assert found.products <= budget


def test_a_sweep_of_many_times():
    times = np.linspace(0, 5, 300)
    found = kd.reachability([[-2, 2], [0, 0]], 0, [1], times, rtol=1e-9, method="uniformization")
    assert_within(found, -np.expm1(-2 * times), 1e-9)


@pytest.mark.parametrize(("reward", "time"), [(1e-300, 1e-30), (1e308, 1e3)])
def test_a_total_that_no_double_holds_names_that_cause(reward, time):
    with pytest.warns(kd.AccuracyWarning, match="range of doubles"):
        kd.transient([[-1, 1], [1, -1]], 0, time, reward=[reward, 0], cumulative=True, rtol=1e-6)
