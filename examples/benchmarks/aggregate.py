"""Times `aggregate` and one `distribution` at 10^5 steps, beside SciPy's stepping and ours.

Usage: python examples/benchmarks/aggregate.py [CHAIN or FILE ...]
"""

import sys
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
    while turns < 3 or perf_counter() - started < 2:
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
        "Our stepping, s",
        "Speed-up",
    )
    for name, given in map(named, names):
        chain = given.uniformized()
        matrix = chain.matrix
        model = solve(chain)
        pairs = sorted(race(chain), key=lambda pair: pair[1] / pair[0])
        seconds, stepping = pairs[len(pairs) // 2]
        # Its cost grows as the mass spreads, so it cannot be scaled up from a few steps.
        plainly = partial(kd.transient, matrix, chain.initial, STEPS, method="uniformization")
        ours = timed(plainly, repeats=3, patience=0.5)[0] if name in CHAINS else None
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
            ours or "-",
            ours / seconds if ours else "-",
        )


if __name__ == "__main__":
    main(sys.argv[1:] or CHAINS)
