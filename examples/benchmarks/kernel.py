"""The kernel's speed beside this machine's bandwidth, and the first call's delay.

Usage: python examples/benchmarks/kernel.py
"""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from chains import CHAINS, tandem
from timing import heading, row, seconds_per_step, timed

import kryduce as kd
from kryduce.backends.cpu.blas import BLAS_LIMIT
from kryduce.backends.cpu.kernel.thread_pool import thread_count

FIRST_CALL = """
import time, kryduce as kd
chain = kd.models.rsvp().uniformized()
began = time.perf_counter()
kd.aggregate(chain, horizon=10**5).distribution(10**5)
print(time.perf_counter() - began)
"""


def bandwidth(size):
    """Return the bytes per second at which all threads read a working set of `size` bytes."""
    threads, repeats = thread_count(), max(int(2e9 / size), 2)

    def read(array):
        for _ in range(repeats):
            array @ array

    arrays = [np.ones(size // (8 * threads)) for _ in range(threads)]
    with BLAS_LIMIT.hold(), ThreadPoolExecutor(threads) as pool:
        return size * repeats / timed(lambda: list(pool.map(read, arrays)), 3)[0]


def shuffled(chain):
    """Renumber the states at random within windows, which leaves no contiguous blocks."""
    order = np.argsort(
        np.arange(chain.states) + 500 * np.random.default_rng(0).random(chain.states)
    )
    return kd.Chain(chain.matrix[order][:, order])


def measure(name, chain):
    matrix, states = chain.uniformized().matrix, chain.states
    stepper = kd.backends.resolve("numpy").stepper(matrix, 10**5)
    vector = np.full(states, 1 / states)
    seconds = timed(lambda: stepper.power(vector, 64), repeats=40)[0] / 64
    size = stepper.matrix.nbytes + 2 * vector.nbytes
    row(
        name,
        states,
        "contiguous" if stepper.matrix.is_contiguous else "gathers",
        size / 1e6,
        1e6 * seconds,
        seconds_per_step(matrix) / seconds,
        size / seconds / 1e9,
        bandwidth(size) / 1e9,
    )


kd.backends.warm_up()
heading(
    "Chain",
    "States",
    "Packing",
    "Working set, MB",
    "Product, µs",
    "Times SciPy",
    "Kernel, GB/s",
    "Plain reading, GB/s",
)
for name in ("lotka", "cluster20", "gene", "cluster64"):
    measure(name, CHAINS[name]())
measure("tandem", tandem(1000))
measure("tandem, shuffled", shuffled(tandem(1000)))
measure("tandem", tandem(3162))
first = subprocess.run([sys.executable, "-c", FIRST_CALL], capture_output=True, check=True)
print(f"\nfirst call on rsvp in a new process: {float(first.stdout):.3f} s")
