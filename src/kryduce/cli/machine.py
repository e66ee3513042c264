"""The commands that show what this machine can do."""

from argparse import Namespace
from time import perf_counter
from typing import Any

import numpy as np
import scipy.sparse as sp

import kryduce as kd
from kryduce import checks
from kryduce.backends import registry
from kryduce.backends.cpu import kernel
from kryduce.backends.transfer import download
from kryduce.cli.messages import with_flags
from kryduce.cli.output import Report
from kryduce.progress import Progress

_MODELS = {
    "lotka": "lotka_volterra",
    "rsvp": "rsvp",
    "cluster": "cluster",
    "gene": "gene_expression",
}


def backends(options: Namespace) -> Report:
    """Answer ``kryduce backends``."""
    report = Report({"tuned_kernel": kernel.installed()}, ["backend", "usable", "detail"])
    for name in registry.names():
        try:
            backend = kd.backends.resolve(name)
        except kd.BackendError as error:
            report.rows.append((name, False, with_flags(str(error))))
            continue
        except (OSError, RuntimeError) as error:  # a broken install must not hide the others
            report.rows.append((name, False, f"{type(error).__name__}: {error}"))
            continue
        fault = self_test(backend) if options.check else None
        report.failed |= bool(fault)
        passed = "self-test passed" if options.check else repr(backend)
        report.rows.append((name, True, f"self-test FAILED: {fault}" if fault else passed))
    return report


def self_test(backend: kd.backends.Backend) -> str | None:
    """Try products and solves against closed forms. Return what went wrong, if anything."""
    rates, ones = np.arange(1.0, 301), np.ones(300)
    decay = sp.diags_array(-rates)
    # Forty machines that each fail at rate 1: the number still working is binomial.
    machines = sp.diags_array(rates[:40], offsets=-1)
    working = np.arange(41)
    trials = {
        "aggregate": (
            lambda: kd.aggregate(machines, 40, kind="ctmc", horizon=2, backend=backend).expectation(
                working, 2
            ),
            40 * np.exp(-2),
        ),
        "expv": (lambda: kd.expv(decay, ones, 0.1, backend=backend), np.exp(-0.1 * rates)),
        "h2_norm": (
            lambda: kd.h2_norm(decay, ones, ones, poles=[20], backend=backend),
            (1 / np.add.outer(rates, rates)).sum() ** 0.5,
        ),
    }
    for name, (run, truth) in trials.items():
        try:
            error = np.abs(download(run().value) - truth).max()
        except Exception as failure:
            return f"{name} raised {type(failure).__name__}: {failure}"
        if not error < 1e-6:
            return f"{name} is off by {error:.2g}"
    return None


def demo(options: Namespace) -> Report:
    """Answer ``kryduce demo``. Every figure is measured here."""
    steps = checks.whole_number("--steps", options.steps)
    chain = getattr(kd.models, _MODELS[options.model])().uniformized()
    backend = kd.backends.resolve(options.backend)
    product = backend.name
    if product == "numpy":
        with Progress(options.progress, "loading the kernel, which is compiled on first use"):
            product = (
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
            "kernel": product,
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
