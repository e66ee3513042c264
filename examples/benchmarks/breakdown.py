"""Where the time goes in `aggregate` and `transient`, at 10^5 steps of the uniformised chain.

Usage: python examples/benchmarks/breakdown.py [CHAIN or FILE ...]
"""

import sys
from collections import Counter
from time import perf_counter

from chains import CHAINS, named
from timing import heading, row

import kryduce as kd
from kryduce.backends.cpu.backend import NumpyBackend
from kryduce.backends.stepper import Stepper
from kryduce.krylov.arnoldi import Arnoldi
from kryduce.markov.aggregation.growth import Growth

STEPS = 10**5
PARTS = {
    "Set-up": [(kd.Chain, "__init__"), (NumpyBackend, "stepper")],
    "Products": [(Stepper, "power"), (Stepper, "weighted_sum"), (Stepper, "inexact")],
    "Gram-Schmidt": [(Arnoldi, "grow"), (Arnoldi, "square")],
    "Checks": [(Growth, "_check")],
}
spent, running = Counter(), ["Rest"]


def clocked(part, method):
    """Charge a method's time to its part, and take it from the part that called it."""

    def run(*arguments, **options):
        running.append(part)
        began = perf_counter()
        result = method(*arguments, **options)
        seconds = perf_counter() - began
        spent[running.pop()] += seconds
        spent[running[-1]] -= seconds
        return result

    return run


def breakdown(call, *arguments):
    """Return the seconds in each part, in the fastest of a few runs."""
    runs = []
    while len(runs) < 25 and sum(run.total() for run in runs) < 3:
        spent.clear()
        began = perf_counter()
        call(*arguments)
        spent["Rest"] += perf_counter() - began
        runs.append(spent.copy())
    return min(runs, key=Counter.total)


def aggregate(chain, steps):
    kd.aggregate(chain.matrix, chain.initial, horizon=steps).distribution(steps)


def transient(chain, time):
    kd.transient(chain.matrix, chain.initial, time)


kd.backends.warm_up()
for part, methods in PARTS.items():
    for owner, name in methods:
        setattr(owner, name, clocked(part, getattr(owner, name)))
heading("Chain", "Seconds", *(f"{part}, %" for part in [*PARTS, "Rest"]))
for name, chain in map(named, sys.argv[1:] or CHAINS):
    time = STEPS if chain.kind == "dtmc" else STEPS / chain.exit_rate
    both = breakdown(aggregate, chain.uniformized(), STEPS), breakdown(transient, chain, time)
    shares = [[f"{100 * run[part] / run.total():.0f}" for run in both] for part in [*PARTS, "Rest"]]
    row(name, " / ".join(f"{run.total():.3g}" for run in both), *map(" / ".join, shares))
