"""The smaller chain on which a reachability question is answered."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from kryduce.backends import Backend
from kryduce.markov.chains.chain import Chain
from kryduce.results import Array

SUCCESS, FAILURE = 0, 1
"""The two absorbing states of the smaller chain. The undecided states follow them."""


def breadth_first(graph: sp.csr_array, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Search breadth first from an added last state that leads to a list of roots."""
    states = graph.shape[0]
    indptr = np.append(graph.indptr, graph.nnz + roots.size).astype(graph.indptr.dtype)
    indices = np.concatenate([graph.indices, roots.astype(graph.indices.dtype)])
    weights = np.broadcast_to(1.0, indices.shape)
    rooted = sp.csr_array((weights, indices, indptr), shape=(states + 1, states + 1))
    return breadth_first_order(rooted, states)


def reachable(graph: sp.csr_array, sources: np.ndarray) -> np.ndarray:
    """Return the states that paths from a mask of sources visit, nearest first."""
    return breadth_first(graph, np.flatnonzero(sources))[0][1:]


def leading_to(graph: sp.csr_array, goals: np.ndarray) -> np.ndarray:
    """Return the mask of the states from which some path meets a mask of goals."""
    mask = np.zeros(graph.shape[0], dtype=bool)
    mask[reachable(graph.T.tocsr(), goals)] = True
    return mask


def _only_rows(matrix: sp.csr_array, rows: np.ndarray) -> sp.csr_array:
    kept = matrix.copy()
    kept.data[np.repeat(~rows, np.diff(matrix.indptr))] = 0
    kept.eliminate_zeros()
    return kept


def absorb(
    chain: Chain, initial: np.ndarray | None, target: np.ndarray, avoid: np.ndarray
) -> tuple[Chain, np.ndarray]:
    """Merge the targets into one state, and those that reach them with probability 0 into another.

    States that a start cannot reach are dropped. Returns the smaller chain, which carries that
    start, and each state's place in it.
    """
    undecided = ~(target | avoid)
    undecided &= leading_to(_only_rows(chain.matrix, undecided), target)
    kept = np.arange(chain.states)
    if initial is not None:
        kept = reachable(_only_rows(chain.matrix, undecided), initial > 0)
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
    return Chain(matrix, kind=chain.kind, initial=initial, leaky=chain.leaky), place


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
