"""What "auto" spends on subspaces, counted in rows and products, and that it stays right."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.stats import binom

import kryduce as kd
from kryduce.krylov.arnoldi import Arnoldi
from kryduce.markov.uniformization.plain_stepping import without_noise
from kryduce.markov.uniformization.question import Budget, Checkpoint, Question
from kryduce.markov.uniformization.uniformized_chain import UniformizedChain
from kryduce.progress import SILENT
from tests.reference import cycle, distance, lazy_walk


@pytest.fixture
def rows(monkeypatch):
    """The size before each Arnoldi step."""
    pytest.importorskip("numba", reason="only the tuned kernel skips states")
    grown, grow = [], Arnoldi.grow
    monkeypatch.setattr(Arnoldi, "grow", lambda self: grown.append(self.size) or grow(self))
    return grown


def test_a_point_on_a_long_cycle_is_stepped(rows):
    found = kd.transient(cycle(50_000), 0, 20_000)
    assert not rows and found.products == 20_000 and found.value[20_000] == 1


def test_a_chain_that_settles_is_aggregated(rows):
    found = kd.transient(kd.models.cluster(20).uniformized(), None, 30_000)
    assert rows and found.products < 3000 and found.converged


@pytest.mark.parametrize("steps", [12_000, 40_000])
def test_a_lost_bet_leaves_the_answer_right(rows, steps):
    """A small job whose mass drifts for long: it bets, gives up, and moves to the kernel."""
    states = 12_000
    start = np.zeros(states)
    start[:7000] = np.random.default_rng(0).dirichlet(np.ones(7000))
    found = kd.transient(lazy_walk(states, 0.1, 0), start, steps)
    true = np.convolve(start[:7000], binom.pmf(np.arange(5001), steps, 0.1))
    assert found.converged and distance(found.value, true) <= found.error + 1e-13
    assert 0 < len(rows) < 300 and found.products < 1.05 * steps


def test_dropped_noise_is_charged(place):
    vector = np.r_[1.0, np.full(15, -1e-14), np.zeros(48)]
    matrix = sp.eye_array(64, format="csr")
    uniformized = UniformizedChain(kd.Chain(place.put(matrix)), None, None, 1e-8)
    start = place.put(vector)
    with uniformized.forward.scope():
        question, budget = Question(uniformized, start, [1]), Budget(9, 9, SILENT, 1e-9)
        kept = without_noise(question, budget, Checkpoint(start, 0, 1e-12))
        before, after = map(uniformized.forward.awake, (start, kept.vector))
    assert np.array_equal(place.get(kept.vector), np.eye(64)[0])
    assert kept.error == pytest.approx(1e-12 + 2 * 15e-14, rel=1e-12, abs=0)
    assert 1 / 8 <= after < 2 / 8 <= before < 3 / 8


@pytest.mark.parametrize("spare", [0, 7, 100, 400])
def test_a_budget_that_stepping_meets_is_met(spare):
    start = np.random.default_rng(0).dirichlet(np.ones(20_000))
    found = kd.transient(cycle(20_000), start, 6000, max_products=6000 + spare)
    assert found.converged and distance(found.value, np.roll(start, 6000)) <= found.error
