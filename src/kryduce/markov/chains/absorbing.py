"""The smaller chain on which a reachability question is answered."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from kryduce.backends import Backend
from kryduce.markov.chains.chain import Chain
from kryduce.markov.chains.paths import leading_to, reachable, stopped
from kryduce.results import Array

SUCCESS, FAILURE = 0, 1
"""The two absorbing states of the smaller chain. The undecided states follow them."""


def absorb(
    chain: Chain, initial: np.ndarray | None, target: np.ndarray, avoid: np.ndarray
) -> tuple[Chain, np.ndarray]:
    """Merge the targets into one state, and those that reach them with probability 0 into another.

    The chain loses no mass. States that a start cannot reach are dropped. Returns the smaller
    chain, which carries that start, and each state's place in it.
    """
    undecided = ~(target | avoid)
    undecided &= leading_to(chain.matrix, target, undecided)
    kept = np.arange(chain.states)
    if initial is not None:
        kept = reachable(stopped(chain.matrix, ~undecided), initial > 0)
    kept = kept[undecided[kept]]
    size = kept.size + 2
    place = np.where(target, SUCCESS, FAILURE)
    place[kept] = np.arange(2, size)
    rows = chain.matrix[kept]
    moves = sp.csr_array((rows.data, place[rows.indices], rows.indptr), shape=(kept.size, size))
    sinks = sp.eye_array(2, size, format="csr") * (chain.kind == "dtmc")
    if initial is not None:
        initial = np.append([initial[target].sum(), initial[place == FAILURE].sum()], initial[kept])
    matrix = sp.vstack([sinks, moves], format="csr")
    return Chain(matrix, kind=chain.kind, initial=initial), place


class AbsorbingOperator:
    """A chain's operator with some states made absorbing."""

    def __init__(self, backend: Backend, chain: Chain, absorbing: np.ndarray) -> None:
        self.wrapped: Any = chain.matrix
        self.shape = chain.matrix.shape
        self._moving = backend.to_device((~absorbing).astype(np.float64))
        self._staying = (1 - self._moving) * float(chain.kind == "dtmc")

    def rmatvec(self, vector: Array) -> Array:
        """Return ``vector @ matrix``."""
        return self.wrapped.rmatvec(self._moving * vector) + self._staying * vector

    def matvec(self, vector: Array) -> Array:
        """Return ``matrix @ vector``."""
        return self._moving * self.wrapped.matvec(vector) + self._staying * vector
