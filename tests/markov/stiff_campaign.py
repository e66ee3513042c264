"""The campaign's stiff chains and rare events: q t up to 1e15, and answers down to 1e-200."""

import math
import warnings
from collections import defaultdict
from contextlib import nullcontext
from functools import partial
from unittest import mock

import numpy as np

import kryduce as kd
from kryduce.markov.finite_time import rare_events
from kryduce.markov.finite_time.rational import squaring
from tests.markov.stiff_chains import extended_precision

FAMILIES = ("scales", "repair", "wells", "cascade", "cyclic", "product", "leaky")
# Windows cost much more than squaring, which small chains would always get.
QUESTIONS = (
    *("squaring", "rare") * 4,
    *("windows",) * 3,
    "rare windows",
    "rare stepping",
    *("rare tilting",) * 2,
)
_EXPONENTS = {"windows": (3, 15), "stepping": (-1, 3.5), "tilting": (1, 5)}


def preferring(route):
    """Return a context in which small chains take a route that is meant for large ones."""
    if route == "windows":
        return mock.patch.object(squaring, "_MATRICES_HELD", math.inf)
    if route == "tilting":
        return mock.patch.object(rare_events, "usual_cost", lambda problem: 0.0)
    return nullcontext()


def random_rates(family, generator):
    """Return rates of at most 1, between up to 24 states."""
    states = int(generator.integers(3, 25))
    ring = np.roll(np.eye(states), 1, axis=1)
    thin = (generator.random((states, states)) < 2 / states) + ring > 0
    spread = generator.uniform(0.1, 1, (states, states))
    if family in ("scales", "leaky"):
        rates = thin * 10 ** generator.uniform(-16, 0, spread.shape)
    elif family == "repair":
        failure = 10 ** -generator.uniform(0.3, 200 / states)
        rates = np.diag(failure * spread[0, 1:], 1) + np.diag(spread[1, 1:], -1)
    elif family == "wells":
        group = generator.integers(4, size=states)
        depths = 10 ** generator.uniform(-18, -2, (4, 4))
        rates = spread * np.where(group[:, None] == group, 1, depths[group][:, group] * thin)
    elif family == "cascade":
        rates = np.triu(thin, 1) * 10 ** generator.uniform(-17, 0, (states, 1))
    elif family == "cyclic":
        period = min(generator.integers(2, 7), states)
        group = np.arange(states) % period
        rates = spread * ((group[:, None] + 1) % period == group)
        rates[:, -1] *= 10 ** generator.uniform(-15, 0) if states > 2 * period else 1
        rates += (generator.random() < 0.5) * 10 ** generator.uniform(-15, -4) * thin
    else:
        fast, slow = (
            generator.uniform(0.1, 1, (size, size)) for size in generator.integers(2, 6, 2)
        )
        slow *= 10 ** generator.uniform(-17, -3) * (abs(np.subtract(*np.indices(slow.shape))) == 1)
        rates = np.kron(slow, np.eye(len(fast))) + np.kron(np.eye(len(slow)), fast)
    np.fill_diagonal(rates, 0)
    return rates / rates.max()


def random_matrix(family, kind, generator):
    """Return a chain's matrix, and that of the same chain with a state for lost mass."""
    rates = random_rates(family, generator)
    if family == "leaky":  # few digits, so that the leaks are exactly what the matrix shows
        rates[-1] = 0
        rates = np.ceil(rates * 2**36) / 2**41
        closed = rates + np.diag((kind == "dtmc") - rates.sum(axis=1))
        return closed[:-1, :-1], closed
    if kind == "ctmc":
        rates *= 10 ** generator.uniform(-6, 6)
        return (rates - np.diag(rates.sum(axis=1)),) * 2
    if family != "cyclic":
        rates += np.diag(rates.sum(axis=1).max() * generator.uniform(1, 2) - rates.sum(axis=1))
    return (rates / rates.sum(axis=1, keepdims=True),) * 2


