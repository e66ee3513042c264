"""Whole calls on tandem queues of 10^5, 10^6 and 10^7 states, with mass on every state.

Usage: python examples/benchmarks/scale.py
"""

import tracemalloc

import numpy as np
from chains import tandem
from timing import heading, row, timed

import kryduce as kd

STEPS, VECTORS = 1000, 30


def peak_bytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def measure(side):
    matrix, states = tandem(side).uniformized().matrix, side**2
    start = np.full(states, 1 / states)
    calls = {
        "aggregate": lambda: kd.aggregate(matrix, start, horizon=STEPS, tol=1e-6),
        f"transient, in {VECTORS} vectors": lambda: kd.transient(
            matrix, start, STEPS, tol=1e-6, max_memory=8 * VECTORS * states
        ),
    }
    for name, call in calls.items():
        seconds, products = timed(lambda call=call: call().products, repeats=3)
        per_product = 1e9 * seconds / products / states
        row(name, states, products, seconds, per_product, peak_bytes(call) / states)


kd.backends.warm_up()
heading("Call", "States", "Products", "Seconds", "ns per product and state", "Peak, bytes a state")
for side in (316, 1000, 3162):
    measure(side)
