"""What each MPI rank runs for `test_distributed`. It raises if anything is wrong."""

import functools
import math
import os

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI

import kryduce as kd

comm = MPI.COMM_WORLD
backend = kd.backends.distributed(comm)


def own(states):
    """Return this rank's rows: uneven shares, and of three ranks the middle one has none."""
    cuts = {1: [0, 1], 2: [0, 0.3, 1], 3: [0, 0.55, 0.55, 1]}[comm.size]
    return slice(round(cuts[comm.rank] * states), round(cuts[comm.rank + 1] * states))


def distance(mine, whole):
    return comm.allreduce(abs(mine - whole[..., own(whole.shape[-1])]).sum())


def alike(value):
    return all(other == value for other in comm.allgather(value))


for chain in (kd.models.rsvp(), kd.models.lotka_volterra(40).uniformized()):
    part, start = own(chain.states), int(chain.initial.argmax())
    rows, reward, times = chain.matrix[part], np.cos(np.arange(chain.states)), [3000, 7]
    serial = kd.aggregate(chain, horizon=3000)
    model = kd.aggregate(rows, chain.initial[part], horizon=3000, backend=backend)
    assert alike((model.size, model.stride, model.history)) and model.Q.shape[1] == rows.shape[0]
    assert distance(model.distribution(3000), serial.distribution(3000)) <= model.error_bound(
        3000
    ) + serial.error_bound(3000)
    found, truth = model.cumulative(reward[part], 500), serial.cumulative(reward, 500)
    assert alike(float(found)) and abs(float(found) - float(truth)) <= found.error + truth.error
    for method in ("auto", "krylov", "uniformization"):
        found = kd.transient(rows, start, [60, 7], method=method, backend=backend)
        assert found.converged and distance(found.value, serial.distribution([60, 7])) < 2e-8
    target, avoid = [start + 2, chain.states - 5], reward > 0.99
    found = kd.reachability(rows, start, target, times, avoid=avoid[part], backend=backend)
    truth = kd.reachability(chain, None, target, times, avoid=avoid)
    assert np.all(abs(found.value - truth.value) <= found.error + truth.error)

matrix = sp.diags_array([1.0, -2.0, 1j], offsets=[-1, 0, 1], shape=(50, 50), format="csr")
for A, v in ((matrix, np.arange(50.0)), (kd.models.rsvp().matrix.T.tocsr(), np.eye(842)[0])):
    found, truth = kd.expv(A[own(len(v))], v[own(len(v))], 3, backend=backend), kd.expv(A, v, 3)
    assert distance(found.value, truth.value) <= len(v) ** 0.5 * (found.error + truth.error)

# A whole Chain is split evenly, and keeps its start, labels and rewards.
whole = kd.models.cluster(2)
mine = slice(*(whole.states * rank // comm.size for rank in (comm.rank, comm.rank + 1)))
for ask in (
    lambda **on: kd.reachability(whole, None, "!minimum", [9, math.inf], **on),
    lambda **on: kd.reachability(whole, None, "!minimum", 0.1, rtol=1e-6, **on),
    lambda **on: kd.aggregate(whole, horizon=9, **on).cumulative("time_not_min", 9),
    lambda **on: kd.aggregate(whole, horizon=math.inf, **on).expectation("premium", 1e15),
):
    found, truth = ask(backend=backend), ask()
    assert found.converged and np.all(abs(found.value - truth.value) <= found.error + truth.error)
for ask in (
    lambda **on: kd.transient(whole, "all", 9, reward="premium", **on),
    lambda **on: kd.aggregate(whole, horizon=9, **on).stationary(),
):
    assert abs(ask(backend=backend).value - ask().value[mine]).max() < 2e-8
with pytest.raises(kd.InputError, match="leaky"):
    kd.aggregate(kd.Chain([[0.5]], leaky=True), 0, backend=backend)

# Mass that any rank drops is in every rank's bound.
large = kd.models.lotka_volterra(100).uniformized()
os.environ["KRYDUCE_KERNEL"] = "numba" if kd.backends.warm_up() else "scipy"
model = kd.aggregate(large, horizon=300, tol=1e-3, backend=backend)
truth = functools.reduce(lambda vector, _: vector @ large.matrix, range(300), large.initial)
found = np.concatenate(comm.allgather(model.distribution(300)))
assert abs(found - truth).sum() <= model.error_bound(300) <= 1e-3
assert (model._projection.certificate.dropping(300) > 0) == kd.backends.warm_up()
del os.environ["KRYDUCE_KERNEL"]

# A fault on the last rank alone is the same error on all.
good = np.full((20, 20), 0.05)[own(20)]
bad = good * (0.9 if comm.rank == comm.size - 1 else 1)
slices = np.full(len(good) + (comm.rank == 0), 0.05)
for arguments, message in (
    ((bad, 0), "sums to 0.9"),
    ((bad * np.where(bad < 0.05, math.nan, 1), 0), "NaN"),
    ((good, slices), "p0 has shape"),
    ((good[:, 1:], 0), "square"),
):
    with pytest.raises(kd.InputError, match=message) as caught:
        kd.aggregate(*arguments, backend=backend)
    assert alike(str(caught.value))
for call in (
    lambda: kd.transient(good, 0, 5, method="rational", backend=backend),
    lambda: kd.exlump(good, 0, backend=backend),
    lambda: kd.logdet(good, backend=backend),
    lambda: kd.reduce(good, good, good, backend=backend),
):
    with pytest.raises(kd.BackendError, match="distributed"):
        call()

# Each step of Arnoldi makes at most three all-reduces.
counts, reduce_sum = [], backend.reduce_sum
backend.reduce_sum = lambda partial: counts.append(1) or reduce_sum(partial)
totals = []
for size in (20, 40):
    counts.clear()
    kd.aggregate(rows, start, size=size, backend=backend)
    totals.append(len(counts))
assert 20 <= totals[1] - totals[0] <= 3 * 20
print("passed")
