"""The tuned kernel against SciPy's product and NumPy's."""

import subprocess
import sys
import threading

import numpy as np
import pytest
import scipy.sparse as sp

import kryduce as kd
from kryduce.backends.cpu.backend import NumpyBackend
from kryduce.krylov.arnoldi import Arnoldi
from tests.reference import cycle, distance, lazy_walk

pytest.importorskip("numba", reason="the tuned kernel needs the 'fast' extra")


def random_matrix(states, hubs, regular=False):
    """Four moves a state, which are the same for most states if it is `regular`."""
    generator = np.random.default_rng(states)
    rows = np.repeat(np.arange(states), 4)
    moves, weights = generator.integers(-40, 41, rows.size), generator.random(rows.size)
    if regular:
        usual = generator.random(rows.size) < 0.97
        moves[usual] = np.tile([-37, -1, 0, 5], states)[usual]
        weights[usual] = np.tile([0.1, 0.2, 0.3, 0.4], states)[usual]
    columns = (rows + moves) % states
    to_hubs = columns[: hubs * states : 7]
    to_hubs[:] = generator.integers(min(3, states), size=to_hubs.size)
    matrix = sp.csr_array((weights, (rows, columns)), shape=(states, states))
    return kd.Chain(matrix / matrix.sum(axis=1)[:, None]).matrix


def stepper(matrix, kernel, monkeypatch):
    monkeypatch.setenv("KRYDUCE_KERNEL", kernel)
    made = NumpyBackend().stepper(matrix, 1000)
    assert ("Kernel" in type(made).__name__) == (kernel == "numba")
    return made


