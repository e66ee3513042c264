"""The left eigenvector of a small matrix for its eigenvalue nearest 1."""

from kryduce.backends import Backend
from kryduce.results import Array

# Shifts past 1, each with its iterations. A wide shift comes first: where 1 is a multiple
# eigenvalue, a narrow one lets rounding mix the eigenvectors.
_STAGES = ((1e-4, 8), (1e-8, 8), (1e-12, 8), (1e-12, 64), (1e-12, 512))
_SETTLED = 2e-15
_REAL = 1e-8


def fixed_point(backend: Backend, matrix: Array, start: Array) -> tuple[Array, bool]:
    """Find the eigenvector by inverse iteration from `start`.

    Returns
    -------
    vector : array
        Of unit length. For a multiple eigenvalue, it lies along the part of `start` in that space.
    real : bool
        False if the iteration did not settle, as when a complex pair is nearest.
    """
    xp = backend.xp
    size = matrix.shape[0]
    vector = start
    for shift, iterations in _STAGES:
        resolvent = xp.linalg.inv((1 + shift) * backend.eye(size) - matrix)
        for _ in range(iterations):
            vector = vector @ resolvent
            vector = vector / xp.sqrt(vector @ vector)
        image = vector @ matrix
        change = image - (image @ vector) * vector
        residual = backend.scalar(xp.sqrt(change @ change))
        if residual <= _SETTLED * size**0.5:
            break
    return vector, residual <= _REAL
