"""Conjugate gradients, for operators and for matrices too large to factorise."""

from collections.abc import Callable

from kryduce.backends.base import Backend
from kryduce.backends.direct import Factor, SingularError
from kryduce.results import Array

# The recurrences that use these solves assume that they are exact.
_RESIDUAL = 1e-14


def conjugate_gradients(
    backend: Backend, multiply: Callable[[Array], Array], scaling: Array | float
) -> Factor:
    """Return a solver for a definite matrix of either sign. `scaling` is Jacobi's, or 1."""
    xp = backend.xp

    def inner(first: Array, second: Array) -> Array:
        return xp.real(backend.reduce_sum(xp.vecdot(first, second)))

    def solve_one(right: Array) -> Array:
        solution, residual = xp.zeros_like(right), right
        direction = scaling * residual
        size = inner(residual, direction)
        goal, sign = _RESIDUAL**2 * backend.scalar(size), None
        if goal == 0:
            return solution
        for _ in range(20 * right.shape[0] + 100):
            image = multiply(direction)
            curvature = inner(direction, image)
            sign = xp.sign(curvature) if sign is None else sign
            solution, residual = (
                solution + size / curvature * direction,
                residual - size / curvature * image,
            )
            scaled = scaling * residual
            size, before = inner(residual, scaled), size
            # One read serves both tests: it is negative once the curvature has changed sign.
            left = backend.scalar(size * sign * xp.sign(curvature))
            if not left >= 0:
                raise SingularError("it is not definite, as conjugate gradients need")
            if left <= goal:
                return solution
            direction = scaled + size / before * direction
        raise SingularError("conjugate gradients do not converge")

    def solve(rows: Array, adjoint: bool = False) -> Array:
        return xp.stack([solve_one(rows[row, :]) for row in range(rows.shape[0])])

    return Factor(solve)
