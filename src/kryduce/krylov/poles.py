"""Rules that choose the next pole of a rational Krylov space."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from kryduce.backends.transfer import host_array
from kryduce.errors import InputError
from kryduce.linalg.pencil import Pencil, PoleError

RitzValues = Callable[[], np.ndarray]

# One pole serves the eigenvalues within this factor of it, either way.
_REACH = 150.0
_REVIEW_STEPS = 6
_EDGE_POINTS = 24
_SMALLEST = 1e-15


class Spectrum(NamedTuple):
    """What a few steps show of the eigenvalues.

    Attributes
    ----------
    low, high : float
        The extreme real parts of the Ritz values. The true ones lie further out.
    smallest, largest : float
        Their extreme magnitudes, leaving out those that are zero up to rounding.
    """

    low: float
    high: float
    smallest: float
    largest: float

    @classmethod
    def of(cls, ritz: np.ndarray) -> "Spectrum":
        """Summarise Ritz values."""
        largest = float(np.abs(ritz).max()) or 1.0
        smallest = float(np.abs(ritz[np.abs(ritz) > _SMALLEST * largest]).min(initial=largest))
        return cls(float(ritz.real.min()), float(ritz.real.max()), smallest, largest)

    @property
    def side(self) -> int:
        """1 or -1 if the eigenvalues seem to lie in the right or the left half-plane, else 0."""
        slack = 1e-13 * self.largest
        return int(self.low >= -slack) - int(self.high <= slack)


class PoleRule(Protocol):
    """Chooses poles.

    Attributes
    ----------
    cycle : int
        The steps over which progress must be judged; within a cycle there are plateaus.
    reuses : bool
        Whether a pole may come again, so that its factorisation is worth keeping.
    """

    reuses: bool

    @property
    def cycle(self) -> int: ...

    def choose(self, used: Sequence[complex], ritz: RitzValues) -> complex:
        """Return the pole to follow those `used`."""


def parse_poles(poles: Any, name: str = "poles") -> list[complex]:
    """Check a user's poles. Every infinity becomes ``math.inf``, and real poles become floats."""
    values = host_array(name, poles)
    if values.ndim > 1 or not values.size or np.isnan(values).any():
        raise InputError(f"{name} must be a flat sequence of one or more numbers, none of them NaN")
    return [
        math.inf if np.isinf(value) else complex(value) if value.imag else float(value.real)
        for value in values.ravel()
    ]


class Cycle:
    """Goes round a fixed list."""

    reuses = True

    def __init__(self, poles: Sequence[complex]) -> None:
        self._poles = poles
        self.cycle = len(poles)

    def choose(self, used: Sequence[complex], ritz: RitzValues) -> complex:
        return self._poles[len(used) % self.cycle]


class Pool:
    """Goes round a few poles that cover the mirrored spectrum, since factorisations are the cost.

    The small end of the spectrum shows only as the space grows; the pool then gains a pole.
    """

    reuses = True

    def __init__(self, ritz: np.ndarray, side: int) -> None:
        self._side, self._largest = side, Spectrum.of(ritz).largest
        # Polynomial steps see little of the small end of a wide spectrum.
        smallest = _small_end(ritz, self._largest)
        smallest /= 30 if self._largest > 50 * smallest else 1
        self._magnitudes = self._cover(smallest, self._largest)

    @property
    def cycle(self) -> int:
        return len(self._magnitudes)

    def choose(self, used: Sequence[complex], ritz: RitzValues) -> complex:
        if used and len(used) % _REVIEW_STEPS == 0 and len(used) <= 20 * _REVIEW_STEPS:
            smallest = _small_end(ritz(), self._largest)
            if self._magnitudes[0] > 1.5 * _REACH * smallest:
                self._magnitudes[:0] = self._cover(smallest / 3, self._magnitudes[0] / 10)
        return -self._side * self._magnitudes[len(used) % self.cycle]

    @staticmethod
    def _cover(smallest: float, largest: float) -> list[float]:
        count = max(math.ceil(math.log(largest / smallest) / math.log(_REACH**2)), 1)
        return [smallest * (largest / smallest) ** ((i + 0.5) / count) for i in range(count)]


