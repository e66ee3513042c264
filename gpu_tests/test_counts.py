"""The launches, waits and bytes of the main job, which on a GPU largely decide its speed."""

import os
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import kryduce as kd

STEPS = 10**5


def main_job(matrix, start, counts):
    kd.aggregate([[1.0]], 0, backend="cupy")  # a process checks its kernel once
    counts.subtract(counts.copy())
    model = kd.aggregate(matrix, start, horizon=STEPS, backend="cupy")
    return model, model.distribution(STEPS)


def size_in_bytes(matrix):
    return matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes


@pytest.mark.parametrize("on_device", [False, True])
def test_cluster20_agrees_with_numpy(place, cupy, on_device):
    if folder := os.environ.get("KRYDUCE_DATA"):
        matrix = sp.load_npz(Path(folder, "chains", "cluster20.npz"))
        start = np.load(Path(folder, "chains", "cluster20_vectors.npz"))["p0"]
    else:  # the same chain, in another order
        chain = kd.models.cluster(20)
        matrix, start = chain.matrix, chain.initial
    given = (place.put(matrix), place.put(start)) if on_device else (matrix, start)
    model, on_host = kd.aggregate(*given, backend="cupy"), kd.aggregate(matrix, start)
    assert isinstance(model.Q, cupy.ndarray) and isinstance(model.H, cupy.ndarray)
    for time in (1, 100, 2000):
        gap = np.abs(model.distribution(time).get() - on_host.distribution(time)).sum()
        assert gap <= model.error_bound(time) + on_host.error_bound(time) <= 2e-8


@pytest.mark.parametrize("on_device", [False, True])
def test_cluster20_launches_little_and_reads_little(place, counts, on_device):
    chain = kd.models.cluster(20).uniformized()
    given = chain.matrix, chain.initial
    model, _ = main_job(*(map(place.put, given) if on_device else given), counts)
    assert model.converged and counts["launches"] <= 2500
    model.expectation(place.put(chain.labels["minimum"]), STEPS)
    assert counts["bytes_to_host"] <= size_in_bytes(chain.matrix) / 100


@pytest.mark.parametrize("continuous", [False, True])
def test_a_query_at_a_hundred_times_waits_little(place, counts, continuous):
    chain = kd.models.cluster(20) if continuous else kd.models.cluster(20).uniformized()
    model = kd.aggregate(chain, horizon=1000, backend="cupy")
    times = np.arange(10, 1001, 10)
    for query in (
        lambda: model.expectation("minimum", times),
        lambda: model.cumulative("premium", times),
        lambda: model.distribution(times),
        lambda: model.error_bound(times),
    ):
        before = counts["syncs"]
        query()
        assert counts["syncs"] - before <= 10


@pytest.mark.slow
def test_a_million_states(place, counts):
    chain = kd.models.cluster(166).uniformized()
    assert chain.states > 10**6
    model, _ = main_job(place.put(chain.matrix), place.put(chain.initial), counts)
    print(model.products, "products:", dict(counts))
    assert model.converged and counts["launches"] <= 7000
    assert counts["bytes_to_host"] <= size_in_bytes(chain.matrix) / 100
