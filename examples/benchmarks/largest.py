"""Times `aggregate` and one `distribution` at 10^5 steps on a cluster of ten million states.

Usage: python examples/benchmarks/largest.py [WORKSTATIONS]
"""

import resource
import sys
from time import perf_counter

from timing import heading, row, seconds_per_step

import kryduce as kd

STEPS = 10**5

kd.backends.warm_up()
chain = kd.models.cluster(int(sys.argv[1]) if sys.argv[1:] else 527).uniformized()
matrix, start = chain.matrix, chain.initial
del chain
before = seconds_per_step(matrix)
began = perf_counter()
model = kd.aggregate(matrix, start, horizon=STEPS, tol=1e-8)
model.distribution(STEPS)
seconds = perf_counter() - began
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9  # on Linux
stepping = STEPS * (before + seconds_per_step(matrix)) / 2
heading(
    "States",
    "Size",
    "Stride",
    "Products",
    "Bound",
    "Peak, GB",
    "Seconds",
    "Stepping, s",
    "Speed-up",
)
sizes = start.size, model.size, model.stride, model.products
row(*sizes, f"{model.error_bound(STEPS):.1e}", peak, seconds, stepping, stepping / seconds)
