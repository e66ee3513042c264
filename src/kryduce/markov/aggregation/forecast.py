"""A guess at the error bound after each Arnoldi step, which says when a check is worth its cost.

The bound sums the last coefficient over the horizon. Discounted by z at each stride, that sum is
the residual of the system ``x (z I - H) = e_1``, which a recurrence gives for one inner product a
step. Undoing the discount at the horizon overestimates the sum, as in Chernoff's bound, so the
least result over a few z is taken. Each check sets the scale. No answer's bound rests on this.
"""

import math

import numpy as np

from kryduce.markov.aggregation.subspace import Subspace

# The logarithms of the discounts over the whole horizon.
_DISCOUNTS = (1.0, 3.0, 9.0, 27.0)
# A check is due within this factor of the goal.
_NEAR = 1.3
# One is due sooner when the guess has fallen by a factor, since products may then drop more. These
# are for a basis that leaves states unused, one that does not, and products that drop nothing.
_FALLS, _DENSE = (100, 1e4, 1e8), 0.85
# In case the guess is stuck, one is also due at this size, and at twice the size of the last.
_FIRST_SIZE = 32


class Forecast:
    """Follows a subspace whose bound at `steps` is to reach `goal`.

    Attributes
    ----------
    error : float
        The guess. There is none if H is on a device, from which each row would have to be read.
    """

    def __init__(self, space: Subspace, steps: int, goal: float) -> None:
        self._space, self._steps, self._goal = space, max(steps, 1), goal
        self.exists = space.backend.xp is np
        self.error, self._scale, self._stride = math.inf, 1.0, 0
        self._due_error, self._due_size = max(1 / self._fall, _NEAR * goal), _FIRST_SIZE

    def update(self) -> bool:
        """Take in the rows of H that are new, and return whether the bound should be checked."""
        if not self.exists:
            return False
        arnoldi, size, stride = self._space.arnoldi, self._space.size, self._space.stride
        if stride != self._stride:
            self._stride, self._known = stride, 0
            self._shifts = [math.exp(c * min(stride / self._steps, 1)) for c in _DISCOUNTS]
            # Row j has the Arnoldi polynomial of degree j at each z, with the discount undone.
            self._last = [math.exp(-c) for c in _DISCOUNTS]
            self._values = np.tile(self._last, (2 * _FIRST_SIZE, 1))
        if size >= len(self._values):
            self._values = np.resize(self._values, (2 * size, len(_DISCOUNTS)))
        for row in range(self._known, size):
            entries, norm = arnoldi.hessenberg_row(row)
            sums, factor = (entries @ self._values[: row + 1]).tolist(), float(1 / norm)
            terms = zip(self._shifts, self._last, sums, strict=True)
            self._values[row + 1] = self._last = [(z * p - known) * factor for z, p, known in terms]
        self._known, largest = size, max(map(abs, self._last))
        self.error = self._scale / largest if 0 < largest < math.inf else 0.0
        return self.error <= self._due_error or size >= self._due_size

    def correct(self, bound: float) -> None:
        """Learn the present bound."""
        # Above 1 a model may be blowing up, and by how much says nothing of the next one.
        if 0 < min(bound, self.error) < 1:
            self._scale *= min(bound, 1) / self.error
            self.error = min(bound, 1)
        self._due_error = max(min(self.error, 1) / self._fall, min(_NEAR * self._goal, self.error))
        self._due_size = max(2 * self._space.size, _FIRST_SIZE)

    @property
    def _fall(self) -> float:
        space = self._space
        return _FALLS[space.arnoldi.basis.density > _DENSE if space.stepper.drops else 2]
