"""Norms and scales of arrays that one process holds whole."""

import numpy as np

from kryduce.backends import Backend
from kryduce.results import Array


def norms(array: np.ndarray, axis: int | tuple[int, ...] | None = None) -> np.ndarray:
    """Return 2-norms along an axis, safe from overflow and underflow."""
    magnitudes = np.abs(array)
    largest = magnitudes.max(axis=axis, keepdims=True, initial=1e-300)
    largest = np.where(np.isfinite(largest), largest, 1.0)
    return np.squeeze(largest, axis) * np.sqrt(((magnitudes / largest) ** 2).sum(axis=axis))


def frobenius(backend: Backend, matrix: Array) -> float:
    """Return the Frobenius norm of a device array, safe from overflow and underflow."""
    xp = backend.xp
    magnitudes = xp.abs(matrix)
    largest = xp.max(magnitudes) + 1e-300
    return backend.scalar(largest * xp.sqrt(xp.sum((magnitudes / largest) ** 2)))


def norm1(backend: Backend, matrix: Array) -> float:
    """Return the 1-norm of a small matrix on the host."""
    xp = backend.xp
    return backend.scalar(xp.max(xp.sum(xp.abs(matrix), axis=0)))


def binary_floor(sizes: np.ndarray) -> np.ndarray:
    """Round down to powers of two, which scale without rounding. Zero gives a half."""
    return np.ldexp(0.5, np.frexp(sizes)[1])
