"""Counts what each routine reads back from a stand-in device. docs/backends.md has the budgets."""

import math
import sys

import array_api_strict as strict
import numpy as np
import pytest
import scipy.sparse as sp

import kryduce as kd
from kryduce.backends.direct import Factor
from kryduce.krylov.arnoldi import Arnoldi
from tests.places import StrictDevice
from tests.reference import lazy_walk, queue

SIZE = 1500
WALK, QUEUE, ONES = lazy_walk(SIZE), queue(SIZE), np.cos(np.arange(SIZE))
DEFINITE = sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(SIZE, SIZE))


class Reads:
    """Counts scalars read back, and the longest side of each array that leaves the device."""

    def __init__(self, monkeypatch):
        self.scalars, self.arrays = 0, []
        self.backend = kd.backends.resolve(None, StrictDevice().put([0.0]))
        kind = type(strict.asarray(0))
        for name in ("__float__", "__int__", "__bool__", "__complex__"):
            monkeypatch.setattr(kind, name, self._counting(getattr(kind, name)))
        move = kind.to_device

        def to_device(array, device, **options):
            self.arrays.append(max(array.shape, default=1))
            return move(array, device, **options)

        monkeypatch.setattr(kind, "to_device", to_device)

    def _counting(self, read):
        def counted(array):
            # The library converts scalars itself, which a real one would not.
            self.scalars += "array_api_strict" not in sys._getframe(1).f_code.co_filename
            return read(array)

        return counted


def aggregation_is_within_budget(reads):
    model = kd.aggregate(WALK, 0, horizon=10**4, stride=16, backend=reads.backend)
    return (
        model.size <= reads.scalars <= model.size + 2 * len(model.history) + 2 and not reads.arrays
    )


def test_aggregation_reads_one_scalar_a_step(monkeypatch):
    assert aggregation_is_within_budget(Reads(monkeypatch))


@pytest.mark.parametrize(
    "leak", [lambda a: float(a.residual_norm), lambda a: a.backend.to_host(a.residual)]
)
def test_the_budget_catches_a_planted_leak(monkeypatch, leak):
    grow = Arnoldi.grow
    monkeypatch.setattr(Arnoldi, "grow", lambda self: (grow(self), leak(self)))
    assert not aggregation_is_within_budget(Reads(monkeypatch))


@pytest.mark.parametrize(
    ("call", "per_product", "fixed"),
    [
        (lambda b: kd.transient(QUEUE, 0, 50, method="uniformization", backend=b), 0, 1),
        (lambda b: kd.transient(QUEUE, 0, 3000, reward=ONES, backend=b), 0.25, 10),
        (lambda b: kd.reachability(QUEUE, 0, [9], [3000, math.inf], backend=b), 0.25, 10),
        (lambda b: kd.expv(QUEUE, ONES, 100, backend=b), 4, 10),
        (lambda b: kd.quadratic_form("log", DEFINITE, ONES, backend=b), 4, 10),
        (lambda b: kd.bilinear_form("log", DEFINITE, ONES, ONES**2, backend=b), 4, 10),
        (lambda b: kd.funm_multiply("sqrt", DEFINITE, ONES, backend=b), 4, 10),
        (lambda b: kd.centrality(DEFINITE, [3], backend=b), 4, 10),
        (lambda b: kd.trace("log", DEFINITE, backend=b), 4, 10),
        (lambda b: kd.h2_norm(-DEFINITE, ONES, ONES, backend=b), 4, 10),
        (lambda b: kd.lqr(-DEFINITE, ONES, ONES, x0=ONES, backend=b), 4, 10),
        (lambda b: kd.logdet(DEFINITE, method="stochastic", backend=b), 4, 10),
        (lambda b: kd.exlump(WALK, 0, backend=b).expectation(ONES, 50), 0, 10),
        (lambda b: kd.rational_lanczos(DEFINITE, ONES, [math.inf] * 20, backend=b), 1, 1),
        (lambda b: kd.rational_arnoldi(DEFINITE, ONES, [math.inf] * 20, backend=b), 2, 1),
    ],
)
def test_no_long_array_returns(monkeypatch, call, per_product, fixed):
    reads = Reads(monkeypatch)
    products = call(reads.backend).products
    assert reads.scalars <= per_product * products + fixed
    assert max(reads.arrays, default=0) < 100


def test_reduction_returns_only_small_matrices(monkeypatch):
    """A dense solve on the device stands in for cuDSS."""
    reads, size = Reads(monkeypatch), 300

    def factorize(matrix, *_):
        dense = reads.backend.to_device(
            matrix.toarray(), reads.backend.double(matrix.dtype == complex)
        )
        sides = dense, strict.conj(dense).T
        return Factor(lambda rows, adjoint=False: strict.linalg.solve(sides[adjoint], rows.T).T)

    reads.backend.factorize = factorize
    kd.reduce(
        -DEFINITE.tocsr()[:size, :size],
        ONES[:size],
        ONES[1 : size + 1],
        order=4,
        backend=reads.backend,
    )
    assert 0 < max(reads.arrays) < 100
