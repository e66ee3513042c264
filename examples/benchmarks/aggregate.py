"""Times `aggregate` and one `distribution` at 10^5 steps, beside SciPy stepping.

Usage: python examples/benchmarks/aggregate.py [CHAIN or FILE ...]
"""

import sys
import tracemalloc
from functools import partial
from time import perf_counter

import numpy as np
from chains import CHAINS, named
from timing import faster_layout, heading, row, timed

import kryduce as kd

STEPS = 10**5


def solve(chain):
    # The bare matrix, so that the input checks are timed too.
    model = kd.aggregate(chain.matrix, chain.initial, horizon=STEPS, tol=1e-8)
    model.distribution(STEPS)
    return model


def race(chain):
    """Yield our seconds and stepping's, timed in turns of equal length to meet the same load."""
    transposed, vector = faster_layout(chain.matrix), np.full(chain.states, 1 / chain.states)
    started, turns = perf_counter(), 0
    while turns < 5 or perf_counter() - started < 4:
        seconds = timed(partial(solve, chain), repeats=1)[0]
        began, steps = perf_counter(), 0
        while perf_counter() - began < min(seconds, 1):
            for _ in range(20):
                transposed @ vector
            steps += 20
        yield seconds, (perf_counter() - began) / steps * STEPS
        turns += 1


def main(names):
    print("tuned kernel:", kd.backends.warm_up())
    heading(
        "Chain",
        "States",
        "Size",
        "Stride",
        "Products",
        "Bound",
        "Seconds",
        "Stepping, s",
        "Speed-up",
        "Of best times",
        "Peak, MB",
        "2 Q + 5 P, MB",
    )
    for name, given in map(named, names):
        chain = given.uniformized()
        matrix = chain.matrix
        model = solve(chain)
        pairs = sorted(race(chain), key=lambda pair: pair[1] / pair[0])
        seconds, stepping = pairs[len(pairs) // 2]
        our_best, stepping_best = np.min(pairs, axis=0)
        tracemalloc.start()
        solve(chain)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        allowed = 2 * model.Q.nbytes + 5 * (
            matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes
        )
        row(
            name,
            chain.states,
            model.size,
            model.stride,
            model.products,
            f"{model.error_bound(STEPS):.1e}",
            seconds,
            stepping,
            stepping / seconds,
            stepping_best / our_best,
            peak / 1e6,
            allowed / 1e6,
        )


if __name__ == "__main__":
    main(sys.argv[1:] or CHAINS)
