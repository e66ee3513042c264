"""The residual ``A Q - Q J = W G + F`` of a decomposition: its low-rank part, and its rounding."""

from typing import NamedTuple

import numpy as np

from kryduce.krylov.blocks import gram, orthonormalize
from kryduce.krylov.rational_arnoldi import RationalArnoldi
from kryduce.krylov.rational_lanczos import RationalLanczos
from kryduce.linalg.operator import Operator
from kryduce.results import Array

_SKETCH_ROWS = 4
# Four Gaussian probes see less than this share of a vector's norm once in 120 times.
_SKETCH_MARGIN = 4.0


class Residual(NamedTuple):
    """G, and a small matrix that shrinks or stretches each vector as F does."""

    factor: Array
    defect: Array


def sketch_probes(operator: Operator) -> Array:
    """Return random rows Z followed by ``Z A``: the probes that `sketched_residual` needs."""
    random = np.random.default_rng(1).standard_normal((_SKETCH_ROWS, operator.size))
    rows = operator.backend.to_device(random)
    return operator.backend.xp.concat([rows, operator(rows)])


def sketched_residual(space: RationalLanczos) -> Residual:
    """Measure F without the basis, from ``Z (A Q - Q J)``. The last probes must be the sketch's.

    With finite poles, the short recurrence for J can lose far more than a rounding unit of A.
    """
    backend, xp = space.backend, space.backend.xp
    gathered, factor = space.projections[:, -2 * _SKETCH_ROWS :].T, space.residual_factor()
    sketch = gathered[_SKETCH_ROWS:, :] - gathered[:_SKETCH_ROWS, :] @ space.J
    if factor.shape[0]:
        length = backend.scalar(xp.max(xp.abs(factor))) + 1e-300
        directions = orthonormalize(backend, factor / length).rows
        along = sketch @ directions.T
        sketch = sketch - along @ directions
        # This is Z W G, and Z W is of order 1 unless rounding has made W longer than it seems.
        squares = xp.sum((along / length) ** 2) / (xp.sum((factor / length) ** 2) + 1e-300)
        factor = factor * max((backend.scalar(squares) / _SKETCH_ROWS) ** 0.5 / 2, 1.0)
    return Residual(factor, sketch * (_SKETCH_MARGIN / _SKETCH_ROWS**0.5))


def explicit_residual(space: RationalArnoldi, known: Array) -> tuple[Residual, Array]:
    """Form the residual from the basis. `known` holds A times its first rows; all are returned."""
    backend, xp, rows = space.backend, space.backend.xp, space.rows
    images = xp.concat([known, space.pencil.A(rows[known.shape[0] :, :])])
    residual = images - space.J.T @ rows
    unit = xp.max(xp.abs(residual)) + 1e-300
    residual = residual / unit
    random = np.random.default_rng(1).standard_normal((space.start_factor.shape[0], rows.shape[0]))
    directions = orthonormalize(backend, backend.to_device(random, rows.dtype) @ residual).rows
    if space.invariant:
        directions = directions[:0, :]
    factor = gram(backend, directions, residual)
    residual = residual - factor.T @ directions
    squares, vectors = xp.linalg.eigh(gram(backend, residual, residual))
    defect = xp.conj(vectors * xp.sqrt(xp.abs(squares))).T
    return Residual(unit * factor, unit * defect), images
