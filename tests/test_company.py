"""Calls among threads, processes and interrupts give right answers, and leave no trace."""

import multiprocessing
import os
import random
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.stats import binom

import kryduce as kd
from tests.reference import distance

UNITS, TIME = 180, 3.0


def machines():
    """Two pools of units that each fail at rate 1 and are repaired at rate 2: a large job."""
    broken = np.arange(UNITS + 1.0)
    pool = sp.diags_array([2 * broken[1:], UNITS - broken[:-1]], offsets=[-1, 1])
    return kd.Chain(sp.kronsum(pool, pool), kind="ctmc", initial=0)


def truth(time=TIME):
    pool = binom.pmf(np.arange(UNITS + 1), UNITS, (1 - np.exp(-3 * time)) / 3)
    return np.kron(pool, pool)


def solve(_=None):
    return kd.aggregate(machines(), horizon=TIME).distribution(TIME)


def global_state():
    blas = sys.modules["threadpoolctl"].threadpool_info() if "threadpoolctl" in sys.modules else []
    return (
        blas,
        np.geterr(),
        np.get_printoptions(),
        np.random.get_state()[1].tolist(),  # noqa: NPY002
        random.getstate(),
        list(warnings.filters),
        dict(os.environ),
        os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None,
        signal.getsignal(signal.SIGINT),
    )


def test_threads_with_their_own_models_and_with_a_shared_one():
    model, times = kd.aggregate(machines(), horizon=TIME), np.linspace(0.1, TIME, 12)
    before = global_state()
    with ThreadPoolExecutor(3) as pool:
        assert all(distance(found, truth()) < 1e-8 for found in pool.map(solve, range(6)))
        for time, found in zip(times, pool.map(model.distribution, times), strict=True):
            assert distance(found, truth(time)) < 1e-8
    assert global_state() == before


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.slow
@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods())
def test_a_process_pool_started_while_helpers_run(method):
    model, alone = kd.aggregate(machines(), horizon=TIME), solve()
    with ProcessPoolExecutor(2, multiprocessing.get_context(method)) as pool:
        assert all(np.array_equal(found, alone) for found in pool.map(solve, range(2), timeout=200))
        assert distance(pool.submit(model.distribution, 1).result(200), truth(1)) < 1e-8


def test_no_trace_after_success_failure_or_interrupt(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    system = np.diag([-1.0, -2.0, -3.0]), np.ones((3, 1)), np.ones((1, 3))
    calls = (solve, lambda: kd.reduce(*system, order=2), lambda: kd.trace("log", -system[0]))
    for call in calls:  # importing a library may add filters of its own
        call()
    before = global_state()
    for call in calls:
        call()
    with pytest.raises(kd.InputError):
        kd.aggregate(machines(), size=10**9)
    monkeypatch.setattr("kryduce.progress.Progress.advance", interrupt)
    with pytest.raises(KeyboardInterrupt):
        solve()
    monkeypatch.undo()
    assert global_state() == before
    helpers = [thread for thread in threading.enumerate() if thread.name == "kryduce"]
    for helper in helpers:
        helper.join(60)
    assert not any(helper.is_alive() for helper in helpers)


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
@pytest.mark.parametrize(
    "call",
    [
        "kd.transient(chain, None, 4 * 10**9, method='uniformization')",
        "kd.aggregate(chain, size=1000, stride=2**20)",
    ],
)
def test_ctrl_c_ends_work_that_would_take_hours(call):
    program = (
        "import os, signal, threading, kryduce as kd\n"
        "chain = kd.models.cluster(64).uniformized(); kd.backends.warm_up()\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()\n"
        f"try: {call}\n"
        "except KeyboardInterrupt: print('stopped')"
    )
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=120)
    assert run.stdout.strip() == b"stopped"
