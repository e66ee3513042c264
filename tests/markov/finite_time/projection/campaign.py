"""Random infinite models, projected and held against generous fixed truncations.

Usage: python -m tests.markov.finite_time.projection.campaign [CASES [FIRST_SEED]]

The reference is built and stepped here, with none of the library's code.
"""

import math
import sys
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

import kryduce as kd
from kryduce.expressions import Source
from kryduce.models.prism import parse_model

NAMES = "ABC"
SIDES = {1: 400, 2: 90, 3: 26}
QUESTIONS = ("distribution", "occupation", "reward", "total", "reach", "rare")


class Move(NamedTuple):
    change: np.ndarray
    text: str
    rate: object


def random_move(rng, count):
    i, j = rng.integers(count, size=2)
    a, b, unit = NAMES[i], NAMES[j], np.eye(count, dtype=int)
    k, burst = round(float(rng.uniform(0.2, 3)), 3), int(rng.integers(2, 5))
    choices = [
        Move(unit[i], f"{k}", lambda x: k + 0 * x[0]),
        Move(burst * unit[i], f"{k}/4", lambda x: k / 4 + 0 * x[0]),
        Move(unit[j] - unit[i], f"{k}*{a}/2", lambda x: k * x[i] / 2),
        Move(unit[j], f"{k}*{a}/8", lambda x: k * x[i] / 8),
        Move(unit[i], f"3*{k}/(1+{b}*{b})", lambda x: 3 * k / (1 + x[j] ** 2)),
        Move(-unit[i] - unit[j], f"{k}*{a}*{b}/400", lambda x: k * x[i] * x[j] / 400),
    ]
    return choices[rng.integers(len(choices))]


def random_model(rng):
    """Return a model, its moves and its start."""
    count, discrete = int(rng.choice([1, 2, 2, 3])), rng.random() < 0.25
    moves = [random_move(rng, count) for _ in range(count + rng.integers(1, 3))]
    for i, unit in enumerate(np.eye(count, dtype=int)):
        if rng.random() < 0.8:
            moves.append(Move(-unit, f"{NAMES[i]}/2", lambda x, i=i: x[i] / 2))
    moves.append(Move(np.eye(count, dtype=int)[0], "0.5", lambda x: 0.5 + 0 * x[0]))
    start = rng.integers(0, 6, count).tolist()
    write = as_dtmc if discrete else as_reactions
    return write(moves, dict(zip(NAMES, start, strict=False))), moves, start


def as_reactions(moves, initial):
    def side(counts):
        return " + ".join(f"{n} {NAMES[i]}" for i, n in enumerate(counts) if n > 0) or "0"

    lines = [f"{side(-move.change)} -> {side(move.change)}; {move.text}" for move in moves]
    return kd.reactions(lines, initial=initial)


def as_dtmc(moves, initial):
    """The jump chain, in which a move that would make a count negative stays put."""
    total, branches = "+".join(f"({move.text})" for move in moves), []
    for change, text, _ in moves:
        pairs = list(zip(initial, change, strict=True))
        fits = "&".join(f"{name}+({step})>=0" for name, step in pairs)
        update = "&".join(f"({name}'={name}+({fits}?{step}:0))" for name, step in pairs)
        branches.append(f"({text})/({total}) : {update}")
    variables = "".join(f"{name} : int init {value};" for name, value in initial.items())
    return parse_model(
        Source(f"dtmc module m {variables} [] true -> {'+'.join(branches)}; endmodule")
    )


class Box:
    """A model on a box of states, as a substochastic matrix and the steps in a unit of time."""

    def __init__(self, moves, start, discrete):
        self.shape = (SIDES[len(start)],) * len(start)
        self.states = x = np.indices(self.shape).reshape(len(start), -1)
        size, self.discrete = x.shape[1], discrete
        rates = np.array([move.rate(x) for move in moves], float)
        self.rate = 1.0 if discrete else 1.5 * rates.sum(axis=0).max()
        rates /= rates.sum(axis=0) if discrete else self.rate
        stay, parts = np.zeros(size) if discrete else 1 - rates.sum(axis=0), []
        for move, chance in zip(moves, rates, strict=True):
            new = x + move.change[:, None]
            blocked = (new < 0).any(axis=0)
            stay += chance * blocked
            rows = np.flatnonzero(~blocked)
            outside = (new[:, rows] >= self.shape[0]).any(axis=0)
            columns = np.where(
                outside, size, np.ravel_multi_index(new[:, rows], self.shape, "clip")
            )
            parts.append(sp.csr_array((chance[rows], (rows, columns)), (size + 1, size + 1)))
        self.matrix = sum(parts) + sp.diags_array(np.append(stay, 1))
        self.start = np.ravel_multi_index(start, self.shape)

    def solve(self, times, average=False, stopped=None):
        """Return a row for each time. The last column is what has left the box."""
        matrix = self.matrix
        if stopped is not None:
            still = np.append(stopped, True).astype(float)
            matrix = sp.diags_array(1 - still) @ matrix + sp.diags_array(still)
        weights = np.array([self._weights(time, max(times), average) for time in times])
        vector, step = np.zeros(matrix.shape[0]), matrix.T.tocsr()
        vector[self.start], total = 1, np.zeros((len(times), vector.size))
        for column in weights.T:
            for row in np.flatnonzero(column > 1e-80):
                total[row] += column[row] * vector
            vector = step @ vector
            vector[vector < 1e-100] = 0
        return total

    def _weights(self, time, last, average):
        if self.discrete:
            steps = np.arange(last + 1)
            return 1.0 * (steps < time if average else steps == time)
        mean, most = np.longdouble(self.rate * time), self.rate * last
        steps = np.arange(1, int(most + 20 * math.sqrt(most) + 120), dtype=np.longdouble)
        chances = np.exp(-mean) * np.cumprod(np.append(1, mean / steps))
        if average:
            chances = np.append(np.cumsum(chances[:0:-1])[::-1], 0) / self.rate
        return chances.astype(float)


