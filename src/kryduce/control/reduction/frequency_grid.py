"""The frequencies at which reduced models are compared, and the choice of shifts among them."""

import math
from collections.abc import Callable

import numpy as np

from kryduce.backends.basis import Basis
from kryduce.control.projection_bases import ProjectionBases
from kryduce.control.reduction.integrators import Integrators, growth_of_solve, shift_beside_zero
from kryduce.control.system import System
from kryduce.dense.systems import ON_THE_AXIS, SmallSystem, magnitudes
from kryduce.krylov.arnoldi import Arnoldi
from kryduce.krylov.poles import log_distance
from kryduce.linalg.pencil import PoleError
from kryduce.results import Array

_POINTS, _SURVEY_STEPS = 500, 8
# No point comes nearer to a pole on the axis than this share of its frequency.
_CLEARANCE = 1e-3
# A few steps at a shift do not resolve eigenvalues below this share of it.
_RESOLUTION = 1e-3


class FrequencyGrid:
    """Estimates the extent of a system's spectrum, and lays candidates on the imaginary axis.

    Attributes
    ----------
    smallest, largest : float
        The estimated extreme magnitudes of the eigenvalues, those at zero aside.
    origin : float
        Zero, or a shift near it if A is singular. Its factorisation is left for the caller.
    integrators : Integrators or None
        The system's poles at zero.
    """

    def __init__(self, system: System) -> None:
        self._system, pencil = system, system.pencil
        self.largest = abs(self._dominant(lambda x: pencil.solve(math.inf, pencil.A(x))))
        pencil.release(math.inf)
        # The Ritz values of a nilpotent matrix are only rounding, and give no scale.
        entry = (pencil.A.largest_entry or 0) / ((pencil.E and pencil.E.largest_entry) or 1)
        scale, self.origin = max(self.largest, entry) or 1.0, 0.0
        self.integrators: Integrators | None = None
        try:
            inverse = abs(self._dominant(lambda x: pencil.solve(0.0, pencil.mass(x))))
            self.smallest = min(1 / inverse, self.largest)
            # Rounding splits a double eigenvalue at zero widely, but the inverse stays huge.
            growth = growth_of_solve(system, 0.0) if self.smallest < 1e-2 * scale else 0.0
            is_singular = growth * scale > 1e13 and growth > 1e3 * inverse
        except PoleError:
            is_singular = True
        if is_singular:
            pencil.release(0.0)
            self.largest = scale
            self._split_off_integrators()

    def margin(self, poles: np.ndarray) -> np.ndarray:
        """Return how far from the axis each pole must lie, for rounding not to be the cause."""
        sizes = np.abs(poles)
        return ON_THE_AXIS * sizes + np.minimum(1e-14 * self.largest, 1e-7 * sizes)

    def is_integrator(self, poles: np.ndarray) -> np.ndarray:
        """Mark a model's poles that stand for those of the system at zero."""
        return np.abs(poles) < (self.smallest / 100 if self.integrators else 0)

    def is_on_axis(self, poles: np.ndarray) -> np.ndarray:
        """Mark the poles that lie on the imaginary axis, up to rounding."""
        return (np.abs(poles.real) <= self.margin(poles)) | self.is_integrator(poles)

    def is_stable(self, poles: np.ndarray) -> np.ndarray:
        """Mark the poles that lie clearly left of the axis."""
        return (poles.real < 0) & ~self.is_on_axis(poles)

    def points(self, *models: SmallSystem, both_signs: bool = False) -> np.ndarray:
        """Return a rising logarithmic grid with the models' resonances, less the undamped ones."""
        low, high = self.smallest / 10, 10 * self.largest
        poles = np.concatenate([[], *(model.poles for model in models)])
        peaks = np.abs(poles.imag)
        grid = np.sort(
            np.concatenate(
                [np.geomspace(low, high, _POINTS), peaks[(peaks > low) & (peaks < high)]]
            )
        )
        grid = grid[np.diff(grid, prepend=0) > 1e-9 * grid]
        undamped = peaks[self.is_on_axis(poles)]
        grid = grid[(np.abs(grid[:, None] - undamped) > _CLEARANCE * undamped).all(axis=1)]
        mirrored = both_signs or self._system.is_complex
        return 1j * (np.concatenate([-grid[::-1], grid]) if mirrored else grid)

    def _split_off_integrators(self) -> None:
        system, pencil = self._system, self._system.pencil
        shift = shift_beside_zero(system, self.largest)
        found = Integrators(system, shift, self.largest)
        inverse = self._dominant(
            lambda x: found.deflate(pencil.solve(shift, pencil.mass(found.deflate(x))))
        )
        pencil.release(shift)
        self.integrators = found if found.count else None
        self.smallest = self.largest
        if found.count < system.size:
            # Beside chained integrators, the shift can be far larger than the slowest mode.
            slowest = (
                max(abs(shift + 1 / inverse), _RESOLUTION * shift)
                if found.count
                else 1 / abs(inverse)
            )
            self.smallest = min(slowest, self.largest)
        self.origin = self.smallest / 2 if found.count else shift

    def _dominant(self, apply: Callable[[Array], Array]) -> complex:
        """Estimate the eigenvalue of a map that is largest in magnitude."""
        backend, size, dtype = self._system.backend, self._system.size, self._system.dtype
        start = backend.to_device(np.random.default_rng(0).standard_normal(size) + 1, dtype)
        arnoldi = Arnoldi(
            lambda x: apply(x[None, :])[0, :],
            start,
            Basis(backend, size, dtype, _SURVEY_STEPS),
            size,
        )
        while arnoldi.size < _SURVEY_STEPS and not arnoldi.invariant:
            arnoldi.grow()
        return complex(max(np.linalg.eigvals(backend.to_host(arnoldi.hessenberg())), key=abs))


def log_indicator(
    bases: ProjectionBases, model: SmallSystem, points: np.ndarray, option: int
) -> np.ndarray:
    """Return the logarithm of Lin's Approximation 1 or 2, which lack their constant."""
    shifts = np.array([s for side in bases.shifts for s in side if s != math.inf], dtype=complex)
    sides = 1 + bool(bases.shifts[1])
    # With blocks, each shift stands for several poles.
    width = max(sides * model.order / max(sum(map(len, bases.shifts)), 1), 1)
    logarithm = log_distance(points, shifts) - sides * log_distance(points, model.poles) / width
    if option == 2:
        logarithm += np.log(np.linalg.norm(model.states(points), axis=(0, 2)) + 1e-300)
    return logarithm


def gap(first: SmallSystem, second: SmallSystem, points: np.ndarray) -> np.ndarray:
    """Return the norm of the difference of two transfer functions at each point."""
    return magnitudes(first.response(points) - second.response(points))


def highest(points: np.ndarray, scores: np.ndarray, count: int = 1) -> list[complex]:
    """Return the points of the highest local maxima."""
    scores = np.where(np.isfinite(scores), scores, -np.inf)
    padded = np.pad(scores, 1, constant_values=-np.inf)
    tops = np.flatnonzero((scores >= padded[:-2]) & (scores >= padded[2:]))
    best = tops[np.argsort(-scores[tops], kind="stable")[:count]]
    return [complex(point) for point in points[best]]
