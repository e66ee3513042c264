"""The largest counts that a network's stoichiometry allows."""

import math

import numpy as np

from kryduce.markov.exploration.definition import UNBOUNDED

# Above the linear program's own tolerance. A bound that is too large does no harm.
_SLACK = 1e-6


def largest_counts(changes: np.ndarray, start: np.ndarray) -> list[int | None]:
    """Bound each species' count, or give None. `changes` has a column for each reaction.

    A reachable state is ``start + changes @ firings``, with no negative entry in it or in
    `firings`. A linear program over real firings gives the most that a count can be.
    """
    growing = np.zeros(start.size, bool)
    while True:
        endless = ~(changes[~growing] < 0).any(axis=0)
        found = (changes[:, endless] > 0).any(axis=1)
        if not (found & ~growing).any():
            break
        growing |= found
    return [None if growing[i] else _largest(changes, start, i) for i in range(start.size)]


def _largest(changes: np.ndarray, start: np.ndarray, species: int) -> int | None:
    if not (changes[species] > 0).any():
        return int(start[species])
    from scipy.optimize import linprog

    best = linprog(-changes[species], A_ub=-changes, b_ub=start)
    if best.status != 0:
        return None
    count = math.floor((start[species] - best.fun) * (1 + _SLACK) + _SLACK)
    return count if count < UNBOUNDED else None
