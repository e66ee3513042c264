"""Random walks of the jump chain, which find a state that is visited often.

They only steer the solvers; no bound rests on them. They are seeded, so that results repeat.
"""

import numpy as np
import scipy.sparse as sp

LEAST_STATES = 200
"""Smaller chains are not worth a walk."""

_LONGEST = 20_000


def late_path(
    moves: sp.csr_array, exits: np.ndarray, state: int, states: int, depth: int
) -> list[int]:
    """Return the second half of a walk among so many states, or nothing if it leaks."""
    steps = LEAST_STATES + min(states // 8, 30 * depth, _LONGEST)
    indptr, indices, rates = moves.indptr.data, moves.indices.data, moves.data.data
    totals, path = exits.data, []
    for draw in np.random.default_rng(0).random(steps).tolist():
        remaining = draw * totals[state]
        for entry in range(indptr[state], indptr[state + 1]):
            remaining -= rates[entry]
            if remaining <= 0:
                break
        else:
            return []
        state = indices[entry]
        path.append(state)
    return path[steps // 2 :]
