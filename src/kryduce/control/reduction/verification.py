"""Checking a reduced model against the full system, where it was not made to match."""

from functools import cached_property

import numpy as np

from kryduce.control.reduction.frequency_grid import FrequencyGrid
from kryduce.control.system import System, off_spectrum
from kryduce.dense.systems import SmallSystem, magnitudes

# Up to this size, one Schur form gives the response on the whole grid and at every resonance.
_WHOLE_GRID = 200


class Verification:
    """Measures the true error at a low frequency, between the shifts, and at suspect points."""

    def __init__(self, system: System, grid: FrequencyGrid) -> None:
        self._system, self._grid = system, grid
        self._known: dict[complex, tuple[complex, np.ndarray]] = {}

    @cached_property
    def whole(self) -> SmallSystem:
        """The full system as dense matrices."""
        return self._system.dense()[0]

    def worst(
        self,
        model: SmallSystem,
        shifts: list[complex],
        suspects: list[complex],
        constant: complex = 0,
    ) -> tuple[float, complex]:
        """Return the largest absolute error found in a model plus a constant, and where."""
        if self._system.size <= _WHOLE_GRID:
            points = self._grid.points(self.whole, model, both_signs=model.A.dtype.kind == "c")
            points = points[np.abs(points) >= self._lowest]
            truth = self.whole.response(points)
        else:
            for point in [*self._between(model, shifts), *suspects]:
                if abs(point) >= self._lowest:
                    self._sample(point)
            points, truth = (np.array(each) for each in zip(*self._known.values(), strict=True))
        errors = magnitudes(truth - model.response(points) - constant)
        return float(errors.max()), complex(points[np.argmax(errors)])

    @property
    def _lowest(self) -> float:
        """Nearer to a pole at zero, the full system's own response is lost to rounding."""
        return self._grid.smallest / 4 if self._grid.integrators else 0.0

    def _between(self, model: SmallSystem, shifts: list[complex]) -> list[complex]:
        """Return a point below the slowest mode, and the one furthest from all that was sampled."""
        grid, points = self._grid, self._grid.points(model)
        low = complex(points[np.argmin(np.abs(points - 1j * grid.smallest / 2))])
        used = np.abs([low, *shifts, *self._known]).clip(grid.smallest / 10, 10 * grid.largest)
        points = points[(abs(points) >= grid.smallest / 2) & (abs(points) <= 2 * grid.largest)]
        distances = np.abs(np.log(np.abs(points)[:, None] / used)).min(axis=1)
        return [low, complex(points[np.argmax(distances)])]

    def _sample(self, point: complex) -> None:
        if point not in self._known:
            moved = off_spectrum(self._system.pencil, point)
            self._known[point] = moved, self._system.response(np.array([moved]))[0]
