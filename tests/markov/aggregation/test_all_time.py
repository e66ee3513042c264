"""Models that are certified for all time, and the steady states of models."""

import math
import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import kryduce as kd
from tests.reference import cycle, distance, exact, lazy_walk, queue, random_chain


def test_a_queue_at_any_time(place):
    model = kd.aggregate(place.put(queue(20)), 0, horizon=math.inf)
    limit = 0.5 ** np.arange(20) / (2 - 0.5**19)
    assert model.converged and model.horizon == math.inf
    for time, true in ((3, exact(queue(20), np.eye(20)[0], 3)), (1e15, limit), (1e300, limit)):
        assert (
            distance(place.get(model.distribution(time)), true) <= model.error_bound(time) <= 1e-8
        )
    found = model.stationary()
    assert found.certified and distance(place.get(found.value), limit) <= found.error <= 1e-8


@pytest.mark.parametrize("kind", ["dtmc", "ctmc"])
@pytest.mark.parametrize(
    "family",
    [
        "dense",
        "sparse",
        "periodic",
        pytest.param("hub", marks=pytest.mark.slow),
        "decomposable",
        "stiff",
    ],
)
@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.filterwarnings("ignore::kryduce.AccuracyWarning")
def test_the_bound_holds_whether_or_not_the_chain_mixes(family, kind, seed):
    generator = np.random.default_rng(seed)
    matrix, start = random_chain(family, kind, generator)
    model, reward = kd.aggregate(matrix, start, horizon=math.inf), generator.random(len(start))
    assert model.converged or family in ("decomposable", "stiff")
    for time in (5, 10**5 + 1, 10**7 + 2, 10**15 + 3):
        assert distance(model.distribution(time), exact(matrix, start, time)) <= model.error_bound(
            time
        )
        assert model.error_bound(time) <= 1e-8 or not model.converged
    total = model.cumulative(reward, 10**7 + 2)
    assert abs(float(total) - exact(matrix, start, 10**7 + 2, True) @ reward) <= total.error


def two_rings():
    """From state 0, the chain enters a ring of 2 or one of 3, at a random moment."""
    matrix = sp.block_diag([[[0.5]], cycle(2), cycle(3)]).toarray()
    matrix[0, [1, 3]] = 0.125, 0.375
    return matrix, np.eye(6)[0]


def test_classes_of_different_periods_survive_saving(tmp_path):
    matrix, start = two_rings()
    chain = kd.Chain(matrix, variables={"x": np.arange(6), "odd": np.arange(6) % 2 == 1})
    model = kd.aggregate(chain, start, horizon=math.inf)
    model.save(tmp_path / "model.npz")
    for each in (model, kd.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))):
        assert each.horizon == math.inf and each.chain.variables["odd"].dtype == bool
        assert each.chain.variables["x"].tolist() == list(range(6))
        for time in range(10**15, 10**15 + 6):
            true = exact(matrix, start, time)
            assert distance(each.distribution(time), true) <= each.error_bound(time) <= 1e-8
        for time in range(10**6, 10**6 + 6):
            total, true = each.cumulative(np.arange(6), time), exact(matrix, start, time, True)
            assert abs(float(total) - true @ np.arange(6)) <= min(total.error, 1e-3)
        assert np.allclose(each.stationary().value, [0, *[1 / 8] * 2, *[1 / 4] * 3], atol=1e-8)


def test_a_leaky_chain_keeps_what_remains():
    model = kd.aggregate(kd.Chain([[-4, 1], [0, 0]], leaky=True), 0, horizon=math.inf)
    assert distance(model.distribution(1e20), [0, 0.25]) <= model.error_bound(1e20) <= 1e-8
    assert distance(model.stationary().value, [0, 0.25]) <= 1e-8


def test_a_chain_that_never_moves():
    model = kd.aggregate(np.zeros((2, 2)), 1, horizon=math.inf)
    assert model.distribution(1e30).tolist() == [0, 1] and model.error_bound(1e30) <= 1e-8


def test_a_slow_chain_warns_and_keeps_its_finite_horizon():
    rates = np.array([[-1, 1, 0], [1, -1 - 1e-12, 1e-12], [0, 0, 0]])
    with pytest.warns(kd.AccuracyWarning, match="not shown to mix"):
        model = kd.aggregate(rates, 0, horizon=math.inf)
    assert not model.converged and 1e5 < model.horizon < math.inf
    assert model.error_bound(model.horizon) <= 1e-8 and model.error_bound(1e13) > 1
    # The model sits in the wrong place, with a tiny residual. The steady state does not.
    assert distance(model.stationary().value, [0, 0, 1]) <= 1e-8


def test_an_operator_has_only_an_estimate():
    operator = aslinearoperator(lazy_walk(9))
    with pytest.raises(kd.InputError, match="not an operator"):
        kd.aggregate(operator, 0, kind="dtmc", horizon=math.inf)
    found, limit = kd.aggregate(operator, 0, kind="dtmc").stationary(), 0.75 ** np.arange(9)
    assert not found.certified and distance(found.value, limit / limit.sum()) < 1e-8


def test_a_lumping_gives_the_steady_state_of_the_whole_chain():
    found, limit = kd.exlump(lazy_walk(9), 0, eps=1).stationary(), 0.75 ** np.arange(9)
    assert found.certified and distance(found.value, limit / limit.sum()) <= found.error <= 1e-8


def test_a_file_of_version_2_opens():
    model = kd.load(Path(__file__).parents[2] / "fixtures" / "aggregation_v2.npz")
    true = exact(*two_rings(), 10**15 + 1)
    assert distance(model.distribution(10**15 + 1), true) <= model.error_bound(10**15 + 1) <= 1e-8
    assert float(model.expectation("x * x", 10**15 + 1)) == pytest.approx(true @ np.arange(6) ** 2)
    assert model.chain.rewards["moves"].all() and not model.chain.state_reward("moves").any()


def test_step_counts_keep_their_last_digit():
    model = kd.aggregate(cycle(2), 0, horizon=math.inf)
    assert model.distribution(10**20 + 1).tolist() == [0, 1]
    assert model.distribution([2.0, 2**53 + 1]).tolist() == [[1, 0], [0, 1]]
    assert float(model.expectation([0, 1], 10**20 + 1)) == 1
