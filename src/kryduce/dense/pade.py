"""The exponential of a small matrix, on the device."""

import math

from kryduce.backends import Backend
from kryduce.dense.norms import norm1
from kryduce.results import Array

# Higham's limit on the 1-norm for which the diagonal approximant of degree 13 is exact to rounding.
_DEGREE, _LARGEST_NORM = 13, 5.37
_COEFFICIENTS = [math.comb(_DEGREE, k) / math.perm(2 * _DEGREE, k) for k in range(_DEGREE + 1)]


def expm(backend: Backend, matrix: Array, norm: float | None = None) -> Array:
    """Return exp(matrix) by diagonal Pade with scaling and squaring.

    A bound on the 1-norm, if given as `norm`, saves reading one back from the device.
    """
    norm = norm1(backend, matrix) if norm is None else norm
    squarings = math.ceil(math.log2(max(norm / _LARGEST_NORM, 1)))
    scaled = matrix * 2.0**-squarings
    identity = backend.eye(matrix.shape[0], matrix.dtype)
    second = scaled @ scaled
    fourth = second @ second
    sixth = fourth @ second

    def in_squares(c: list[float]) -> Array:
        high = c[4] * second + c[5] * fourth + c[6] * sixth
        return c[0] * identity + c[1] * second + c[2] * fourth + (c[3] * identity + high) @ sixth

    even, odd = in_squares(_COEFFICIENTS[::2]), scaled @ in_squares(_COEFFICIENTS[1::2])
    result = identity + 2 * backend.xp.linalg.solve(even - odd, odd)
    for _ in range(squarings):
        result = result @ result
    return result
