"""Hutchinson's trace estimator, with deflation and a confidence interval."""

import math

import numpy as np
from scipy.special import stdtrit

from kryduce.dense.functions import ROUNDING
from kryduce.errors import InputError
from kryduce.linalg.pencil import PoleError
from kryduce.matfun.approximation import Approximation, Problem
from kryduce.progress import Progress

_FIRST_PROBES, _MOST_PROBES, _GROUP = 12, 4000, 16
# Deflation is tried when plain sampling would need this many probes; it takes at most this rank.
_DEFLATE_ABOVE, _LARGEST_RANK = 100, 32
# The share of the tolerance that goes to quadrature.
_QUADRATURE = 0.15


class Sampler:
    """Estimates the trace of a problem's function.

    Probes are drawn on the host, so that a seed gives the same ones on every back end.
    """

    def __init__(
        self,
        problem: Problem,
        confidence: float,
        generator: np.random.Generator,
        progress: Progress,
    ) -> None:
        self._problem, self._generator, self._progress = problem, generator, progress
        self._confidence, self._size = confidence, problem.pencil.size
        self._solves = self._inverse_is_at_hand()
        self._scale: float | None = None

    def estimate(self) -> tuple[float, float]:
        """Return the trace and the half-width of its interval."""
        if self._size <= 4 * _FIRST_PROBES:
            return self._by_diagonal()
        basis, known = np.zeros((0, self._size)), np.zeros(2)
        samples = self._forms(self._draw(_FIRST_PROBES))
        value, error, needed = self._interval(samples, known)
        if error > self._problem.tol * abs(value):
            self._scale = abs(value)
        if needed > _DEFLATE_ABOVE:
            # The few eigenvalues that cause the variance are summed exactly, and probed no more.
            rank = min(_LARGEST_RANK, needed // 8, self._size // 4)
            basis = np.linalg.qr(self._images(self._draw(rank)).T)[0].T
            known, samples = self._forms(basis).sum(axis=0), samples[:0]
            needed, error = 2 * _FIRST_PROBES, math.inf
        while error > self._problem.tol * abs(value) and len(samples) < _MOST_PROBES:
            if self._size < needed and self._size <= _MOST_PROBES:
                return self._by_diagonal()
            # Whole stages of planned length; stopping at the first lucky moment would bias it.
            count = min(max(needed - len(samples), len(samples) // 4), _MOST_PROBES - len(samples))
            for done in range(0, count, _GROUP):
                probes = self._draw(min(_GROUP, count - done))
                samples = np.concatenate([samples, self._forms(probes - probes @ basis.T @ basis)])
            value, error, needed = self._interval(samples, known)
            hopeless = needed > 100 * _MOST_PROBES and self._size > _MOST_PROBES
            if hopeless and len(samples) > 200:
                break
        return value, error

    def _interval(self, samples: np.ndarray, known: np.ndarray) -> tuple[float, float, int]:
        """Return the estimate, its half-width, and the probes that the tolerance calls for."""
        value, quadrature = known + samples.mean(axis=0)
        spread = float(
            stdtrit(len(samples) - 1, (1 + self._confidence) / 2) * samples[:, 0].std(ddof=1)
        )
        allowed = self._problem.tol * abs(value)
        room = max(allowed - quadrature, allowed / 4, 1e-6 * spread, 1e-300)
        return (
            float(value),
            spread / len(samples) ** 0.5 + float(quadrature),
            math.ceil(1.1 * (spread / room) ** 2),
        )

    def _by_diagonal(self) -> tuple[float, float]:
        self._scale = None
        units = (np.eye(1, self._size, row) for row in range(self._size))
        value, error = np.sum([self._forms(unit, tol=1e-3)[0] for unit in units], axis=0)
        return float(value), float(error)

    def _draw(self, count: int) -> np.ndarray:
        return 2.0 * self._generator.integers(2, size=(count, self._size), dtype=np.int8) - 1

    def _forms(self, probes: np.ndarray, tol: float = 1.0) -> np.ndarray:
        """Return ``z^T f(A) z`` and its quadrature error for each probe z."""
        self._progress.advance(len(probes))
        if self._solves:
            backend, rows = self._problem.backend, self._problem.upload(probes)
            values = backend.to_host(backend.total(rows * self._problem.pencil.solve(0.0, rows)))
            return np.column_stack(
                [values, ROUNDING * self._problem.pencil.condition * np.abs(values)]
            )
        return np.array(
            [self._form(probe, tol * _QUADRATURE * self._problem.tol) for probe in probes]
        )

    def _form(self, probe: np.ndarray, tol: float) -> tuple[float, float]:
        found = Approximation(self._problem, probe[None, :], quadratic=True)
        weight = float(found.scales[0]) ** 2
        # Where terms cancel, each must be accurate on the scale of their mean.
        limit = math.inf if self._scale is None else self._scale / weight
        found.settle(lambda: tol * min(found.size, limit))
        if found.watched.dtype != self._problem.backend.xp.float64:
            raise InputError("f must return real values for a trace")
        return weight * self._problem.backend.scalar(found.watched[0, 0]), weight * found.error

    def _images(self, probes: np.ndarray) -> np.ndarray:
        """Return f(A) times each probe, roughly: any subspace leaves the estimate unbiased."""
        backend = self._problem.backend
        if self._solves:
            return backend.to_host(self._problem.pencil.solve(0.0, self._problem.upload(probes)))
        images = []
        for probe in probes:
            found = Approximation(self._problem, probe[None, :], quadratic=False)
            found.settle_relative(1e-2)
            images.append(backend.to_host(found.vectors())[0])
        return np.array(images)

    def _inverse_is_at_hand(self) -> bool:
        """For the inverse, a pole at zero is exact in one step: a plain solve."""
        problem = self._problem
        if problem.function.name != "inv" or not problem.choice.would_factorize:
            return False
        try:
            problem.pencil.factor(0.0)
        except PoleError:
            raise problem.function.undefined(0) from None
        return True
