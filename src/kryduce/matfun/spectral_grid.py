"""The points at which an error function is examined, and those where an eigenvalue may lie."""

import math

import numpy as np

from kryduce.dense.functions import ROUNDING
from kryduce.dense.remainder import RitzPairs
from kryduce.krylov.method_choice import MethodChoice
from kryduce.matfun.approximation import Run
from kryduce.matfun.problem import Problem

_EVEN, _GRADED = np.linspace(0, 1, 33), np.geomspace(1e-17, 1, 70)
# A callable is sampled at the first count of points. Every so many are kept, and the sharpest.
_SAMPLES, _STRIDE, _FEATURES = 2**16, 128, 256
# The chance that a random start hides a given eigenvector.
_RISK = 1e-4
_SNAPSHOTS = 4


def grid(problem: Problem, ends: tuple[float, float], ritz: np.ndarray) -> np.ndarray:
    """Return points of an interval: dense near its ends and zero, and between Ritz values."""
    low, high = ends
    graded = (high - low) * _GRADED
    parts = [low + (high - low) * _EVEN, low + graded, high - graded, (ritz[1:] + ritz[:-1]) / 2]
    if low < 0 < high:
        parts += [graded, -graded, np.zeros(1)]
    if problem.function.name is None:
        if (key := (grid, ends)) not in problem.shared:
            problem.shared[key] = _features(problem, ends, ritz)
        parts.append(problem.shared[key])
    return np.unique(np.clip(np.concatenate([ends, *parts]), low, high))


def _features(problem: Problem, ends: tuple[float, float], ritz: np.ndarray) -> np.ndarray:
    """Return an even grid, and the finer points at which it misrepresents a callable most."""
    points = np.linspace(*ends, _SAMPLES + 1)
    heights = problem.function.near(points, ritz[0], ritz[-1])
    misses = np.abs(heights - np.interp(points, points[::_STRIDE], heights[::_STRIDE]))
    cells = np.where(np.isfinite(misses), misses, 0)[1:].reshape(-1, _STRIDE)
    peaks = 1 + cells.argmax(axis=1) + _STRIDE * np.arange(len(cells))
    sharpest = np.argpartition(cells.ravel(), -_FEATURES)[-_FEATURES:] + 1
    return np.concatenate([points[::_STRIDE], points[peaks], points[sharpest]])


class RandomSurvey:
    """A run from a random start, which shows where eigenvalues are most unlikely to be.

    An eigenvector for x has at most the share ``|sum_i c_i / (x - theta_i)|`` of the start, in the
    terms of `kryduce.dense.remainder`. A random start gives it about ``1 / sqrt(n)``.
    """

    def __init__(self, problem: Problem, choice: MethodChoice) -> None:
        self._problem, size = problem, problem.pencil.size
        start = np.random.default_rng(2).standard_normal((1, size))
        self._run = Run(problem, choice, start)
        self._snapshots: list[RitzPairs] = []

    def grow_to(self, steps: int) -> None:
        """Take at least this many steps, if the space allows."""
        run = self._run
        while not run.exhausted and len(run.space.poles) < max(steps, 8):
            run.grow()
            if run.exhausted or len(run.space.poles) > 0.6 * steps:
                ritz = run.ritz_pairs()[0]
                self._problem.admit(ritz.values, ritz.defects)
                self._snapshots = [*self._snapshots[1 - _SNAPSHOTS :], ritz]

    def possible(self, ritz: np.ndarray) -> tuple[tuple[float, float], np.ndarray]:
        """Return an interval around all Ritz values, and its points that are not ruled out."""
        problem, own = self._problem, self._snapshots[-1].values
        known = np.sort(np.concatenate([own, ritz]))
        spread = 2.0 ** math.ceil(math.log2(known[-1] - known[0] + 1e-3 * abs(known[0]) + 1e-300))
        # Rounded, so that a callable's features are seldom sought again.
        low = spread * (math.floor(2 * known[0] / spread) - 1) / 2
        high = spread * (math.ceil(2 * known[-1] / spread) + 1) / 2
        poles = [pole.real for pole in set(self._run.space.poles) if not pole.imag]
        low = max(low, problem.ends[0], *(pole for pole in poles if pole < known[0]))
        high = min(high, problem.ends[1], *(pole for pole in poles if pole > known[-1]))
        if problem.function.needs_positive and low <= 0:
            low = 0.0 if problem.function.name == "sqrt" else ROUNDING * known[-1]
        known, graded = known.clip(low, high), spread * _GRADED
        points = [grid(problem, (low, high), known), known, known[0] - graded, known[-1] + graded]
        kept = np.unique(np.concatenate(points).clip(low, high))
        for snapshot in self._snapshots:
            kept = kept[_share(snapshot, kept) >= _RISK]
        return (low, high), kept


def _share(ritz: RitzPairs, points: np.ndarray) -> np.ndarray:
    """Return the most that the start can hold of an eigenvector at each point."""
    kernel = 1 / (points[:, None] - ritz.values + 1e-200)
    start = ritz.start[:, 0]
    exact = np.abs(kernel @ (ritz.residual * start[:, None])).sum(axis=1)
    return exact + np.abs(kernel) @ (ritz.defects * np.abs(start))
