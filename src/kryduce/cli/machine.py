"""The commands that show what this machine can do."""

from argparse import Namespace
from time import perf_counter
from typing import Any

import numpy as np

import kryduce as kd
from kryduce import checks
from kryduce.backends.transfer import download
from kryduce.cli.output import Report
from kryduce.progress import Progress

_MODELS = {
    "lotka": "lotka_volterra",
    "rsvp": "rsvp",
    "cluster": "cluster",
    "gene": "gene_expression",
}


def demo(options: Namespace) -> Report:
    """Answer ``kryduce demo``. Every figure is measured here."""
    steps = checks.whole_number("--steps", options.steps)
    chain = getattr(kd.models, _MODELS[options.model])().uniformized()
    backend = kd.backends.resolve(options.backend)
    kernel = backend.name
    if kernel == "numpy":
        with Progress(options.progress, "loading the kernel, which is compiled on first use"):
            kernel = (
                "tuned (Numba)"
                if kd.backends.warm_up()
                else "SciPy (the 'fast' extra adds a tuned one)"
            )

    def solve(horizon: int) -> tuple[kd.Aggregation, Any]:
        model = kd.aggregate(
            chain.matrix, chain.initial, horizon=horizon, tol=options.tol, backend=backend
        )
        return model, download(model.distribution(horizon))

    solve(min(steps, 100))  # a first call pays for imports, which is no part of the method
    began = perf_counter()
    model, answer = solve(steps)
    aggregating = perf_counter() - began
    stepped, stepping = _step(chain, steps, options.progress)
    return Report(
        {
            "model": options.model,
            "states": chain.states,
            "steps": steps,
            "kernel": kernel,
            "size": model.size,
            "stride": model.stride,
            "products": model.products,
            "error_bound": model.error_bound(steps),
            "error_against_stepping": float(np.abs(answer - stepped).sum()),
            "seconds_aggregating": round(aggregating, 4),
            "seconds_stepping": round(stepping, 4),
            "speed-up": round(stepping / aggregating, 1),
        }
    )


def _step(chain: kd.Chain, steps: int, progress: bool) -> tuple[np.ndarray, float]:
    """Step with SciPy in the faster of its two layouts, and return the result and the seconds."""

    def walk(matrix: Any, count: int, bar: Progress) -> tuple[np.ndarray, float]:
        vector, began = chain.start(None), perf_counter()
        for done in range(0, count, 1000):
            for _ in range(min(1000, count - done)):
                vector = matrix @ vector
            bar.advance(1000)
        return vector, perf_counter() - began

    layouts = chain.matrix.T, chain.matrix.T.tocsr()
    faster = min(layouts, key=lambda matrix: walk(matrix, 100, Progress(False))[1])
    with Progress(progress, "stepping, to compare", steps, "steps") as bar:
        return walk(faster, steps, bar)
