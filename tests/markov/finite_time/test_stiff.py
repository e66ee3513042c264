"""Stiff chains and huge step counts."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import kryduce as kd
from kryduce.markov.finite_time import uniformized
from tests.markov import stiff_campaign
from tests.markov.stiff_chains import extended_precision, high_precision, side_by_side, units
from tests.reference import cycle, distance, exact, queue

CASCADE = [[-1e-10, 1e-10, 0, 0], [0, -1e4, 1e4, 0], [0, 0, -1e-2, 1e-2], [0, 0, 0, 0]]
PARTS = units(5, 1e-14, 1e-13), units(9, 1e-8, 3e-7), units(11, 1e-2, 1.0)


def product_law(time):
    first, second, third = (exact(part, np.eye(part.shape[0])[0], time) for part in PARTS)
    return np.kron(np.kron(first, second), third)


def test_a_slow_rate_beside_a_fast_one(route):
    found = kd.transient(CASCADE, 0, 7e9)
    assert found.value[0] == pytest.approx(math.exp(-0.7), rel=1e-10)
    assert found.certified and found.error < 1e-10


def test_four_units_all_down(route):
    found = kd.reachability(units(), 0, [4], 1e12)
    assert float(found) == pytest.approx(1.9198061625e-6, rel=1e-6)


@pytest.mark.parametrize("kind", ["dtmc", "ctmc"])
def test_the_fast_reference_agrees_with_mpmath(kind):
    matrix = units(3, 1e-9).toarray() + (kind == "dtmc") * np.eye(4)
    for time, cumulative in ((3, False), (10**13, True)):
        truth = high_precision(matrix, time, cumulative, digits=80)
        found = extended_precision(matrix, kind, time, cumulative).astype(float)
        assert found == pytest.approx(truth, rel=1e-15, abs=0)


@pytest.mark.parametrize("name", ["squaring", "windows"])
def test_rational_on_every_back_end(place, name):
    matrix, times = units(2, 1e-3), [3e4, 2.0]
    with stiff_campaign.preferring(name):
        found = kd.transient(place.put(matrix), 0, times, cumulative=True, method="rational")
    truth = np.array([exact(matrix, [1, 0, 0], time, cumulative=True) for time in times])
    assert np.all(abs(place.get(found.value) - truth).sum(axis=1) <= place.get(found.error))
    assert bool(found.factorizations) == (name == "windows")


def test_auto_factorises_a_large_stiff_chain_once_per_window():
    times = [1e14, 0, 5.0, 3e6, 3.1e6, 2e10]
    found = kd.transient(side_by_side(*PARTS), 0, times)
    for time, value, error in zip(times, found.value, found.error, strict=True):
        assert distance(value, product_law(time)) <= error <= 1e-8
    assert 0 < found.factorizations <= 8


@pytest.mark.parametrize("noise", [0, 1e-12])
def test_a_periodic_chain_at_a_huge_step_count(route, noise):
    """Three cyclic classes, with a slow change inside them; the noise makes it aperiodic."""
    slow = np.array([[1 - 1e-13, 1e-13], [3e-13, 1 - 3e-13]])
    matrix = np.kron(cycle(3).toarray(), slow) + noise * np.eye(6)
    steps = [10**12, 5, 10**13 + 1]
    for cumulative in (False, True):
        found = kd.transient(matrix, 0, steps, cumulative=cumulative)
        for count, value, error in zip(steps, found.value, found.error, strict=True):
            truth = extended_precision(matrix, "dtmc", count, cumulative)[0]
            assert distance(value, truth) <= error


def test_a_long_cycle_is_raised_to_its_period():
    found = kd.transient(cycle(5003), 0, 10**18 + 1)
    assert found.value[(10**18 + 1) % 5003] == pytest.approx(1, abs=1e-12)


def test_a_step_count_keeps_its_last_digit():
    found = kd.transient(cycle(2), 0, [10**30 + 1, 2.0, 2**60 + 1], reward=[0, 1])
    assert found.value == pytest.approx([1, 0, 1], abs=1e-12)


def test_windows_shorten_where_the_chain_oscillates(route):
    ring = cycle(100) - sp.eye_array(100)
    found = kd.transient(ring, 0, 3000.0, method="rational")
    truth = np.fft.ifft(np.exp(3000 * (np.exp(-2j * np.pi * np.arange(100) / 100) - 1))).real
    assert distance(found.value, truth) <= found.error + 1e-12


def test_a_slow_leak_is_kept(route):
    chain = kd.Chain([[-1, 1], [1, -1 - 2.0**-40]], leaky=True)
    found = kd.transient(chain, 0, 2.0**41, reward=[1, 1])
    assert float(found) == pytest.approx(math.exp(-1), abs=1e-10)


@pytest.mark.parametrize("scale", [1e-280, 1e280])
def test_the_unit_of_time_does_not_matter(route, scale):
    found = kd.transient(np.array(CASCADE) * scale, 0, 7e9 / scale)
    assert found.value[0] == pytest.approx(math.exp(-0.7), rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["dtmc", "ctmc"])
def test_a_large_chain_that_has_mixed_needs_no_windows(kind):
    chain = kd.models.cluster(20)
    chain, time = (chain.uniformized(), 10**15) if kind == "dtmc" else (chain, 2e13)
    late, settled = kd.transient(chain, None, time), kd.transient(chain, None, time // 10**10)
    assert not late.factorizations and late.error <= 1e-8
    assert distance(late.value, settled.value) <= late.error + settled.error


def test_factors_that_do_not_fit_leave_the_best_answer_and_advice(monkeypatch):
    monkeypatch.setattr(uniformized, "_PATIENCE", 2000)
    for method in ("auto", "rational"):
        with pytest.warns(kd.AccuracyWarning, match="do not fit.*raise max_memory"):
            found = kd.transient(side_by_side(*PARTS), 0, 1e9, max_memory=3e5, method=method)
        assert not found.converged
        assert distance(found.value, product_law(1e9)) <= found.error


@pytest.mark.parametrize("budget", [0, 300, 780])
def test_windows_keep_to_max_products(budget):
    with pytest.warns(kd.AccuracyWarning, match="max_products"):
        found = kd.transient(side_by_side(*PARTS), 0, 1e14, max_products=budget, method="rational")
    assert found.products <= budget
    assert distance(found.value, product_law(1e14)) <= found.error


def test_rational_refuses_an_operator():
    chain = kd.Chain(aslinearoperator(queue(5)), kind="ctmc", rate=3)
    with pytest.raises(kd.InputError, match="needs the chain's entries"):
        kd.transient(chain, 0, 1.0, method="rational")


@pytest.mark.parametrize("seeds", [range(45), pytest.param(range(45, 300), marks=pytest.mark.slow)])
def test_a_sample_of_the_stiff_campaign(seeds):
    assert stiff_campaign.report(seeds, map(stiff_campaign.trial, seeds)) == 0
