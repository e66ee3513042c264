"""Holds the error bounds against extended precision, on seeded random chains.

Run it as ``python -m tests.markov.campaign COUNT``, with ``--stiff`` for stiff chains and rare
events. It fails if any bound is exceeded, or if under 99% of the stiff cases converge.
"""

import argparse
import os
import sys
import warnings
from collections import defaultdict
from multiprocessing import Pool
from unittest import mock

import numpy as np

import kryduce as kd
from kryduce.backends.cpu import kernel
from tests.markov import stiff_campaign
from tests.reference import FAMILIES, distance, exact, random_chain

QUESTIONS = ("aggregate", "fixed size", "reward", "cumulative", "restarts", "stepping")


def trial(seed):
    """Return the family, the question, the true error and its bound for one seed.

    Every other round of the families and questions runs on the kernel, as a large job would.
    """
    tuned = seed // (len(FAMILIES) * len(QUESTIONS)) % 2 and kernel.installed()
    with mock.patch.dict(os.environ, {"KRYDUCE_KERNEL": "numba"} if tuned else {}):
        return _trial(seed)


def _trial(seed):
    generator = np.random.default_rng(seed)
    family = FAMILIES[seed % len(FAMILIES)]
    question = QUESTIONS[seed // len(FAMILIES) % len(QUESTIONS)]
    kind = generator.choice(["dtmc", "ctmc"])
    matrix, start = random_chain(family, kind, generator)
    longest = {"stepping": 4, "restarts": 3.3}.get(question, 8)
    time = 10 ** generator.uniform(-0.5, longest)
    time = int(time) if kind == "dtmc" else time / abs(matrix).max()
    tol = 10 ** generator.uniform(-13, -3)
    stride = generator.choice(np.array(["auto", "auto", 1, 2, 5, 16, 64], dtype=object))
    truth = exact(matrix, start, time, question == "cumulative")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kd.AccuracyWarning)
        if question in ("restarts", "stepping"):
            method = "uniformization" if question == "stepping" else "auto"
            if question == "restarts" and kind == "dtmc" and generator.random() < 0.5:
                method = "krylov"
            memory = 8 * len(start) * generator.integers(24, 32)
            found = kd.transient(matrix, start, time, tol=tol, method=method, max_memory=memory)
            return family, question, distance(found.value, truth), found.error
        size = int(generator.integers(1, len(start) + 1)) if question == "fixed size" else None
        horizon = time if generator.random() < 0.7 else None
        model = kd.aggregate(matrix, start, horizon=horizon, tol=tol, stride=stride, size=size)
        if question in ("reward", "cumulative"):
            reward = generator.normal(generator.choice([0, 100]), 1, len(start))
            reward = reward if generator.random() < 0.7 else 1.0 * (reward == reward.max())
            found = (model.expectation if question == "reward" else model.cumulative)(reward, time)
            return family, question, float(abs(truth @ reward - found.value)), found.error
        raw = bool(generator.random() < 0.3)
        error = distance(model.distribution(time, raw), truth)
        return family, question, np.nan_to_num(error, nan=np.inf), model.error_bound(time, raw)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--stiff", action="store_true", help="stiff chains and rare events")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.count)
    if options.stiff:
        with Pool(options.processes) as pool:
            return stiff_campaign.report(seeds, pool.imap(stiff_campaign.trial, seeds, 50))
    shares, exceeded = defaultdict(list), 0
    with Pool(options.processes) as pool:
        for seed, (family, question, error, bound) in zip(
            seeds, pool.imap(trial, seeds, 50), strict=True
        ):
            if error > bound:
                exceeded += 1
                print(
                    f"seed {seed}, {family}, {question}: error {error:.3g} > bound {bound:.3g}",
                    flush=True,
                )
            elif 0 < bound < 1e-2:
                shares[question].append(error / bound)
    print(
        "true error / bound, for bounds below 0.01\nquestion      cases   median  99%      largest"
    )
    for question, ratios in shares.items():
        figures = "  ".join(f"{x:.1e}" for x in np.quantile(ratios, [0.5, 0.99]))
        print(f"{question:12} {len(ratios):6}  {figures}  {max(ratios):.3f}")
    print(f"{exceeded} of {options.count} bounds exceeded")
    return int(exceeded > 0)


if __name__ == "__main__":
    sys.exit(main())
