"""The states from which an expected reward is exactly zero, as the graph shows them."""

import hashlib

import numpy as np

from kryduce.markov.chains.paths import distances
from kryduce.markov.finite_time.problem import Problem

# The moves that may be visited in following the states that walks of each length join.
_MOST_WORK = 2e9


def earns_nothing(problem: Problem) -> list[np.ndarray]:
    """Return, for each time, a mask of states from which no path earns any reward.

    The problem's vectors are on the host.
    """
    matrix, earning = problem.chain.matrix, np.asarray(problem.reward) != 0
    if not earning.any():
        return [~earning] * len(problem.times)
    moves = distances(matrix.T.tocsr(), np.flatnonzero(earning)).astype(np.float64)
    moves[moves < 0] = np.inf
    if problem.chain.kind == "ctmc":
        at_once = ~earning | problem.cumulative
        return [moves == np.inf if time else at_once for time in problem.times]
    too_far = [moves > float(time - problem.cumulative) for time in problem.times]
    if problem.cumulative or matrix.diagonal()[earning].all():
        return too_far
    walks = _walks(problem, earning)
    return [
        ~walks[time] if time in walks else far
        for time, far in zip(problem.times, too_far, strict=True)
    ]


def _walks(problem: Problem, earning: np.ndarray) -> dict[int, np.ndarray]:
    """Return the states from which a walk of exactly so many steps ends in a mask.

    The masks repeat in the end, and whole repetitions are skipped. Times that take too long to
    reach are left out.
    """
    graph = problem.chain.matrix.astype(bool)
    seen: dict[bytes, int] = {}
    found: dict[int, np.ndarray] = {}
    step, period, work = 0, 0, 0
    for time in problem.times:
        while step < time:
            if not period:
                key = hashlib.blake2b(np.packbits(earning).tobytes(), digest_size=16).digest()
                period = step - seen.setdefault(key, step)
            if period and time - step >= period:
                step = time - (time - step) % period
            elif (work := work + graph.nnz + 10_000) > _MOST_WORK:
                return found
            else:
                earning, step = graph @ earning, step + 1
        found[time] = earning
    return found
