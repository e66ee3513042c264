"""Van der Vorst's BiCGSTAB (doi:10.1137/0913035) on any back end. It only proposes answers."""

import math
from collections.abc import Callable

from kryduce.backends import Backend
from kryduce.results import Array

# Past this growth of the residual, rounding has spoilt the recurrence.
_DIVERGED = 1e12


def bicgstab(
    backend: Backend,
    multiply: Callable[[Array], Array],
    right: Array,
    shadow: Array,
    reduction: float,
    *,
    max_steps: float,
    patience: float,
) -> Array:
    """Return the iterate with the least residual, which is sought in the maximum norm.

    It stops when that has shrunk by `reduction`, on a breakdown, after `max_steps` steps of two
    products each, or when it has not halved for `patience` steps and half of all so far.
    """

    def dot(one: Array, other: Array) -> float:
        return backend.scalar(backend.reduce_sum(one @ other))

    def largest(vector: Array) -> float:
        size = backend.scalar(backend.xp.max(backend.xp.abs(vector))) if vector.shape[0] else 0.0
        return backend.across(size if size >= 0 else math.inf, max)

    best = solution = backend.xp.zeros_like(right)
    residual = direction = right
    first = least = milestone = largest(right)
    rho, steps, last_gain = dot(shadow, right), 0, 0
    while least > reduction * first and steps < min(max_steps, 1.5 * last_gain + patience):
        steps += 1
        image = multiply(direction)
        if not (rho and (overlap := dot(shadow, image))):
            break
        alpha = rho / overlap
        halfway = residual - alpha * image
        smoothed = multiply(halfway)
        square = dot(smoothed, smoothed)
        omega = dot(smoothed, halfway) / square if square else 0.0
        solution = solution + alpha * direction
        solution += omega * halfway
        residual = halfway - omega * smoothed
        size = largest(residual)
        if size < least:
            best, least = solution, size
        if size < milestone / 2:
            milestone, last_gain = size, steps
        if not (omega and size < _DIVERGED * first):
            break
        rho, previous = dot(shadow, residual), rho
        direction = direction - omega * image
        direction *= rho / previous * alpha / omega
        direction += residual
    return best
