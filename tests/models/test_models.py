"""The built-in models, and published values for them and for third-party chains."""

import math
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

import kryduce as kd
from tests.reference import distance

MODELS = {
    "rsvp": (kd.models.rsvp, 842, 4412, 30.01),
    "cluster20": (kd.models.cluster, 15_540, 89_812, 50.076),
    "lotka": (kd.models.lotka_volterra, 10_201, 40_198, 2078.01),
    "gene": (kd.models.gene_expression, 43_957, 267_482, 16.78),
}


@pytest.mark.parametrize("name", MODELS)
def test_published_sizes(name):
    build, states, nonzeros, rate = MODELS[name]
    chain = build()
    assert (chain.kind, chain.states, chain.matrix.nnz) == ("ctmc", states, nonzeros)
    assert chain.exit_rate == pytest.approx(rate)
    expected = sp.eye_array(states) + chain.matrix / rate
    assert abs(chain.uniformized().matrix - expected).max() < 1e-14


def test_other_sizes():
    assert [kd.models.cluster(n).states for n in (2, 4, 64)] == [276, 820, 151_060]
    assert kd.models.lotka_volterra(3).states == 16
    assert kd.models.gene_expression(1).states < kd.models.gene_expression(2).states
    with pytest.raises(kd.InputError, match="memory"):
        kd.models.cluster(10**6)


def fingerprints(matrix, start):
    """Label the states by rounds of hashing, in a way that no renumbering changes."""
    entries = matrix.tocoo()
    rates = np.round(np.log(abs(entries.data)) * 1e7 + 0.123).astype(np.int64).view(np.uint64)
    labels = (start > 0).astype(np.uint64)
    for _ in range(150):
        mixed = labels * np.uint64(31)
        for own, other, salt in ((entries.row, entries.col, 3), (entries.col, entries.row, 5)):
            terms = (labels[other] + rates * np.uint64(salt)) * np.uint64(0x9E3779B97F4A7C15)
            np.add.at(mixed, own, terms ^ (terms >> np.uint64(29)))
        labels = mixed
    return np.sort(labels)


@pytest.mark.parametrize("name", MODELS)
def test_equal_to_the_reference_up_to_state_order(name, data):
    ours, theirs = MODELS[name][0](), kd.read_chain(data / "chains" / f"{name}.npz")
    assert np.array_equal(
        fingerprints(ours.matrix, ours.initial), fingerprints(theirs.matrix, theirs.initial)
    )


def test_rsvp_has_the_authors_numbering(data):
    theirs = kd.read_chain(data / "formats" / "rsvp" / "rsvp_m7n5mn3_uniformized.tra")
    assert abs(kd.models.rsvp().uniformized().matrix - theirs.matrix).max() < 1e-14


def test_exact_lumpings():
    assert kd.exlump(kd.models.rsvp()).size == 234
    assert kd.exlump(kd.models.cluster(20)).size == 5523
    assert kd.exlump(kd.models.cluster(8), eps=0.05).size < kd.exlump(kd.models.cluster(8)).size


def test_published_cluster_values():
    """From the test suites of Storm and PRISM."""
    two = kd.models.cluster(2)
    assert float(kd.reachability(two, None, "!minimum", 100)) == pytest.approx(
        5.5461254704419085e-5, rel=1e-9
    )
    assert float(kd.transient(two, None, 100, reward="time_not_min")) == pytest.approx(
        2.3397873548343415e-6, rel=1e-6
    )
    found = kd.reachability(kd.models.cluster(4), None, "!minimum", [0.2, 20, 2000]).value
    assert found == pytest.approx(
        [2.575834331129808e-9, 1.3126420636755083e-5, 1.8221051490216614e-3], rel=1e-6, abs=1e-12
    )


def test_published_benchmark_values(data):
    """From the Quantitative Verification Benchmark Set."""
    brp = kd.read_chain(data / "chains" / "dtmc_brp.npz")
    found = kd.reachability(brp, None, "goal", [2000, 10**6, math.inf]).value
    assert found == pytest.approx(4.482058790996953e-8, rel=1e-6)
    cluster = kd.read_chain(data / "chains" / "cluster64.npz")
    spent = kd.transient(cluster, None, 2000, reward="time_not_min", cumulative=True)
    assert 0.00421944367 <= float(spent) <= 0.00421944387


def test_the_stride_adapts_and_the_answer_agrees_with_stepping():
    chain = kd.models.gene_expression(4).uniformized()
    model = kd.aggregate(chain, horizon=10**5)
    assert model.stride > model.history[0].stride and model.products < 20_000
    vector, transposed = chain.initial, chain.matrix.T.tocsr()
    for _ in range(12_345):
        vector = transposed @ vector
    assert distance(model.distribution(12_345), vector) <= model.error_bound(12_345) <= 1e-8
    assert abs(model.Q @ model.Q.T - np.eye(model.size)).max() < 1e-12


def test_a_chain_that_has_mixed_is_answered_at_any_time():
    for chain in (kd.models.rsvp(), kd.models.rsvp().uniformized()):
        result, limit = kd.transient(chain, None, 10**15), kd.steady_state(chain)
        assert distance(result.value, limit.value) <= result.error + limit.error <= 2e-8
        assert result.products < 10**5


@pytest.mark.parametrize("method", ["auto", "krylov", "uniformization"])
def test_max_memory_holds(method, monkeypatch):
    from kryduce.markov.uniformization.uniformized_chain import UniformizedChain

    chain, forward = kd.models.cluster(40), UniformizedChain.forward.func
    limit = 8 * chain.states * 36

    def start_measuring(self):
        stepper = forward(self)
        tracemalloc.start()  # the limit leaves the matrix out
        return stepper

    monkeypatch.setattr(UniformizedChain.forward, "func", start_measuring)
    try:
        assert kd.transient(chain, None, [10, 10.1], max_memory=limit, method=method).converged
        assert 0 < tracemalloc.get_traced_memory()[1] <= limit
    finally:
        tracemalloc.stop()
