"""Times stiff chains, rare events, and questions from every state.

Usage: python examples/benchmarks/stiff.py [stiff] [rare] [all]
"""

import sys
from functools import partial

import numpy as np
import scipy.sparse as sp
from chains import on_grid
from timing import heading, row, seconds_per_step, timed

import kryduce as kd


def three_kinds_of_unit():
    """Pools of 9, 24 and 29 units, whose rates are about 1e-13, 1e-7 and 1: 7,500 states."""
    rates = sp.csr_array((1, 1))
    for count, failure, repair in ((9, 1e-14, 1e-13), (24, 1e-8, 3e-7), (29, 1e-2, 1.0)):
        failures = failure * np.arange(count, 0, -1)
        pool = sp.diags_array([failures, np.full(count, repair)], offsets=[1, -1])
        rates = sp.kronsum(pool, rates)
    return kd.Chain(rates, kind="ctmc", initial=0)


def fast_and_slow_species():
    """A species that settles at once, and makes another very slowly: 10,000 states."""
    moves = [
        (lambda x, y: 30.0, 1, 0),
        (lambda x, y: x, -1, 0),
        (lambda x, y: 1e-11 * x, 0, 1),
        (lambda x, y: 1e-11 * y, 0, -1),
    ]
    return on_grid(100, (0, 0), moves)


def stiff():
    heading("Chain", "States", "q t = 1e7, s", "q t = 1e14, s", "Ratio", "Bound at 1e14")
    for name, chain in (("units", three_kinds_of_unit()), ("species", fast_and_slow_species())):
        solve = partial(kd.transient, chain, None, method="rational")
        early, (late, result) = (
            timed(partial(solve, 1e7 / chain.exit_rate))[0],
            timed(partial(solve, 1e14 / chain.exit_rate)),
        )
        row(name, chain.states, early, late, late / early, f"{result.error:.0e}")


def rare():
    heading("Time", "Probability", "Relative bound", "Seconds", "SciPy stepping, s", "Speed-up")
    moves = [(lambda x, y: 1.0, 1, 0), (lambda x, y: 4.0, -1, 1), (lambda x, y: 3.0, 0, -1)]
    chain, full = on_grid(61, (0, 0), moves), np.add.outer(range(61), range(61)).ravel() >= 60
    # The peer steps only the states below the target, for only the mean number of steps.
    step = seconds_per_step(chain.uniformized().matrix[~full][:, ~full])
    for time in (1e4, 1e8):
        seconds, result = timed(partial(kd.reachability, chain, None, full, time, rtol=1e-6))
        peer, bound = step * chain.exit_rate * time, f"{result.error / float(result):.0e}"
        row(f"{time:.0e}", f"{float(result):.8e}", bound, seconds, peer, peer / seconds)


def every_start():
    heading("Question on cluster20", "Time", "One start, s", "Every start, s", "Ratio")
    chain = kd.models.cluster(20)
    questions = {
        "reachability": partial(kd.reachability, chain, target="!minimum"),
        "reward": partial(kd.transient, chain, reward="percent_op"),
        "cumulative reward": partial(kd.transient, chain, reward="time_not_min", cumulative=True),
    }
    for name, question in questions.items():
        for time in (100, 2000):
            one, every = (timed(partial(question, p0=p0, times=time))[0] for p0 in (None, "all"))
            row(name, time, one, every, every / one)


if __name__ == "__main__":
    print("tuned kernel:", kd.backends.warm_up())
    parts = {"stiff": stiff, "rare": rare, "all": every_start}
    for word in sys.argv[1:] or parts:
        parts[word]()
