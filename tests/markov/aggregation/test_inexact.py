"""The bound on chains so large that the kernel drops mass, and lets slices sleep.

``python -m tests.markov.aggregation.test_inexact COUNT`` is the long form.
"""

import os
import sys
import warnings

import numpy as np
import pytest
import scipy.sparse as sp

import kryduce as kd
from kryduce.markov.aggregation import growth
from tests.reference import _extended, distance

pytest.importorskip("numba", reason="the tuned kernel needs the 'fast' extra")


def walk(generator):
    """Return a walk on a line that drifts, stays put or is trapped, and its start."""
    states = int(generator.integers(30, 70))
    up, down = 10 ** generator.uniform(-3, -0.31, 2)
    matrix = np.diag(up * generator.uniform(0.3, 1, states - 1), 1)
    matrix += np.diag(down * generator.uniform(0.3, 1, states - 1), -1)
    if generator.random() < 0.3:
        matrix[generator.integers(states)] = 0
    matrix += np.diag(1 - matrix.sum(axis=1))
    return matrix, np.eye(states)[generator.integers(states)]


def case(seed):
    """Return the worst error over its bound, and whether mass was dropped.

    Two independent walks make a large chain whose law is the product of two small ones.
    """
    generator = np.random.default_rng(seed)
    walks = walk(generator), walk(generator)
    matrix = sp.kron(*(sp.csr_array(step) for step, _ in walks), format="csr")
    start = np.kron(*(start for _, start in walks))
    steps, tol = int(10 ** generator.uniform(2, 4.5)), 10 ** generator.uniform(-10, -2)
    model = kd.aggregate(matrix, start, horizon=steps, tol=tol)
    assert model.converged or tol < 1e-13 * steps
    worst = 0.0
    for time in (1, steps // 7, steps):
        laws = []
        for step, first in walks:
            step = _extended(step)
            laws.append(first @ np.linalg.matrix_power(step / step.sum(axis=1)[:, None], time))
        true = np.kron(*laws)
        worst = max(worst, distance(model.distribution(time), true) / model.error_bound(time))
    for method in ("auto", "uniformization"):
        found = kd.transient(matrix, start, steps, tol=tol, method=method)
        worst = max(worst, distance(found.value, true) / found.error)
    return worst, model._projection.certificate.dropped is not None


@pytest.fixture(autouse=True)
def tuned(monkeypatch):
    monkeypatch.setenv("KRYDUCE_KERNEL", "numba")


@pytest.mark.filterwarnings("ignore::kryduce.AccuracyWarning")
def test_a_sample_of_the_campaign():
    ratios, dropped = zip(*map(case, range(6)), strict=True)
    assert max(ratios) <= 1 and sum(dropped) >= 4


def test_the_dropped_term_is_the_theorems(tmp_path):
    model = kd.aggregate(
        kd.models.lotka_volterra(40).uniformized(), horizon=3000, stride=2, tol=1e-4
    )
    certificate, row, total = model._projection.certificate, _extended(model.pi0), 0
    for strides in range(1, 1501):
        total, row = total + 2 * abs(row) @ certificate.dropped, row @ model.H
        if strides in (1, 50, 128, 129, 256, 257, 700, 1500):
            assert total * (1 - 1e-12) <= certificate.dropping(2 * strides) <= 3 * total
    assert total > 0
    model.save(tmp_path / "model.npz")
    assert kd.load(tmp_path / "model.npz").error_bound(3000) == model.error_bound(3000)


def test_dropping_too_much_is_noticed_and_undone(monkeypatch):
    monkeypatch.setattr(growth, "_DROPPING", 1e4)
    model = kd.aggregate(kd.models.lotka_volterra(40).uniformized(), horizon=3000)
    assert model.converged and model._projection.certificate.dropped is None
    assert model.products > model.size * model.stride


if __name__ == "__main__":
    os.environ["KRYDUCE_KERNEL"] = "numba"
    warnings.simplefilter("ignore", kd.AccuracyWarning)
    ratios, dropped = zip(*map(case, range(int(sys.argv[1]))), strict=True)
    print(f"{len(ratios)} chains, {sum(dropped)} with dropped mass")
    print(f"bounds exceeded: {sum(ratio > 1 for ratio in ratios)}")
    print(f"largest error over its bound: {max(ratios):.3f}")
