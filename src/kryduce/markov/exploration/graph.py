"""Breadth-first search on the graph of the moves that have been found."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order


def search(graph: sp.csr_array, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes that `starts` reach, nearest first, and where each one's parent is in them.

    A start is its own parent.
    """
    size = graph.shape[0]
    if starts.size == 1:
        order, parents = breadth_first_order(graph, starts[0])
    else:  # from one more node, which leads to all starts
        indices = np.concatenate([graph.indices, starts.astype(graph.indices.dtype)])
        pointers = np.append(graph.indptr, indices.size).astype(graph.indptr.dtype)
        joined = sp.csr_array((np.ones(indices.size), indices, pointers), (size + 1, size + 1))
        order, parents = breadth_first_order(joined, size)
        order = order[1:]
    parents[starts] = starts
    place = np.empty(size, order.dtype)
    place[order] = np.arange(order.size)
    return order, place[parents[order]]


def depths(parents: np.ndarray) -> np.ndarray:
    """Return each node's distance from its root, by pointer jumping."""
    depth = (parents != np.arange(parents.size)).astype(np.int32)
    while (further := depth[parents]).any():
        depth += further
        parents = parents[parents]
    return depth
