"""Repeats the study of Lin: error, factorisations and time against order ('plot' extra).

Usage: python examples/reduction_study.py PICTURE [SYSTEM_FILE ...]

The first input and output of each system are used. With no file, it runs on Penzl's example.
"""

import sys
import warnings
from pathlib import Path
from time import perf_counter

import numpy as np
import scipy.sparse as sp
from benchmarks.truth import Truth
from matplotlib.figure import Figure

import kryduce as kd

METHODS = ("auto", "arksm", "greedy1", "greedy2", "irka", "aaa")
ORDERS = (4, 8, 12, 16, 20)


def penzl():
    """Three resonances beside a thousand real poles."""
    pairs = [[[-1, frequency], [-frequency, -1]] for frequency in (100, 200, 400)]
    A = sp.block_diag([*map(np.array, pairs), sp.diags_array(-np.arange(1.0, 1001))], format="csr")
    B = np.append(np.full(6, 10.0), np.ones(1000))[:, None]
    return A, B, B.T, None


def read(path):
    system = kd.read_system(path)
    return system.A, system.B[:, :1], system.C[:1], system.E


def main(picture, paths):
    warnings.simplefilter("ignore", kd.AccuracyWarning)  # unstable models are marked instead
    systems = {Path(path).stem: read(path) for path in paths} or {"Penzl": penzl()}
    figure = Figure((10, 2.7 * len(systems)), layout="constrained")
    rows = figure.subplots(len(systems), 3, squeeze=False)
    for (name, (A, B, C, E)), axes in zip(systems.items(), rows, strict=True):
        truth = Truth(A, B, C, E)
        for method in METHODS:
            found = []
            for order in ORDERS:
                began = perf_counter()
                model = kd.reduce(A, B, C, E=E, order=order, method=method)
                seconds = perf_counter() - began
                found.append(
                    (truth.error(model.transfer), model.factorizations, seconds, model.stable)
                )
            *columns, stable = np.transpose(found)
            for ax, column in zip(axes, columns, strict=True):
                ax.semilogy(ORDERS, column, ".-", label=method)
            axes[0].semilogy(np.array(ORDERS)[stable == 0], columns[0][stable == 0], "kx")
        for ax, label in zip(
            axes, ("error (x: unstable)", "factorisations", "seconds"), strict=True
        ):
            ax.set(title=name, xlabel="order", ylabel=label, xticks=ORDERS)
    figure.legend(*rows[0, 0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(picture, dpi=90)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:]) if sys.argv[1:] else sys.exit(__doc__)
