"""The tuned kernel against SciPy's product, and in the company of threads and forks."""

import multiprocessing
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp

import kryduce as kd
from kryduce.backends.host import NumpyBackend
from tests.reference import cycle, distance, lazy_walk

pytest.importorskip("numba", reason="the tuned kernel needs the 'fast' extra")


def random_matrix(states, hubs):
    generator = np.random.default_rng(states)
    rows = np.repeat(np.arange(states), 4)
    columns = (rows + generator.integers(-40, 41, rows.size)) % states
    columns[: hubs * states : 2] = generator.integers(
        min(3, states), size=len(columns[: hubs * states : 2])
    )
    matrix = sp.csr_array((generator.random(rows.size), (rows, columns)), shape=(states, states))
    return kd.Chain(matrix / matrix.sum(axis=1)[:, None]).matrix


def stepper(matrix, kernel, monkeypatch):
    monkeypatch.setenv("KRYDUCE_KERNEL", kernel)
    made = NumpyBackend().stepper(matrix, 1000)
    assert ("Kernel" in type(made).__name__) == (kernel == "numba")
    return made


@pytest.mark.parametrize("states", [1, 7, 8, 257, 20_001])
@pytest.mark.parametrize("hubs", [0, 3])
@pytest.mark.parametrize("kernel", ["scipy", "numba"])
def test_products(states, hubs, kernel, monkeypatch):
    monkeypatch.setenv("KRYDUCE_THREADS", "3")
    matrix, weights = random_matrix(states, hubs), np.random.default_rng(0).random(20)
    made = stepper(matrix, kernel, monkeypatch)
    for start in (np.eye(1, states, states // 2)[0], np.cos(np.arange(states)) / states):
        powers = [start]
        for _ in range(19):
            powers.append(powers[-1] @ matrix)
        total, last = made.weighted_sum(start, weights)
        assert distance(total, weights @ np.array(powers)) < 1e-13
        assert distance(last, powers[-1]) < 1e-14
        assert np.array_equal(made.power(start, 19), last)


@pytest.mark.parametrize("matrix", [cycle(700), lazy_walk(700, 0.99, 0), lazy_walk(700, 0, 1.0)])
def test_the_range_with_mass_follows_a_moving_front(matrix, monkeypatch):
    start = np.eye(700)[600]
    found, truth = (stepper(matrix, k, monkeypatch).power(start, 450) for k in ("numba", "scipy"))
    assert distance(found, truth) < 1e-14


def test_same_answers_without_the_extra(monkeypatch):
    chain = kd.models.lotka_volterra(60)
    tuned = kd.aggregate(chain, horizon=20).distribution(20)
    monkeypatch.setenv("KRYDUCE_KERNEL", "scipy")
    assert distance(tuned, kd.aggregate(chain, horizon=20).distribution(20)) < 2e-8


def test_a_small_job_does_not_import_numba():
    program = (
        "import sys, kryduce as kd; chain = kd.models.rsvp().uniformized()\n"
        "first = kd.aggregate(chain, horizon=10**5).distribution(10**5)\n"
        "assert 'numba' not in sys.modules and kd.backends.warm_up()\n"
        "assert abs(first - kd.aggregate(chain, horizon=10**5).distribution(10**5)).sum() < 1e-12"
    )
    subprocess.run([sys.executable, "-c", program], check=True, timeout=200)


def solve(_=None):
    return kd.aggregate(kd.models.lotka_volterra(), horizon=5).distribution(5)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_threads_and_forks_agree_and_leave_blas_as_it_was():
    from threadpoolctl import threadpool_info

    # BLAS may run on one thread or several while calls overlap, which moves the last digits.
    alone = solve()
    before = threadpool_info()
    with ThreadPoolExecutor(3) as pool:
        assert all(distance(alone, found) < 1e-11 for found in pool.map(solve, range(6)))
    assert threadpool_info() == before
    if "fork" in multiprocessing.get_all_start_methods():
        with multiprocessing.get_context("fork").Pool(2) as pool:
            found = pool.map_async(solve, range(2)).get(timeout=100)
        assert all(np.array_equal(alone, each) for each in found)