def _small_end(ritz: np.ndarray, largest: float) -> float:
    """Return where the spectrum begins, leaving out zero and a lone outlier.

    The space finds those by itself, and a pole beside them would ruin the short recurrence.
    """
    moduli = np.sort(np.append(np.abs(ritz), [largest, largest]))
    first, second = moduli[moduli > _SMALLEST * 1e3 * largest][:2]
    return float(max(first, second / 30))


def pole_for_exponential(pencil: Pencil, spectrum: Spectrum) -> float:
    """Return a pole a little to the right of the spectrum, where the exponential is largest."""
    pole = max(spectrum.high, 0) + 10
    while pencil.is_hermitian and pole < 1e4:
        try:
            if pencil.factor(pole).sign != 0:
                break
        except PoleError:
            pass
        pencil.release(pole)
        pole *= 2
    return pole


class Adaptive:
    """Druskin and Simoncini's rule: a new pole each step, where the space is worst.

    That is where ``|prod(x - pole) / prod(x - ritz)|`` is largest, on the boundary of the convex
    hull of the mirrored Ritz values and the ends of the spectrum.
    """

    cycle, reuses = 2, False

    def __init__(self, spectrum: Spectrum, side: int, pairs: bool) -> None:
        self._ends, self._side, self._pairs = [spectrum.smallest, spectrum.largest], side, pairs

    def choose(self, used: Sequence[complex], ritz: RitzValues) -> complex:
        if len(used) < 2:
            return -self._side * self._ends[len(used)]
        values = -self._side * ritz()  # now the spectrum is on the left, and the poles on the right
        values = values[np.isfinite(values)]
        values = -np.maximum(np.abs(values.real), _SMALLEST * self._ends[1]) + 1j * values.imag
        poles = -self._side * np.array([pole for pole in used if pole != math.inf], dtype=complex)
        if self._pairs:
            poles = np.concatenate([poles, poles[poles.imag != 0].conj()])
        points = _boundary(np.concatenate([-values.conj(), self._ends]))
        # Each pole stands for a whole block of Ritz values.
        weight = max(values.size // max(poles.size, 1), 1)
        best = points[
            np.argmax(weight * log_distance(points, poles) - log_distance(points, values))
        ]
        pole = -self._side * complex(best)
        return pole if abs(pole.imag) > 1e-3 * abs(pole) else pole.real


def log_distance(points: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """Return ``log |prod(point - root)|`` for each point."""
    return np.log(np.abs(points[:, None] - roots) + 1e-300).sum(axis=1)


def _boundary(points: np.ndarray) -> np.ndarray:
    """Sample the boundary of the convex hull, densely near the origin as well."""
    if np.abs(points.imag).max() <= 1e-8 * np.abs(points).max():
        return np.geomspace(points.real.min(), points.real.max(), 2000).astype(complex)
    corners: list[complex] = []
    for sweep in (np.sort_complex(points), np.sort_complex(points)[::-1]):
        chain: list[complex] = []
        for point in sweep.tolist():
            while (
                len(chain) > 1
                and ((chain[-1] - chain[-2]).conjugate() * (point - chain[-2])).imag <= 0
            ):
                chain.pop()
            chain.append(point)
        corners += chain[:-1]
    edges = []
    for first, second in zip(corners, [*corners[1:], corners[0]], strict=True):
        near, far = sorted((first, second), key=abs)
        shares = np.geomspace(min(abs(near) / abs(far), 0.5) / 10, 1, 2 * _EDGE_POINTS)
        edges.append(near + (far - near) * np.append(shares, np.linspace(0, 1, _EDGE_POINTS)))
    return np.concatenate(edges)
