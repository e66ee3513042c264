"""Compiled solves with I - T, for a strictly triangular T that is stored by rows."""

import numpy as np

from kryduce.backends.cpu.kernel.compile import compiled


@compiled("void(u4[::1], u4[::1], f8[::1], f8[::1], b1)")
def gather(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, vector: np.ndarray, lower: bool
) -> None:
    """Overwrite `vector` by the x with ``x = vector + T x``."""
    size = vector.size
    for step in range(size):
        row = np.uint32(step if lower else size - 1 - step)
        total = vector[row]
        for entry in range(indptr[row], indptr[row + 1]):
            total += data[entry] * vector[indices[entry]]
        vector[row] = total


@compiled("void(u4[::1], u4[::1], f8[::1], f8[::1], b1)")
def scatter(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, vector: np.ndarray, lower: bool
) -> None:
    """Overwrite `vector` by the x with ``x = vector + x T``."""
    size = vector.size
    for step in range(size):
        row = np.uint32(size - 1 - step if lower else step)
        value = vector[row]
        for entry in range(indptr[row], indptr[row + 1]):
            vector[indices[entry]] += data[entry] * value
