"""Van der Vorst's BiCGSTAB (doi:10.1137/0913035) on any back end. It only proposes answers."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from kryduce.backends import Backend
from kryduce.results import Array

# Past this growth of the residual, rounding has spoilt the recurrence.
_DIVERGED = 1e10
# Plain steps are damped, so that they converge on periodic chains too.
_DAMPING = 0.9


@dataclass
class Bicgstab:
    """Solves with a preconditioned chain, for a residual that is small in the maximum norm.

    Attributes
    ----------
    multiply : callable
        The product with the matrix.
    shadow : array
        The shadow residual. It is dense, since a sparse one soon makes the method break down.
    patience : int
        The steps for which a run waits for its residual to halve, besides half of all so far.
    exhausted : callable
        Says when to stop in any case.
    """

    backend: Backend
    multiply: Callable[[Array], Array]
    shadow: Array
    patience: int
    exhausted: Callable[[], bool]

    def solve(self, right: Array, reduction: float) -> Array:
        """Shrink the residual by `reduction`, or as far as it goes.

        Where mass drifts a long way, BiCGSTAB stalls, and plain steps do not. So they take turns.
        """
        least = self._largest(right)
        goal, solution, residual = reduction * least, self.backend.xp.zeros_like(right), right
        best, may_stall = solution, True
        while True:
            step, size = self._run(residual, goal)
            solution = solution + step
            if size < least:
                best = solution
            if size <= goal or self.exhausted() or not (may_stall or size < least / 2):
                return best
            least, may_stall = min(least, size), False
            residual = right - self.multiply(solution)
            for _ in range(2 * self.patience):
                solution = solution + _DAMPING * residual
                residual = residual - _DAMPING * self.multiply(residual)
                if self.exhausted():
                    break

    def _run(self, right: Array, goal: float) -> tuple[Array, float]:
        """Return one run's iterate of least residual, and the size of that."""
        best = solution = self.backend.xp.zeros_like(right)
        residual = direction = right
        first = least = milestone = self._largest(right)
        rho, steps, last_gain = self._dot(self.shadow, right), 0, 0
        while least > goal and steps < 1.5 * last_gain + self.patience and not self.exhausted():
            steps += 1
            image = self.multiply(direction)
            if not (rho and (overlap := self._dot(self.shadow, image))):
                break
            alpha = rho / overlap
            halfway = residual - alpha * image
            smoothed = self.multiply(halfway)
            square = self._dot(smoothed, smoothed)
            omega = self._dot(smoothed, halfway) / square if square else 0.0
            solution = solution + alpha * direction
            solution += omega * halfway
            residual = halfway - omega * smoothed
            size = self._largest(residual)
            if size < least:
                best, least = solution, size
            if size < milestone / 2:
                milestone, last_gain = size, steps
            if not (omega and size < _DIVERGED * first):
                break
            rho, previous = self._dot(self.shadow, residual), rho
            direction = direction - omega * image
            direction *= rho / previous * alpha / omega
            direction += residual
        return best, least

    def _dot(self, one: Array, other: Array) -> float:
        return self.backend.scalar(self.backend.reduce_sum(one @ other))

    def _largest(self, vector: Array) -> float:
        backend = self.backend
        size = backend.scalar(backend.xp.max(backend.xp.abs(vector))) if vector.shape[0] else 0.0
        return backend.across(size if size >= 0 else math.inf, max)
