"""Quick edits of CSR matrices, which keep the order of their entries."""

import numpy as np
import scipy.sparse as sp


def select(matrix: sp.csr_array, entries: np.ndarray) -> sp.csr_array:
    """Return a new matrix that holds a mask of the stored entries."""
    chosen = np.flatnonzero(entries)
    if 8 * chosen.size < entries.size:
        indptr = np.searchsorted(chosen, matrix.indptr).astype(matrix.indptr.dtype)
    else:
        counts = np.zeros(entries.size + 1, dtype=matrix.indptr.dtype)
        np.cumsum(entries, out=counts[1:])
        indptr = counts[matrix.indptr]
    return sp.csr_array((matrix.data[chosen], matrix.indices[chosen], indptr), matrix.shape)


def with_data(matrix: sp.csr_array, data: np.ndarray) -> sp.csr_array:
    """Return a matrix that shares another's pattern."""
    return sp.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def inverse(order: np.ndarray) -> np.ndarray:
    """Return the position of each number in a permutation."""
    position = np.empty(order.size, dtype=np.int32 if order.size < 2**31 else np.int64)
    position[order] = np.arange(order.size, dtype=position.dtype)
    return position


def reordered(matrix: sp.csr_array, order: np.ndarray, position: np.ndarray) -> sp.csr_array:
    """Return a square matrix with its states in another order, given with its inverse."""
    rows = matrix[order]
    return sp.csr_array((rows.data, position[rows.indices], rows.indptr), rows.shape)