@pytest.mark.parametrize("states", [1, 7, 8, 257, 20_001])
@pytest.mark.parametrize("hubs", [0, 3])
@pytest.mark.parametrize("kernel", ["scipy", "numba"])
@pytest.mark.parametrize("regular", [False, True])
def test_products(states, hubs, kernel, regular, monkeypatch):
    monkeypatch.setenv("KRYDUCE_THREADS", "3")
    matrix, weights = random_matrix(states, hubs, regular), np.random.default_rng(0).random(20)
    made = stepper(matrix, kernel, monkeypatch)
    if kernel == "numba" and states > 1000:
        assert made.matrix.is_contiguous == regular
    for start in (np.eye(1, states, states // 2)[0], np.cos(np.arange(states)) / states):
        powers = [start]
        for _ in range(19):
            powers.append(powers[-1] @ matrix)
        total, last = made.weighted_sum(start, weights)
        assert distance(total, weights @ np.array(powers)) < 1e-13
        assert distance(last, powers[-1]) < 1e-14
        assert np.array_equal(made.power(start, 19), last)
        for count in (1, 2):
            total, last = made.weighted_sum(start, weights[:count])
            assert distance(total, weights[:count] @ np.array(powers[:count])) < 1e-14
            assert distance(last, powers[count - 1]) < 1e-14


@pytest.mark.parametrize("matrix", [cycle(700), lazy_walk(700, 0.99, 0), lazy_walk(700, 0, 1.0)])
def test_the_waking_slices_follow_a_moving_front(matrix, monkeypatch):
    start = np.eye(700)[600]
    found, truth = (stepper(matrix, k, monkeypatch).power(start, 450) for k in ("numba", "scipy"))
    assert distance(found, truth) < 1e-14


@pytest.mark.parametrize("regular", [False, True])
def test_sleeping_slices_and_threads_change_no_digit(regular, monkeypatch):
    matrix, start = random_matrix(60_003, 0, regular), np.zeros(60_003)
    start[[0, 20_000, 60_002]] = 0.5, 0.25, 0.25
    truth, found = start, []
    for _ in range(600):
        truth = truth @ matrix
    for threads in "125":
        monkeypatch.setenv("KRYDUCE_THREADS", threads)
        made = stepper(matrix, "numba", monkeypatch)
        made._batch = 7 * int(threads)  # as if the chain were so large that calls must be short
        made.power(np.full(60_003, np.nan), 3)  # whatever one call leaves must not reach the next
        found += [made.power(start, 600), made.power(start, 600)]
    assert np.count_nonzero(found[0]) < 40_000 and distance(found[0], truth) < 1e-13
    assert all(np.array_equal(found[0], other) for other in found)


@pytest.mark.parametrize("length", [3, 8, 1001, 40_005])
def test_the_tuned_basis(length, monkeypatch):
    monkeypatch.setenv("KRYDUCE_THREADS", "3")
    generator = np.random.default_rng(length)
    basis = stepper(cycle(length), "numba", monkeypatch).basis()
    # Rows that leave stretches empty, and more of them than the first table of addresses holds.
    rows = generator.standard_normal((70, length)) * (np.arange(length) // 100 % 3 != 1)
    rows[:40, length // 2 :] = 0
    for row in rows:
        basis.append(row)
    x, y = generator.standard_normal((2, length))
    change = generator.standard_normal((9, 70))
    for _ in range(3):
        shares = change[0, : len(rows)]
        assert np.allclose(basis.inner(x, y), [rows @ x, rows @ y], rtol=0, atol=1e-9)
        assert np.allclose(basis.subtract(x.copy(), shares), x - shares @ rows, rtol=0, atol=1e-10)
        assert np.allclose(basis.norms1(2), np.abs(rows[2:]).sum(axis=1), rtol=1e-13, atol=0)
        several = change[:, : len(rows)]
        assert np.allclose(basis.combine(several), several @ rows, rtol=0, atol=1e-10)
        if len(rows) == 70:
            basis.transform(change)
            basis.append(y)
            rows = np.vstack([change @ rows, y])
        else:
            assert np.allclose(basis.matrix(), rows, rtol=0, atol=1e-12)


def test_same_answers_without_the_extra(monkeypatch):
    chain = kd.models.lotka_volterra(60)
    answers = []
    for kernel in ("numba", "scipy"):
        monkeypatch.setenv("KRYDUCE_KERNEL", kernel)
        model = kd.aggregate(chain, horizon=20)
        assert ("Kernel" in type(model._uniformized.forward).__name__) == (kernel == "numba")
        answers.append(model.distribution(20))
    assert distance(*answers) < 2e-8


def test_a_small_job_does_not_import_numba():
    program = (
        "import sys, kryduce as kd; chain = kd.models.rsvp().uniformized()\n"
        "first = kd.aggregate(chain, horizon=10**5).distribution(10**5)\n"
        "assert 'numba' not in sys.modules and kd.backends.warm_up()\n"
        "assert (first == kd.aggregate(chain, horizon=10**5).distribution(10**5)).all()"
    )
    subprocess.run([sys.executable, "-c", program], check=True, timeout=200)


@pytest.mark.parametrize("regular", [False, True])
@pytest.mark.parametrize("hubs", [0, 3])
def test_all_that_is_dropped_is_reported(regular, hubs, monkeypatch):
    """From a distribution, the mass that is missing is exactly the error."""
    monkeypatch.setenv("KRYDUCE_THREADS", "3")
    matrix, weights = random_matrix(20_001, hubs, regular), np.full(101, 1 / 101)
    made, powers = stepper(matrix, "numba", monkeypatch), [np.full(20_001, 1e-13)]
    powers[0][9000] += 1 - powers[0].sum()
    for _ in range(100):
        powers.append(powers[-1] @ matrix)
    total, last, dropped = made.inexact(powers[0], 100, weights, 1e-10)
    assert distance(last, powers[-1]) == pytest.approx(dropped, rel=1e-5) and dropped > 2e-9
    assert 0 < distance(total, weights @ np.array(powers)) < dropped
    assert distance(made.power(powers[0], 100), powers[-1]) < 1e-13


def test_a_basis_holds_only_the_states_in_use(monkeypatch):
    basis = stepper(cycle(80_000), "numba", monkeypatch).basis()
    rows = sp.random_array((9, 80_000), density=3e-4, rng=0).toarray()
    for row in rows:
        basis.append(row)
    assert basis.density < 0.03 and sum(row.nbytes for row in basis._rows) < rows.nbytes / 30
    change = np.tril(np.ones((4, 9)), 2)
    basis.transform(change)
    assert np.allclose(basis.matrix(), change @ rows, rtol=1e-15, atol=0)
    assert np.allclose(basis.norms_max(1), (change @ rows)[1:].max(axis=1), rtol=1e-15)


@pytest.mark.parametrize("length", [5, 1001, 40_005])
def test_arnoldi_on_the_tuned_basis(length, monkeypatch):
    monkeypatch.setenv("KRYDUCE_THREADS", "3")
    matrix = random_matrix(length, 0)
    made = stepper(matrix, "numba", monkeypatch)
    start = np.zeros(length)
    start[[0, length // 2, -1]] = 1, 2, 3
    arnoldi = Arnoldi(lambda row: made.power(row, 1), start, made.basis(), length)
    while arnoldi.size < 30 and not arnoldi.invariant:
        arnoldi.grow()
    rows = arnoldi.basis.matrix()
    defect = rows @ matrix - arnoldi.hessenberg() @ rows
    defect[-1] -= arnoldi.residual
    assert np.abs(defect).max() < 1e-14 and np.abs(rows @ rows.T - np.eye(len(rows))).max() < 1e-13
    assert arnoldi.residual_norm == pytest.approx(np.linalg.norm(arnoldi.residual), abs=1e-14)


def test_the_share_of_slices_that_is_awake(monkeypatch):
    made, vector = stepper(cycle(8000), "numba", monkeypatch), np.zeros(8000)
    vector[800:1600] = 1 / 800
    assert made.awake(vector) == (100 + 1) / 1000
    assert np.array_equal(made.power(np.eye(1, 8000)[0], 3), np.eye(1, 8000, 3)[0])


def test_packing_goes_on_where_no_thread_may_start(monkeypatch):
    def refuse(thread):
        refused.append(thread)
        raise RuntimeError("can't start new thread")

    monkeypatch.setenv("KRYDUCE_THREADS", "2")
    matrix, start, refused = random_matrix(80_000, 0), np.eye(1, 80_000)[0], []
    monkeypatch.setattr(threading.Thread, "start", refuse)
    made = stepper(matrix, "numba", monkeypatch)
    assert refused and distance(made.power(start, 3), start @ matrix @ matrix @ matrix) < 1e-15


@pytest.mark.slow
def test_a_thread_may_outlive_the_main_one(monkeypatch):
    monkeypatch.setenv("KRYDUCE_THREADS", "2")
    program = (
        "import threading, numpy as np, scipy.sparse as sp\n"
        "from kryduce import transient\n"
        "n = 300_000; targets = np.random.default_rng(0).permutation(n)\n"
        "matrix = sp.csr_array((np.ones(n), targets, np.arange(n + 1)))\n"
        "def work():\n"
        "    threading.main_thread().join()\n"
        "    print(transient(matrix, 0, [2, 200]).value[0, targets[targets[0]]])\n"
        "threading.Thread(target=work).start()"
    )
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=200)
    assert run.stdout.strip() == b"1.0", run.stderr


@pytest.mark.parametrize("states", [9, 63, 64, 255, 256, 505, 512, 513])
@pytest.mark.parametrize("regular", [False, True])
def test_no_call_leaves_a_trace_in_the_next(states, regular, monkeypatch):
    matrix, weights = random_matrix(states, 0, regular), np.array([0.5, 0.3, 0.2])
    made, start = stepper(matrix, "numba", monkeypatch), np.eye(1, states, states - 1)[0]
    powers, spoilt = [start, start @ matrix, start @ matrix @ matrix], np.full(states, np.nan)
    for count in (1, 2, 3):
        made.weighted_sum(spoilt, weights[:count])
        assert distance(made.power(start, 2), powers[2]) < 1e-15
        made.awake(spoilt)
        assert distance(made.weighted_sum(start, weights)[0], weights @ powers) < 1e-15


@pytest.mark.parametrize("regular", [False, True])
@pytest.mark.parametrize("states", [700, 4001, 11_000])
def test_a_small_job_with_long_rows_has_scipys_digits(states, regular, monkeypatch):
    assert kd.backends.warm_up()
    matrix, weights = random_matrix(states, 3, regular), np.random.default_rng(0).random(40)
    plain = stepper(matrix, "scipy", monkeypatch)
    monkeypatch.setenv("KRYDUCE_KERNEL", "auto")
    tuned = NumpyBackend().stepper(matrix, 100)
    assert "Kernel" in type(tuned).__name__ and not tuned.drops and tuned.depth == 36
    for start in (np.eye(1, states, 1)[0], np.cos(np.arange(states)) * 1e-22):
        found, expected = (each.weighted_sum(start, weights) for each in (tuned, plain))
        assert np.array_equal(found, expected)
