"""The frequencies at which reduced models are compared, and the choice of shifts among them."""

import math
from collections.abc import Callable

import numpy as np

from kryduce.backends.basis import Basis
from kryduce.control.reduction.projection_bases import ProjectionBases
from kryduce.control.system import System
from kryduce.dense.systems import SmallSystem, magnitudes
from kryduce.krylov.arnoldi import Arnoldi
from kryduce.krylov.poles import log_distance
from kryduce.linalg.pencil import PoleError
from kryduce.results import Array

_POINTS, _SURVEY_STEPS = 500, 8


class FrequencyGrid:
    """Estimates the extent of a system's spectrum, and lays candidates on the imaginary axis.

    Attributes
    ----------
    smallest, largest : float
        The estimated extreme magnitudes of the eigenvalues.
    origin : float
        Zero, or a shift near it if A is singular. Its factorisation is left for the caller.
    """

    def __init__(self, system: System) -> None:
        self._system, pencil = system, system.pencil
        self.largest = self._radius(lambda x: pencil.solve(math.inf, pencil.A(x))) or 1.0
        pencil.release(math.inf)
        self.origin = 0.0
        try:
            pencil.factor(0.0)
        except PoleError:
            self.origin = 1e-7 * self.largest
        inverse = self._radius(lambda x: pencil.solve(self.origin, pencil.mass(x)))
        self.smallest = min(1 / inverse, self.largest)

    def points(self, *models: SmallSystem, both_signs: bool = False) -> np.ndarray:
        """Return a logarithmic grid with the frequencies of the models' poles, rising."""
        low, high = self.smallest / 10, 10 * self.largest
        peaks = np.abs(np.concatenate([[], *(model.poles.imag for model in models)]))
        grid = np.concatenate(
            [np.geomspace(low, high, _POINTS), peaks[(peaks > low) & (peaks < high)]]
        )
        grid = np.sort(grid)
        grid = grid[np.diff(grid, prepend=0) > 1e-9 * grid]
        mirrored = both_signs or self._system.is_complex
        return 1j * (np.concatenate([-grid[::-1], grid]) if mirrored else grid)

    def _radius(self, apply: Callable[[Array], Array]) -> float:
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
        return float(np.abs(np.linalg.eigvals(backend.to_host(arnoldi.hessenberg()))).max())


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
