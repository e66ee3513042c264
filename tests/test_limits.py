"""Past a limit, the refusal names the cause, and comes before the memory or the time is spent."""

import subprocess
import sys

import numpy as np
import pytest

import kryduce as kd
from tests.reference import cycle

UNDER_CAPS = """
import resource, sys
import numpy as np, scipy.sparse as sp, scipy.sparse.linalg as sl, kryduce as kd
kd.backends.warm_up()
mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 2**30,) * 2)
ring = sp.csr_array((np.ones(10**5), (np.arange(10**5), np.arange(1, 10**5 + 1) % 10**5)))
vast = sp.coo_array(([1.0], ([0], [0])), shape=(10**8, 10**8))
operator = sl.LinearOperator((10**10,) * 2, matvec=abs, rmatvec=abs, dtype=float)
for call in sys.argv[1:]:
    try:
        print(eval(call))
    except kd.InputError as error:
        print(error)
"""

REFUSALS = {
    "kd.aggregate(vast, 0)": "100000000 rows, would take at least 5.96 GiB",
    "kd.aggregate(operator, 0, kind='dtmc')": "10000000000 rows, would take",
    "kd.exlump(vast)": "rows, would take",
    "kd.logdet(vast)": "rows, would take",
    "kd.aggregate(ring, 0, size=1500)": "size=1500 would take",
    "kd.aggregate(ring, 0, horizon=9).distribution([9] * 10**4)": "10000 distributions would take",
    "kd.transient(ring, 0, range(10**4))": "ask for fewer times",
    "kd.expv(ring, np.ones(10**5), range(10**4))": "10000 times would take",
    "kd.aggregate(ring, 0, stride=10**12)": "above the limit of 1048576",
    "kd.transient(ring, 0, 10**15, method='uniformization')": "too many to take one by one",
    "kd.models.cluster(1000)": "choose a smaller size",
    # What fits still runs.
    "kd.transient(ring, 0, 5000).value.argmax()": "5000",
}


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space as Linux does")
def test_refusals_under_a_cap_on_memory_and_time():
    command = [sys.executable, "-c", UNDER_CAPS, *REFUSALS]
    run = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert run.returncode == 0, run.stderr
    for expected, line in zip(REFUSALS.values(), run.stdout.splitlines(), strict=True):
        assert expected in line


def test_a_horizon_of_1e15_warns_with_few_products():
    chain = kd.models.rsvp().uniformized()
    with pytest.warns(kd.AccuracyWarning, match="rounding"):
        model = kd.aggregate(chain, horizon=10**15)
    assert not model.converged and model.products < 20_000


@pytest.mark.parametrize("method", ["aggregation", "krylov"])
def test_a_time_that_cannot_be_reached_is_given_up(method, monkeypatch):
    monkeypatch.setattr("kryduce.markov.finite_time.uniformized._PATIENCE", 2000)
    with pytest.warns(kd.AccuracyWarning, match="max_products"):
        found = kd.transient(cycle(5003), 0, 10**10, method=method)
    assert found.products <= 2000
    assert np.abs(found.value - np.eye(1, 5003, 10**10 % 5003)).sum() <= found.error
