"""Times `aggregate` and one `distribution` at 10^5 steps, beside SciPy stepping.

Usage: python examples/benchmarks/aggregate.py [CHAIN or FILE ...]
"""

import sys
import tracemalloc
from functools import partial

from chains import CHAINS, named
from timing import heading, row, seconds_per_step, timed

import kryduce as kd

STEPS = 10**5


def solve(chain):
    # The bare matrix, so that the input checks are timed too.
    model = kd.aggregate(chain.matrix, chain.initial, horizon=STEPS, tol=1e-8)
    model.distribution(STEPS)
    return model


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
        "Peak, MB",
        "2 Q + 5 P, MB",
    )
    for name, given in map(named, names):
        chain = given.uniformized()
        matrix = chain.matrix
        # In turns, so that both meet the same load on the machine.
        rounds = [
            (*timed(partial(solve, chain), 25, 0.3), seconds_per_step(matrix)) for _ in range(5)
        ]
        seconds, model, step = sorted(rounds, key=lambda each: each[2] / each[0])[2]
        stepping = STEPS * step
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
            peak / 1e6,
            allowed / 1e6,
        )


if __name__ == "__main__":
    main(sys.argv[1:] or CHAINS)