def trial(seed):
    """Return the family, the question, the worst error over its bound, and the convergence.

    The last item is the least answer that was asked for with `rtol`.
    """
    generator = np.random.default_rng([16, seed])
    family, question = FAMILIES[seed % len(FAMILIES)], QUESTIONS[seed % len(QUESTIONS)]
    relative = question.startswith("rare")
    while not (case := random_case(family, question, generator)):
        pass
    call, truth, is_distribution = case
    tolerance = {"rtol" if relative else "tol": 10 ** (generator.uniform(-9, -5) + 2 * relative)}
    method = {"rare stepping": "uniformization", "rare tilting": "auto"}.get(question, "rational")
    with warnings.catch_warnings(), preferring(question.split()[-1]):
        warnings.simplefilter("ignore", kd.AccuracyWarning)
        found = call(method=method, **tolerance)
    # The reference is rounded too, which would show where an answer is exact.
    errors = np.maximum(abs(found.value - truth) - 1e-17 * abs(truth), 0)
    errors = errors.sum(axis=1) if is_distribution else errors
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.where(errors == 0, 0, errors / found.error).max()
    least = np.min(truth, where=(truth > 0) & relative, initial=1)
    return family, question, float(share), found.converged, float(least)


def random_case(family, question, generator):
    """Return a call, its true answer, and whether that is a distribution; or None if too rare."""
    kind, relative = str(generator.choice(["dtmc", "ctmc"])), question.startswith("rare")
    matrix, closed = random_matrix(family, kind, generator)
    chain, states = kd.Chain(matrix, kind=kind, leaky=family == "leaky"), len(matrix)
    exponents = _EXPONENTS.get(question.split()[-1], (-1, 15))
    times = 10 ** generator.uniform(*exponents, generator.integers(1, 3))
    times = times.astype(int) if kind == "dtmc" else times / (abs(matrix).max() or 1)
    starts = generator.choice(["state", "state", "spread", "all"][: 4 - ("tilting" in question)])
    start = np.eye(states)[0] if starts == "state" else generator.dirichlet(np.ones(states))
    wanted = generator.choice(["distribution", "reward", "target"][relative or starts == "all" :])
    cumulative = wanted != "target" and generator.random() < 0.4
    reward, state = generator.normal(0, 1, states), generator.choice([0, states - 1, states - 1])
    p0 = "all" if starts == "all" else start
    if wanted == "target":
        reward, closed = np.eye(states)[state], closed.copy()
        closed[state] = np.eye(len(closed))[state] * (kind == "dtmc")
        call = partial(kd.reachability, chain, p0, reward > 0, times)
    else:
        reward = np.eye(states)[state] * 10 ** generator.uniform(-3, 3) if relative else reward
        asked = None if wanted == "distribution" else reward
        call = partial(kd.transient, chain, p0, times, reward=asked, cumulative=cumulative)
    truth = np.array([extended_precision(closed, kind, time, cumulative) for time in times])
    truth = truth[:, :states, :states] if starts == "all" else start @ truth[:, :states, :states]
    truth = truth if wanted == "distribution" else truth @ reward
    # Unless mass only gathers, a zero may be an answer that has decayed past every precision.
    tiny = (truth < 1e-200) & ((truth > 0) | (wanted == "reward" and not cumulative))
    return None if relative and tiny.any() else (call, truth, wanted == "distribution")


def report(seeds, trials):
    """Print what the trials show, and return 1 if they fail."""
    results = defaultdict(list)
    for seed, (family, question, *figures) in zip(seeds, trials, strict=True):
        results[question].append(figures)
        if not (figures[0] <= 1 and figures[1]):
            print(f"seed {seed}, {family}, {question}: error / bound, converged: {figures[:2]}")
    print("question       cases  converged  largest error / bound  least answer")
    for question, figures in results.items():
        shares, converged, least = np.transpose(figures)
        figures = f"{converged.mean():9.2%}  {shares.max():21.3f}  {least.min():.0e}"
        print(f"{question:13} {len(shares):6}  {figures}")
    shares, converged, _ = np.concatenate(list(results.values())).T
    exceeded = np.count_nonzero(~(shares <= 1))
    print(f"{exceeded} of {len(seeds)} bounds exceeded; {converged.mean():.2%} converged")
    return int(exceeded > 0 or converged.mean() < 0.99)
