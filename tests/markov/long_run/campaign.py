"""Holds the long-run bounds against extended precision, on seeded chains that are meant to be hard.

Usage: python -m tests.markov.long_run.campaign [COUNT [FIRST_SEED]]

Each chain is asked one question by the default solver, and every third chain again by iteration
alone, which may fail to converge but must not exceed its bound either.
"""

import sys
import warnings
from collections import Counter
from decimal import Decimal
from unittest import mock

import numpy as np

import kryduce as kd
from kryduce.markov.long_run import regeneration
from kryduce.markov.long_run.effort import Effort
from kryduce.markov.long_run.state_values import until_probability
from tests.markov.long_run.reference import Reference, digits, exact


def scattered(rng, size, orders=2):
    links = rng.random((size, size)) < rng.uniform(1, 4) / size
    return links * 10 ** rng.uniform(-orders / 2, orders / 2, (size, size))


def ring(rng, size):
    return np.roll(np.diag(rng.uniform(0.1, 1, size)), 1, axis=1)


def wide_rates(rng, size):
    """Rates over 30 orders of magnitude."""
    return scattered(rng, size, 30) + rng.integers(2) * ring(rng, size) * 10 ** rng.uniform(-15, 15)


def wells(rng, size):
    """A line whose drift turns several times."""
    size *= rng.integers(1, 4)
    turns = np.cumsum(rng.random(size - 1) < rng.integers(2, 7) / size)
    drift = 10 ** (rng.uniform(0.2, 3) * (-1.0) ** turns * rng.uniform(0.5, 1, size - 1))
    return np.diag(1 / drift, 1) + np.diag(drift, -1)


def nearly_separate(rng, size):
    """Parts that mix quickly, with very slow links between them."""
    parts = np.sort(rng.integers(rng.integers(2, 6), size=size))
    rates = scattered(rng, size) + ring(rng, size) + ring(rng, size).T
    return rates * np.where(parts[:, None] == parts, 1, 10 ** rng.uniform(-25, -6, (size, size)))


def periodic(rng, size):
    period = rng.integers(2, 7)
    phases = np.arange(size + -size % period) % period
    rates = 3 * scattered(rng, phases.size, 8) + ring(rng, phases.size)
    return rates * ((phases[:, None] + 1) % period == phases)


