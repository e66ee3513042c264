"""The accuracy of `reduce`, and its time beside pyMOR. Timing needs the 'bench' extra.

Usage: python examples/benchmarks/reduction.py FOLDER [accuracy] [channels] [tolerance] [speed]

FOLDER holds the SLICOT and Oberwolfach benchmark systems as NAME.mat.
"""

import sys
import warnings
from functools import partial

import numpy as np
from systems import load
from timing import heading, row, timed
from truth import Truth, hankel_values

import kryduce as kd

# The first Hankel singular value past each order, over the largest response: no model does better.
LOWER_BOUNDS = {
    "beam": {10: 6.8e-4, 20: 4.7e-5, 40: 3.2e-6},
    "CDplayer": {10: 6.7e-7, 20: 3.9e-8, 40: 4.2e-10},
    "fom": {10: 3.4e-4, 20: 9.6e-10},
    "iss": {10: 2.8e-3, 20: 8.7e-4, 40: 4.0e-5},
    "random": {10: 5.1e-8},
    "build": {10: 5.2e-2, 20: 1.4e-2, 40: 2.1e-5},
    "rail_5177": {10: 6.1e-5, 20: 5.2e-9},
    "cd10000": {10: 1.6e-6, 20: 1.2e-11},
}
SMALL = (
    "build",
    "pde",
    "CDplayer",
    "heat-cont",
    "random",
    "iss",
    "beam",
    "fom",
    "rail_1357",
    "filter2D",
)


def reduce(system, **options):
    A, B, C, E = system
    return kd.reduce(A, B, C, E=E, **options)


def near_the_bound(cases):
    heading(
        "System", "Order", "Error", "Its estimate", "Error over the lower bound", "Factorisations"
    )
    ratios = []
    for name, system, truth, bounds in cases:
        for order, bound in bounds.items():
            model = reduce(system, order=order)
            assert model.stable and model.A.dtype == float
            error = truth.error(model.transfer)
            ratios.append(error / bound)
            row(
                name,
                model.order,
                f"{error:.1e}",
                f"{model.error:.1e}",
                ratios[-1],
                model.factorizations,
            )
    print(f"\ngeometric mean {np.exp(np.mean(np.log(ratios))):.2f}, largest {max(ratios):.2f}")


def accuracy(folder):
    systems = ((name, load(folder, name)) for name in LOWER_BOUNDS)
    near_the_bound((name, system, Truth(*system), LOWER_BOUNDS[name]) for name, system in systems)


def channels(folder):
    def case(name):
        system = load(folder, name, every_channel=True)
        truth, values = Truth(*system), hankel_values(*system)
        return name, system, truth, {order: values[order] / truth.norm for order in (10, 20, 40)}

    near_the_bound(map(case, ("iss", "CDplayer", "rail_1357")))


def tolerance(folder):
    heading("System", "Tolerance", "Order", "Error", "Converged", "Factorisations", "Seconds")
    for name in (*SMALL, "rail_5177", "rail_20209"):
        system = load(folder, name, every_channel=True)
        truth = Truth(*system)
        for tol in (1e-2, 1e-5):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", kd.AccuracyWarning)
                seconds, model = timed(partial(reduce, system, tol=tol), repeats=1)
            error = truth.error(model.transfer)
            row(
                name,
                f"{tol:.0e}",
                model.order,
                f"{error:.1e}",
                model.converged,
                model.factorizations,
                seconds,
            )
            assert error <= tol or not model.converged


def speed(folder):
    from pymor.core.logger import set_log_levels
    from pymor.models.iosys import LTIModel
    from pymor.reductors.bt import BTReductor
    from pymor.reductors.h2 import IRKAReductor

    set_log_levels({"pymor": "ERROR"})
    heading("System", "Seconds", "IRKA, s", "Speed-up", "Balanced truncation, s", "Speed-up")
    ratios = []
    for name in ("rail_5177", "rail_20209", "cd10000"):
        system = A, B, C, E = load(folder, name)
        ours = timed(partial(reduce, system, order=20))[0]
        matrices = A.tocsc(), B, C, None, None if E is None else E.tocsc()
        irka, truncation = (
            timed(partial(reductor(LTIModel.from_matrices(*matrices)).reduce, 20), repeats=1)[0]
            for reductor in (IRKAReductor, BTReductor)
        )
        ratios.append([irka / ours, truncation / ours])
        row(name, ours, irka, irka / ours, truncation, truncation / ours)
    print("\ngeometric means:", np.exp(np.log(ratios).mean(axis=0)).round(1))


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    parts = {part.__name__: part for part in (accuracy, channels, tolerance, speed)}
    for word in sys.argv[2:] or parts:
        parts[word](sys.argv[1])
