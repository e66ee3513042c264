"""Divides the time of `transient` by that of its own plain stepping, from 10 steps on.

Usage: python examples/benchmarks/short_times.py [CHAIN or FILE ...]
"""

import sys
from functools import partial

from chains import CHAINS, named
from timing import heading, row, timed

import kryduce as kd

STEPS = 10, 100, 1000, 10_000

kd.backends.warm_up()
heading("Chain", *(f"{steps} steps" for steps in STEPS))
for name, given in map(named, sys.argv[1:] or CHAINS):
    chain, ratios = given.uniformized(), []
    for steps in STEPS:
        auto, plain = (
            timed(partial(kd.transient, chain, None, steps, method=method), 15, 0.2)[0]
            for method in ("auto", "uniformization")
        )
        ratios.append(auto / plain)
    row(name, *ratios)
