"""Building a generator from a start state and a rule for the moves."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
import scipy.sparse as sp

from kryduce.backends.memory import require_memory
from kryduce.errors import InputError

Move = tuple[np.ndarray, Mapping[int, int]]
"""A rate for each of the given states (zero where it cannot happen), and changes to variables."""

_LARGEST_TABLE = 2**28
_BYTES_PER_STATE = 600


def require_room(states: int) -> None:
    """Refuse a model that this machine's memory cannot build."""
    require_memory(
        _BYTES_PER_STATE * states, f"a model of {states} states", "choose a smaller size"
    )


def explore(
    start: Sequence[int],
    sizes: Sequence[int],
    moves: Callable[[np.ndarray], Iterable[Move]],
    sort: bool = False,
) -> tuple[sp.coo_array, np.ndarray, int]:
    """Find the reachable states, a whole level of the search at a time.

    Parameters
    ----------
    start : sequence of int
        The first state's variables.
    sizes : sequence of int
        Variable i lies in ``range(sizes[i])``. A move that would leave the range is switched off.
    moves : callable
        Given states as the columns of an array, yields their moves.
    sort : bool
        Number the states by their variables, instead of by their distance from the start.

    Returns
    -------
    rates : sparse matrix
    variables : ndarray
        One column per state.
    initial : int
        The start's number.
    """
    codes = math.prod(sizes)
    if codes >= 2**63:
        raise InputError("the model is too large to enumerate; choose a smaller size")
    places = np.array([math.prod(sizes[i + 1 :]) for i in range(len(sizes))])
    level = np.array([places @ start])
    seen = _Table(codes) if codes <= _LARGEST_TABLE else _SortedList()
    levels, sources, rates = [], [], []
    targets: list[np.ndarray] = []
    count = 0
    while (level := seen.add(level)).size:
        variables = np.array(np.unravel_index(level, sizes))
        found = len(targets)
        for rate, changes in moves(variables):
            allowed = rate > 0
            for variable, change in changes.items():
                changed = variables[variable] + change
                allowed &= (changed >= 0) & (changed < sizes[variable])
            sources.append(count + np.flatnonzero(allowed))
            targets.append(level[allowed] + sum(places[v] * c for v, c in changes.items()))
            rates.append(rate[allowed])
        levels.append(level)
        count += level.size
        require_room(count)
        level = np.unique(np.concatenate(targets[found:]))

    numbered = np.concatenate(levels)
    order = np.argsort(numbered)
    rows, columns = (
        np.concatenate(sources),
        np.searchsorted(numbered[order], np.concatenate(targets)),
    )
    initial = 0
    if sort:
        rank = np.argsort(order)
        rows, numbered, initial = rank[rows], numbered[order], int(rank[0])
    else:
        columns = order[columns]
    matrix = sp.coo_array((np.concatenate(rates), (rows, columns)), shape=(count, count))
    return matrix, np.array(np.unravel_index(numbered, sizes)), initial


class _Table:
    """The codes seen so far, when a flag for each fits in memory."""

    def __init__(self, codes: int) -> None:
        self._flags = np.zeros(codes, dtype=bool)

    def add(self, codes: np.ndarray) -> np.ndarray:
        new = codes[~self._flags[codes]]
        self._flags[new] = True
        return new


class _SortedList:
    """The codes seen so far, when few of very many are reachable."""

    def __init__(self) -> None:
        self._codes = np.array([np.iinfo(np.int64).max])

    def add(self, codes: np.ndarray) -> np.ndarray:
        places = np.searchsorted(self._codes, codes)
        new = self._codes[places] != codes
        self._codes = np.insert(self._codes, places[new], codes[new])
        return codes[new]
