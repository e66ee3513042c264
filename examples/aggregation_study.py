"""Repeats the study of Sonnentag, Michel and Siegle on their four chains ('plot' extra).

Usage: python examples/aggregation_study.py FOLDER

It writes three pictures there: the error against size for Arnoldi aggregation and Exlump, the
stationary criterion against the true error, and the run times.
"""

import sys
import warnings
from pathlib import Path
from time import perf_counter

import numpy as np
from matplotlib.figure import Figure

import kryduce as kd

STEPS = 10**4
STUDIES = {
    "rsvp": (kd.models.rsvp, range(20, 221, 20)),
    "cluster20": (kd.models.cluster, range(30, 301, 30)),
    "lotka": (kd.models.lotka_volterra, range(40, 321, 40)),
    "gene": (kd.models.gene_expression, (100, 300, 500, 700)),
}
TOLERANCES = (0.3, 0.05, 0.0)


def measure(build, truth):
    """Return a model, its true error at STEPS, and the seconds to build and to query it."""
    began = perf_counter()
    model = build()
    answer = model.distribution(STEPS)
    return model, max(abs(answer - truth).sum(), 1e-16), perf_counter() - began


def study(chain, sizes):
    began, truth, transposed = perf_counter(), chain.initial, chain.matrix.T.tocsr()
    for _ in range(STEPS):
        truth = transposed @ truth
    found = {"stepping": perf_counter() - began, "arnoldi": [], "exlump": [], "criterion": []}
    for size in sizes:
        model, error, seconds = measure(lambda size=size: kd.aggregate(chain, size=size), truth)
        found["arnoldi"].append((model.size, error, seconds, model.error_bound(STEPS)))
    history = kd.aggregate(chain, criterion="stationary", tol=1e-300, max_size=max(sizes)).history
    found["criterion"] = [(check.size, check.error) for check in history if check.error < np.inf]
    for eps in TOLERANCES:
        model, error, seconds = measure(lambda eps=eps: kd.exlump(chain, eps=eps), truth)
        found["exlump"].append((model.size, error, seconds))
    found["default"] = measure(lambda: kd.aggregate(chain, horizon=STEPS), truth)
    return found


def main(folder):
    kd.backends.warm_up()
    warnings.simplefilter("ignore", kd.AccuracyWarning)  # models that are too small are the point
    figures = {
        name: Figure((9, 5.5), layout="constrained") for name in ("errors", "criterion", "times")
    }
    grids = [figure.subplots(2, 2).flat for figure in figures.values()]
    for (name, (build, sizes)), errors, criterion, times in zip(
        STUDIES.items(), *grids, strict=True
    ):
        found = study(build().uniformized(), sizes)
        arnoldi, exlump = np.transpose(found["arnoldi"]), np.transpose(found["exlump"])
        model, error, seconds = found["default"]
        for ax, column, default in ((errors, 1, error), (times, 2, seconds)):
            ax.loglog(arnoldi[0], arnoldi[column], "o-", label="Arnoldi, stride 1")
            ax.loglog(exlump[0], exlump[column], "s--", label="Exlump")
            ax.loglog(model.size, default, "*", markersize=11, label="default, tol 1e-8")
        times.axhline(found["stepping"], color="gray", label="SciPy stepping")
        criterion.semilogy(arnoldi[0], arnoldi[1], "o-", label="true error")
        criterion.semilogy(arnoldi[0], arnoldi[3], "^-", label="certificate")
        criterion.semilogy(*np.transpose(found["criterion"]), label="stationary criterion")
        for ax, label in ((errors, "error at 10,000 steps"), (criterion, ""), (times, "seconds")):
            ax.set(title=name, xlabel="size", ylabel=label)
            ax.minorticks_off()
        print(name, "Exlump sizes", exlump[0], "errors", exlump[1], flush=True)
    folder.mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        figure.axes[0].legend(fontsize="small")
        figure.savefig(folder / f"aggregation_{name}.png", dpi=90)


if __name__ == "__main__":
    main(Path(sys.argv[1])) if len(sys.argv) == 2 else sys.exit(__doc__)
