"""Diagonal scalings of a system's states. They are powers of two, so they round nothing."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from kryduce.dense.equations import balance

_DENSE_SIZE, _SWEEPS = 300, 200
# A scaling is used only if it shrinks what it aims at by this much.
_GAIN, _LARGE_GAIN, _LOPSIDED = 4.0, 1e3, 1e15


def scaled(matrix: Any, left: np.ndarray, right: np.ndarray) -> Any:
    """Return ``diag(left) matrix diag(right)``."""
    if sp.issparse(matrix):
        return sp.csr_array(sp.diags_array(left) @ matrix @ sp.diags_array(right))
    return left[:, None] * matrix * right


def mass_scaling(mass: Any) -> np.ndarray:
    """Return the factors for both the rows and the columns that bring E's diagonal to one size."""
    diagonal = np.abs(mass.diagonal())
    if not diagonal.all() or diagonal.max() <= _LARGE_GAIN * diagonal.min():
        return np.ones(diagonal.size)
    return _powers_of_two(diagonal**-0.5)


def similarity_scaling(matrix: Any) -> np.ndarray:
    """Return d such that each row of ``D^-1 A D`` is about as large as its column.

    This is Osborne's balancing, doi:10.1145/321043.321048. The diagonal counts too, so that
    couplings which are small anyway are left alone.
    """
    magnitudes = _with_integrators(abs(matrix))
    if sp.issparse(matrix) and matrix.shape[0] > _DENSE_SIZE:
        scaling = _sparse_balance(magnitudes)
    else:
        scaling = balance(magnitudes.toarray() if sp.issparse(matrix) else magnitudes)[1]
    if scaling.min() < scaling.max():
        before, after = (abs(m).sum() for m in (matrix, scaled(matrix, 1 / scaling, scaling)))
        if _GAIN * after <= before:
            return scaling
    return np.ones(scaling.size)


def port_scaling(pattern: Any, inputs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """Return d that makes B as large as C on each uncoupled subsystem. It leaves A as it is."""
    count, labels = connected_components(sp.csr_array(pattern != 0), directed=False)
    b, c = np.zeros((2, count))
    for sizes, ports in ((b, inputs), (c, outputs)):
        np.maximum.at(sizes, labels, np.abs(ports).max(axis=0))
    level = (np.sqrt(b) * np.sqrt(c)).max()
    if not 0 < _LARGE_GAIN * level**2 <= b.max() * c.max():
        return np.ones(labels.size)
    one_sided = np.where(b > 0, b / level, np.where(c > 0, level / c, 1))
    return _powers_of_two(np.where((b > 0) & (c > 0), np.sqrt(b) / np.sqrt(c), one_sided))[labels]


def level_ports(inputs: np.ndarray, outputs: np.ndarray) -> float:
    """Return one d for all states that makes B as large as C, if they differ enormously."""
    b, c = (np.sqrt(np.abs(ports).max()) for ports in (inputs, outputs))
    is_lopsided = 0 < _LOPSIDED * min(b, c) < max(b, c)
    return float(_powers_of_two(b / c)) if is_lopsided else 1.0


def _with_integrators(magnitudes: Any) -> Any:
    """Give a rate to each state with an empty row or column, which balancing would pass over."""
    is_empty = (magnitudes.sum(axis=0) == 0) | (magnitudes.sum(axis=1) == 0)
    if not is_empty.any():
        return magnitudes
    rate = (magnitudes * magnitudes.T).max() ** 0.5  # no scaling changes this
    return magnitudes + sp.diags_array(rate * is_empty)


def _sparse_balance(magnitudes: sp.csr_array) -> np.ndarray:
    """Move all the states at once, each half as far as it would go alone."""
    scaling = np.ones(magnitudes.shape[0])
    for sweep in range(_SWEEPS):
        rows, columns = magnitudes @ scaling / scaling, (1 / scaling) @ magnitudes * scaling
        ratios = np.where((rows > 0) & (columns > 0), rows / columns, 1)
        if max(ratios.max(), 1 / ratios.min()) <= (1.05 if sweep else _GAIN):
            break
        scaling *= ratios**0.25
    return _powers_of_two(scaling)


def _powers_of_two(values: np.ndarray) -> np.ndarray:
    return 2.0 ** np.round(np.log2(values))