def many_classes(rng, size):
    """Small closed classes, which the other states feed."""
    parts = np.cumsum(rng.random(size) < 0.4)
    rates = (ring(rng, size) + ring(rng, size).T) * (parts[:, None] == parts)
    passing = parts <= parts[size // 3]
    rates[passing] += 2 * scattered(rng, size, rng.choice([2, 20]))[passing]
    return rates


def acyclic(rng, size):
    return np.triu(scattered(rng, size, 12) + scattered(rng, size) + ring(rng, size))


FAMILIES = scattered, wide_rates, wells, nearly_separate, periodic, many_classes, acyclic


def draw_chain(rng, family):
    """Return a shuffled chain of either kind of time, which leaks one time in five."""
    size = rng.integers(125, 170) if rng.random() < 0.01 else rng.integers(2, 30)
    rates = family(rng, size)
    order = rng.permutation(len(rates)) if size < 100 else np.arange(len(rates))
    rates = rates[order][:, order] * (1 - np.eye(len(rates)))
    leaky, exits = rng.random() < 0.2, rates.sum(axis=1)
    lost = leaky * (rng.random(len(rates)) < 0.1) * 10 ** rng.uniform(-12, -0.1, len(rates))
    if rng.random() < 0.5 and family is not periodic:
        return kd.Chain(rates - np.diag(exits * (1 + lost)), kind="ctmc", leaky=leaky)
    stays = np.where(exits == 0, 1, exits * rng.choice([0, 1, 1e9]) * (family is not periodic))
    matrix = (rates + np.diag(stays)) * ((1 - lost) / (exits + stays))[:, None]
    return kd.Chain(matrix, kind="dtmc", leaky=leaky)


def reference_of(chain):
    matrix = chain.matrix.toarray()
    leak = exact(np.zeros(chain.states))
    if chain.leaky:
        due = int(chain.kind == "dtmc")
        leak = due - exact(matrix).sum(axis=1)
        rounding = (np.count_nonzero(matrix, axis=1) + 6) * 2.0**-53
        leak[leak < exact(rounding * (due + (due - 1) * matrix.diagonal()))] = Decimal(0)
    return Reference(matrix * (1 - np.eye(chain.states)), leak)


def draw_question(rng, chain):
    """Return a question's name, the call that asks it of a method, and the true answer."""
    size, truth = chain.states, reference_of(chain)
    start = rng.random(size) * (rng.random(size) < 0.3) * rng.integers(2)
    start[rng.integers(size)] = 1
    start /= start.sum()
    weights = exact(start) / exact(start).sum()
    target, avoid = rng.random((2, size)) < [[0.08], [0.05]]
    target[rng.integers(size)] = True
    reward = rng.choice([target * 1.0, rng.random(size), rng.normal(size=size)])
    rtol, everywhere = rng.choice([None, 1e-8]), rng.random() < 0.5
    p0 = "all" if everywhere else start

    def mean(values):
        return values if everywhere else weights[start > 0] @ values[start > 0]

    match rng.integers(4):
        case 0:
            return (
                "distribution",
                lambda method: kd.steady_state(chain, start, rtol=rtol, method=method),
                weights @ truth.limits(),
            )
        case 1:
            return (
                "average",
                lambda method: kd.steady_state(chain, p0, reward=reward, rtol=rtol, method=method),
                mean(truth.limits() @ exact(reward)),
            )
        case 2:
            target[[states[0] for states in truth.classes[int(rng.integers(8) == 0) :]]] = True
            reward = np.roll(reward, 1)
            return (
                "reward",
                lambda method: kd.reward_until(chain, p0, target, reward=reward, method=method),
                mean(truth.reward_until(target, reward)),
            )
    options = {"start": None if everywhere else start, "rtol": rtol}
    return (
        "until",
        lambda way: until_probability(chain, target, avoid, effort=Effort(method=way), **options),
        mean(truth.until(target, avoid)),
    )


def exceeds(found, truth):
    """Whether a result is further from the truth than it admits."""
    values, truth = np.atleast_1d(exact(found.value)), np.atleast_1d(truth)
    # The reference has errors of its own, far below those of doubles.
    gaps = np.array(
        [
            0 if value == true else max(abs(value - true) - abs(value).min(1) / 10**40, 0)
            for value, true in zip(values, truth, strict=True)
        ]
    )
    return bool(np.any((gaps if np.ndim(found.error) else gaps.sum()) > exact(found.error)))


def run(seeds):
    """Return the counts of each method's runs and convergence, and the runs that exceed a bound."""
    counts, faults = Counter(), []
    for seed in seeds:
        rng, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
        chain = draw_chain(rng, family)
        # Subtraction loses as many digits as the slowest time scale has.
        with digits(300 + 4 * chain.states * (family is wells)), warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", kd.AccuracyWarning)
            name, ask, truth = draw_question(rng, chain)
            for method in ("auto", "iteration")[: 1 + (seed % 3 == 0)]:
                # Half of the iterations cut their paths, as they would on a larger chain.
                with mock.patch.object(regeneration, "LEAST_STATES", 200 * (seed % 2)):
                    found = ask(method)
                counts[method] += 1
                counts[method, "converged"] += found.converged
                if exceeds(found, truth) or not found.certified:
                    faults.append((seed, family.__name__, name, method))
    return counts, faults


if __name__ == "__main__":
    count, first = (*map(int, sys.argv[1:]), *(10_000, 0)[len(sys.argv) - 1 :])
    counts, faults = run(range(first, first + count))
    for method in ("auto", "iteration"):
        print(f"{method}: {counts[method, 'converged']} of {counts[method]} converged")
    print(f"{len(faults)} bounds exceeded", *faults, sep="\n")
    sys.exit(bool(faults) or counts["auto", "converged"] < 0.99 * count)
