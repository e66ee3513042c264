"""Divides the time of `transient` by that of its own plain stepping, from 10 steps on.

A star marks a time that is over 1.15 times that of stepping, plus a millisecond.

Usage: python examples/benchmarks/short_times.py [CHAIN or FILE ...]
"""

import sys
from functools import partial

import numpy as np
from chains import CHAINS, named
from timing import heading, row, timed

import kryduce as kd

STEPS = 10, 100, 1000, 10_000, 100_000
METHODS = "auto", "uniformization"
# Stepping that takes longer than this, and has lost by half, is not taken ten times as far.
PATIENCE = 1.2


def race(chain, steps):
    """Return the median seconds of "auto" and of stepping, which take turns."""
    turns = []
    while not turns or (len(turns) < 15 and np.sum(turns) < 2):
        calls = (partial(kd.transient, chain, None, steps, method=m) for m in METHODS)
        turns.append([timed(call, 1)[0] for call in calls])
    return np.median(turns, axis=0)


kd.backends.warm_up()
heading("Chain", *(f"{steps:,} steps" for steps in STEPS))
for name, given in map(named, sys.argv[1:] or CHAINS):
    chain, cells, auto, plain = given.uniformized(), [], 0.0, 0.0
    for steps in STEPS:
        if plain > PATIENCE and auto < plain / 2:
            cells.append("")
            continue
        auto, plain = race(chain, steps)
        cells.append(f"{auto / plain:.2f}" + "*" * bool(auto > 1.15 * plain + 1e-3))
    row(name, *cells)
