"""Refining a partition until the states of each block have nearly the same inflows."""

import numpy as np
import scipy.sparse as sp

from kryduce.markov.chains.vectors import membership
from kryduce.progress import Progress

_ROUNDING = 1e-13
# Complete linkage needs every pairwise distance, so larger blocks get the greedy rule.
_LINKAGE_SIZE = 1000


def refine(matrix: sp.csr_array, blocks: np.ndarray, eps: float, progress: Progress) -> np.ndarray:
    """Split blocks until their states' inflows from each block lie within `eps` in the 1-norm.

    Returns each state's block. Blocks are numbered in the order of their first states.
    """
    inflows = matrix.T.tocsr()
    generator = np.random.default_rng(0)
    quiet_rounds = 0
    # Exact rounds compare random projections, so a quiet one is confirmed by another.
    while quiet_rounds < (1 if eps else 3) and blocks.max() + 1 < blocks.size:
        count = blocks.max() + 1
        if eps:
            blocks = _split_by_distance(inflows @ membership(blocks), blocks, eps)
        else:
            blocks = _split_by_key(inflows @ generator.uniform(1, 2, count)[blocks], blocks)
        quiet_rounds = quiet_rounds + 1 if blocks.max() + 1 == count else 0
        progress.advance()
    first_states = np.unique(blocks, return_index=True)[1]
    return np.argsort(np.argsort(first_states))[blocks]


def _split_by_key(keys: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """Split blocks where their states' keys differ by more than rounding."""
    count = blocks.max() + 1
    sample = np.empty(count)
    sample[blocks] = keys
    mixed = np.zeros(count, dtype=bool)
    mixed[blocks[np.abs(keys - sample[blocks]) > _ROUNDING * keys]] = True
    states = np.flatnonzero(mixed[blocks])
    if not states.size:
        return blocks
    states = states[np.lexsort((keys[states], blocks[states]))]
    begins = np.diff(blocks[states], prepend=-1) != 0
    cuts = ~begins & (np.diff(keys[states], prepend=0) > _ROUNDING * keys[states])
    names = np.where(begins, blocks[states], count + np.cumsum(cuts) - 1)
    split = blocks.copy()
    split[states] = names[begins | cuts][np.cumsum(begins | cuts) - 1]
    return split


def _split_by_distance(inflows: sp.csr_array, blocks: np.ndarray, eps: float) -> np.ndarray:
    order = np.argsort(blocks, kind="stable")
    starts = np.flatnonzero(np.diff(blocks[order], prepend=-1))
    distances = abs(inflows - inflows[order[starts]][blocks]).sum(axis=1)
    # A block within eps / 2 of its first state has no pair further apart than eps.
    wide = np.flatnonzero(np.maximum.reduceat(distances[order], starts) > eps / 2)
    stops = np.append(starts[1:], blocks.size)
    split, count = blocks.copy(), starts.size
    for block in wide:
        states = order[starts[block] : stops[block]]
        rows = inflows[states]
        clusters = _linkage(rows, eps) if states.size <= _LINKAGE_SIZE else _greedy(rows, eps)
        split[states] = np.where(clusters == 0, block, count + clusters - 1)
        count += clusters.max()
    return split


def _linkage(rows: sp.csr_array, eps: float) -> np.ndarray:
    from scipy.cluster.hierarchy import fcluster, linkage
    from scipy.spatial.distance import pdist

    distances = pdist(rows[:, np.unique(rows.indices)].toarray(), "cityblock")
    return fcluster(linkage(distances, "complete"), eps, "distance") - 1


def _greedy(rows: sp.csr_array, eps: float) -> np.ndarray:
    """Let the first state without a cluster take all others within eps / 2 of it."""
    columns, totals = rows.tocsc(), rows.sum(axis=1)
    clusters, count = np.full(rows.shape[0], -1), 0
    for leader in range(rows.shape[0]):
        if clusters[leader] >= 0:
            continue
        distances = totals + totals[leader]
        for entry in range(rows.indptr[leader], rows.indptr[leader + 1]):
            column = rows.indices[entry]
            shared = slice(columns.indptr[column], columns.indptr[column + 1])
            distances[columns.indices[shared]] -= 2 * np.minimum(
                columns.data[shared], rows.data[entry]
            )
        distances[leader] = 0
        clusters[(clusters < 0) & (distances <= eps / 2)] = count
        count += 1
    return clusters
