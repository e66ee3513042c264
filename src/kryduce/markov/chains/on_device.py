"""Checking input on the device that holds it.

Only sound input is accepted here. Anything else gets None, and goes to the checks on the host,
which find the row or the entry at fault.
"""

import math
from dataclasses import replace
from typing import Any

from kryduce.backends import Backend
from kryduce.backends.cuda.matrix import DeviceMatrix
from kryduce.markov.chains.validation import NEGATIVE_ZERO, ROW_SLACK, warn_of_deadlocks
from kryduce.results import Array


def checked_matrix(
    backend: Backend, value: Any, kind: str | None, leaky: bool
) -> tuple[DeviceMatrix, str, float] | None:
    """Return a chain's repaired matrix, its kind, and its largest exit rate."""
    shape: Any = getattr(value, "shape", ())
    is_square = len(shape) == 2 and shape[0] == shape[1] > 0
    if not is_square or (matrix := backend.resident_matrix(value)) is None:
        return None
    with backend.scope():
        sums = matrix.row_sums()
        extremes = matrix.values.min(), matrix.diagonal.min(), matrix.diagonal.max(), sums.max()
        numbers = least, lowest, highest, _ = backend.scalars(extremes)
        if least < 0 or not all(map(math.isfinite, numbers)):
            return None
        if (kind or ("dtmc" if lowest > NEGATIVE_ZERO else "ctmc")) == "dtmc":
            is_plain = lowest > NEGATIVE_ZERO and max(numbers) > 0
            repaired = _as_stochastic(matrix, sums, leaky) if is_plain else None
            return (repaired, "dtmc", 0.0) if repaired else None
        if highest > 0:  # self-loops are kept on the host
            return None
        if lowest < 0:
            excess = sums + matrix.diagonal
            if ((excess if leaky else abs(excess)) > ROW_SLACK * sums).any():
                return None
            sums = backend.xp.maximum(sums, -matrix.diagonal) if leaky else sums
        return replace(matrix, diagonal=-sums), "ctmc", backend.scalar(sums.max())


def _as_stochastic(matrix: DeviceMatrix, sums: Array, leaky: bool) -> DeviceMatrix | None:
    xp = matrix.backend.xp
    diagonal = xp.maximum(matrix.diagonal, 0.0)
    sums = sums + diagonal
    if not leaky and (empty := sums == 0).any():
        diagonal, sums = diagonal + empty, sums + empty
        if (abs(sums - 1) <= ROW_SLACK).all():
            warn_of_deadlocks(int(empty.sum()), int(xp.argmax(empty)))
    scale = xp.maximum(sums, 1.0) if leaky else sums
    if (abs(scale - 1) > ROW_SLACK).any():
        return None
    return replace(matrix, values=matrix.values / scale[matrix.rows], diagonal=diagonal / scale)


def uniformized(matrix: DeviceMatrix, rate: float) -> DeviceMatrix:
    """Return ``I + matrix / rate``."""
    with matrix.backend.scope():
        return replace(matrix, values=matrix.values / rate, diagonal=1 + matrix.diagonal / rate)


def state_vector(backend: Backend, value: Any, states: int) -> Array | None:
    """Return a private float64 vector with one finite entry per state."""
    xp = backend.xp
    if not backend.holds(value) or tuple(value.shape) != (states,):
        return None
    if xp.isdtype(value.dtype, "complex floating"):
        return None
    vector = xp.astype(value, xp.float64)
    return vector if xp.all(xp.isfinite(vector)) else None


def distribution(backend: Backend, value: Any, states: int) -> Array | None:
    """Return a vector of probabilities, rescaled to mass 1."""
    vector = state_vector(backend, value, states)
    if vector is None:
        return None
    mass = backend.total(vector)
    is_sound = (backend.xp.min(vector) >= 0) & (abs(mass - 1) <= ROW_SLACK)
    return vector / mass if is_sound else None
