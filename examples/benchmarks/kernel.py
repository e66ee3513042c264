"""The kernel's speed beside this machine's bandwidth, its scaling, and the first call's delay.

Usage: python examples/benchmarks/kernel.py
"""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from chains import tandem
from timing import heading, row, timed

import kryduce as kd
from kryduce.backends.blas import BLAS_LIMIT
from kryduce.backends.kernel.team import thread_count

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


kd.backends.warm_up()
heading("States", "Working set, MB", "Product, ms", "Kernel, GB/s", "Plain reading, GB/s")
for side in (316, 1000, 3162):
    matrix = tandem(side).uniformized().matrix
    stepper, states = kd.backends.resolve("numpy").stepper(matrix, 10**4), side**2
    vector, count = np.full(states, 1 / states), 64
    seconds = timed(lambda s=stepper, v=vector, c=count: s.power(v, c), 3)[0] / count
    # A value and an index for each entry off the diagonal; the diagonal and two vectors.
    size = 12 * (matrix.nnz - int(np.count_nonzero(matrix.diagonal()))) + 24 * states
    row(states, size / 1e6, 1e3 * seconds, size / seconds / 1e9, bandwidth(size) / 1e9)
first = subprocess.run([sys.executable, "-c", FIRST_CALL], capture_output=True, check=True)
print(f"\nfirst call on rsvp in a new process: {float(first.stdout):.3f} s")
