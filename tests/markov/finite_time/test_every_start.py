"""``p0="all"``."""

import math

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import kryduce as kd
from tests.markov.stiff_chains import extended_precision, units
from tests.reference import queue, random_chain

METHODS = ["auto", "aggregation", "krylov", "rational", "uniformization"]
# From 0 the chain leaves to 1 at rate 1, and to 2 at rate 2. State 3 leads to 0.
FORK = np.array([[-3, 1, 2, 0], [5, -5, 0, 0], [7, 0, -7, 0], [3, 0, 0, -3]])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["dtmc", "ctmc"])
@pytest.mark.parametrize("cumulative", [False, True])
def test_rewards_from_every_state(method, kind, cumulative):
    generator = np.random.default_rng(METHODS.index(method))
    matrix, _ = random_chain("sparse", kind, generator)
    times, reward = [150, 0, 7], generator.normal(3, 2, len(matrix))
    found = kd.transient(matrix, "all", times, reward=reward, cumulative=cumulative, method=method)
    truth = [extended_precision(matrix, kind, time, cumulative) @ reward for time in times]
    allowed = 1e-8 * np.ptp(reward) / 2 * (np.array(times)[:, None] if cumulative else 1)
    assert found.value.shape == found.error.shape == (3, len(matrix))
    assert np.all(abs(found.value - truth) <= (found.error if found.certified else allowed))
    assert np.all(found.error <= allowed)


@pytest.mark.parametrize("method", ["aggregation", "rational"])
def test_reachability_from_every_state(place, method):
    found = kd.reachability(place.put(FORK), "all", [1], [math.inf, 1], avoid=[2], method=method)
    soon = [(1 - math.exp(-3)) / 3, 1, 0, (1 - 4 * math.exp(-3)) / 3]
    errors = place.get(found.error)
    assert np.all(abs(place.get(found.value) - [[1 / 3, 1, 0, 1 / 3], soon]) <= errors + 1e-16)
    assert found.certified and errors.max() < 1e-8 and not errors[:, 1:3].any()


def test_an_operator_needs_its_product_with_columns():
    chain = kd.Chain(aslinearoperator(FORK.astype(float)), kind="ctmc", rate=7)
    found = kd.reachability(chain, "all", [1], 1.0, avoid=[2])
    assert found.value[3] == pytest.approx((1 - 4 * math.exp(-3)) / 3, abs=1e-9)
    rows_only = LinearOperator((4, 4), matvec=None, rmatvec=lambda x: x @ FORK, dtype=float)
    with pytest.raises(kd.InputError, match="matvec"):
        kd.transient(kd.Chain(rows_only, kind="ctmc", rate=7), "all", 1.0, reward=[0, 1, 0, 0])


@pytest.mark.parametrize("method", METHODS)
def test_constant_rewards_and_lost_mass(method):
    assert kd.transient(FORK, "all", 2.0, reward=[4] * 4, method=method).value.tolist() == [4] * 4
    leaky = kd.Chain([[-1, 0], [0, -2]], leaky=True)
    found = kd.transient(leaky, "all", 1.0, reward=[4, 4], method=method)
    assert found.value == pytest.approx(4 * np.exp([-1, -2]), abs=1e-7)


def test_a_column_is_centred_rather_than_lose_the_tolerance_to_rounding():
    reward = np.arange(600) < 3
    found = kd.transient(queue(600, down=5.0), "all", 4e4, reward=reward, tol=2e-9)
    assert np.all(abs(found.value - (1 - 0.2**3)) <= found.error) and not found.factorizations


def test_a_state_named_all_wins():
    chain = kd.Chain(units(1, 1.0, 0.0), names=["all", "none"])
    assert float(kd.reachability(chain, "all", "none", 1.0)) == pytest.approx(1 - math.exp(-1))


def test_a_distribution_from_every_state_is_refused():
    with pytest.raises(kd.InputError, match="p0='all' applies to a number"):
        kd.transient(FORK, "all", 1.0)
