"""Where paths lead in the graph of a matrix's stored entries, by breadth-first search."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from kryduce.backends.cpu.elimination.patterns import select


def _breadth_first(graph: sp.csr_array, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the states that a list of roots reaches, and each state's parent."""
    if roots.size == 1:
        return breadth_first_order(graph, roots[0])
    states = graph.shape[0]  # the number of an added state, which leads to all roots
    indptr = np.append(graph.indptr, graph.nnz + roots.size).astype(graph.indptr.dtype)
    indices = np.concatenate([graph.indices, roots.astype(graph.indices.dtype)])
    weights = np.broadcast_to(1.0, indices.shape)
    rooted = sp.csr_array((weights, indices, indptr), shape=(states + 1, states + 1))
    order, parents = breadth_first_order(rooted, states)
    return order[1:], parents


def search(graph: sp.csr_array, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the states that a list of roots reaches, nearest first, and their parents' places.

    A root is its own parent.
    """
    order, parents = _breadth_first(graph, roots)
    parents[roots] = roots
    place = np.empty(graph.shape[0], order.dtype)
    place[order] = np.arange(order.size)
    return order, place[parents[order]]


def distances(graph: sp.csr_array, roots: np.ndarray) -> np.ndarray:
    """Return the fewest moves from a list of roots to each state, or -1 where there is no path."""
    order, above = search(graph, roots)
    depths = (above != np.arange(order.size)).astype(order.dtype)
    # Each pass doubles the stretch of the path that is counted. The last state is the deepest.
    while order.size and depths[above[-1]]:
        depths += depths[above]
        above = above[above]
    found = np.full(graph.shape[0], -1, order.dtype)
    found[order] = depths
    return found


def reachable(graph: sp.csr_array, sources: np.ndarray) -> np.ndarray:
    """Return the states that paths from a mask of sources visit, nearest first."""
    return _breadth_first(graph, np.flatnonzero(sources))[0]


def reached(graph: sp.csr_array, sources: np.ndarray) -> np.ndarray:
    """Return the mask of the states that paths from a mask of sources visit."""
    mask = np.zeros(graph.shape[0], dtype=bool)
    if sources.any():
        mask[reachable(graph, sources)] = True
    return mask


def leading_to(graph: sp.csr_array, goals: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """Return the mask of the goals, and of the states that reach one through `moving` ones."""
    if not goals.any() or goals[moving].all():
        return goals
    return reached(stopped(graph, ~moving).T.tocsr(), goals)


def stopped(graph: sp.csr_array, stops: np.ndarray) -> sp.csr_array:
    """Return the matrix with the rows of a mask of states emptied."""
    lengths = np.diff(graph.indptr)
    return select(graph, np.repeat(~stops, lengths)) if lengths[stops].any() else graph
