"""Counts what `aggregate` and one `distribution` at 10^5 steps ask of a GPU, for device input.

Usage: python -m gpu_tests.cuda_emulator examples/benchmarks/launches.py [WORKSTATIONS ...]
"""

import sys

import cupy
from cupyx.scipy.sparse import csr_matrix
from timing import heading, row

import kryduce as kd
from gpu_tests.cuda_emulator import counts, reset

kd.aggregate([[1.0]], 0, backend="cupy")  # a process checks its kernel once
heading("States", "Products", "Launches", "Waits", "Bytes read back", "Waits, 100 times")
for workstations in map(int, sys.argv[1:] or (20, 166)):
    chain = kd.models.cluster(workstations).uniformized()
    given = csr_matrix(chain.matrix), cupy.asarray(chain.initial)
    reset()
    model = kd.aggregate(*given, horizon=10**5)
    model.distribution(10**5)
    job = counts["launches"], counts["syncs"], counts["bytes_to_host"]
    reset()
    model.expectation(chain.labels["minimum"], range(1000, 10**5 + 1, 1000))
    row(chain.states, model.products, *job, counts["syncs"])