def ask(rng, model, box, times, options):
    """Return a result, its distance from the box's answer, and how far that may be off itself."""
    question, x = str(rng.choice(QUESTIONS)), box.states
    average = question in ("occupation", "total")
    if question in ("distribution", "occupation"):
        result = kd.transient(model, None, times, cumulative=average, **options)
        exact = box.solve(times, average)
        counts = np.array([result.axes.states.variables[name] for name in NAMES[: len(x)]])
        places = np.ravel_multi_index(counts, box.shape, "clip")
        places[(counts >= box.shape[0]).any(axis=0)] = x.shape[1]
        ours = np.array([np.bincount(places, row, x.shape[1] + 1) for row in result.value])
        return question, result, abs(ours - exact)[:, :-1].sum(axis=1), exact[:, -1] + 1e-12
    if question in ("reward", "total"):
        result = kd.transient(
            model, None, times, reward="min(max(A,0),7)-2", cumulative=average, **options
        )
        exact = box.solve(times, average)
        wanted = exact[:, :-1] @ (np.minimum(x[0], 7) - 2)
        return question, result, abs(result.value - wanted), 5 * exact[:, -1] + 1e-12
    level = int(rng.integers(8, 20 if question == "rare" else 12))
    if question == "rare":
        options = {**options, "rtol": 10.0 ** -rng.integers(2, 7)}
    last, ceiling = NAMES[len(x) - 1], int(rng.integers(7, 24))
    result = kd.reachability(
        model, None, f"A>={level}", times, avoid=f"{last}>{ceiling}", **options
    )
    exact = box.solve(times, stopped=(x[0] >= level) | (x[-1] > ceiling))
    wanted = exact[:, :-1] @ (x[0] >= level)
    return question, result, abs(result.value - wanted), exact[:, -1] + 1e-12 * wanted + 1e-70


def run_case(seed):
    """Check a random case. Returns its kind, whether it converged, and its error over its bound."""
    rng = np.random.default_rng(seed)
    model, moves, start = random_model(rng)
    box = Box(moves, start, model.kind == "dtmc")
    last = min(rng.uniform(0.2, 8), 600 / box.rate)
    times = (last * rng.random(rng.integers(1, 4))).tolist()
    times = [int(5 * time) for time in times] if box.discrete else times
    options = {"tol": 10.0 ** -rng.integers(2, 10)}
    limit = rng.random()
    if limit < 0.15:
        options["max_memory"] = rng.uniform(7e5, 1.5e6)
    elif limit < 0.2:
        options["max_products"] = int(rng.integers(400))
    elif limit < 0.3:
        options["method"] = str(rng.choice(["aggregation", "rational", "uniformization"]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        question, result, distance, slack = ask(rng, model, box, times, options)
    assert [each.category for each in caught] == [kd.AccuracyWarning] * (not result.converged), seed
    assert result.certified, seed
    assert np.all(distance <= result.error + slack), (seed, distance, result.error, slack)
    if result.converged and question in ("distribution", "reach"):
        assert np.all(result.error <= options["tol"]), seed
    if limit >= 0.3 and not result.converged:
        assert question == "rare" and not result.value.all(), (seed, caught[0].message)
    sharp = slack < 0.01 * result.error
    return question, result.converged, np.max(distance[sharp] / result.error[sharp], initial=0)


def main(cases=1000, first=0):
    outcomes = [run_case(seed) for seed in range(first, first + cases)]
    print(f"{cases} cases, no bound exceeded: {dict(Counter(kind for kind, *_ in outcomes))}")
    print(f"{sum(not converged for _, converged, _ in outcomes)} warned")
    ratios = np.array([ratio for *_, ratio in outcomes])
    print(f"error over bound: above 0.5 in {np.sum(ratios > 0.5)}, at most {ratios.max():.6f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
