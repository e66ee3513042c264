"""Hutchinson's trace estimator, with deflation and a confidence interval."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from kryduce.dense.functions import ROUNDING
from kryduce.errors import InputError
from kryduce.krylov.method_choice import SMALL
from kryduce.linalg.pencil import PoleError
from kryduce.matfun.gauss_radau import GaussRadau
from kryduce.matfun.hermitian import by_eigenvectors
from kryduce.matfun.methods import answer, is_badly_scaled
from kryduce.matfun.problem import Answer, Problem, Question, ratio
from kryduce.progress import Progress

_FIRST_PROBES, _MOST_PROBES, _GROUP = 12, 4000, 16
# Deflation is tried when plain sampling would need this many probes; it takes at most this rank.
_DEFLATE_ABOVE, _LARGEST_RANK = 100, 32
_ROUGH = 0.05
# Up to this size, the whole diagonal comes sooner from the eigenvectors than probe by probe.
_DENSE = 1000
# The share of the tolerance that goes to quadrature.
_QUADRATURE = 0.15
# From this size on a few probes may do, and quadrature then gets the larger share.
_LARGE, _FEW_PROBES, _SEVERAL_PROBES, _GENEROUS = 3000, 4, 32, 0.8


class Sampler:
    """Estimates the trace of a problem's function.

    Probes are drawn on the host, so that a seed gives the same ones on every back end.
    """

    def __init__(
        self,
        problem: Problem,
        poles: Any,
        confidence: float,
        generator: np.random.Generator,
        progress: Progress,
    ) -> None:
        self._problem, self._generator, self._progress = problem, generator, progress
        self._confidence, self._size = confidence, problem.pencil.size
        self._poles, self._solves = poles, False
        self._scale: float | None = None

    @cached_property
    def from_few_probes(self) -> tuple[float, float] | None:
        """The estimate and its half-width, if a few probes of a few steps each are enough.

        Too few for Student's interval: a probe's variance is at most twice the sum of the squared
        deviations of f over the spectrum, which the quadrature rules show.
        """
        tol, size, found = self._problem.tol, self._size, np.zeros((3, 0))
        # Every second sign vector misses an eigenvector such as (1, -1, 0, ...). Fewer than
        # `enough` serve only a logarithm, in which no single eigenvalue can weigh much.
        enough = max(_FEW_PROBES, math.ceil(-math.log2(1 - self._confidence)))
        count = 2 if self._problem.function.name == "log" else enough
        while size >= _LARGE and self._polynomial and count <= _SEVERAL_PROBES:
            self._progress.advance(count - found.shape[1])
            rules = self._polynomial.forms(self._draw(count - found.shape[1]), _GENEROUS * tol)
            if rules is None:
                break
            found = np.hstack([found, rules[:3]])
            value, quadrature, variance = size * found.mean(axis=1)
            spread = ndtri((1 + self._confidence) / 2) * (2 * variance) ** 0.5
            missed = -math.log(ROUNDING) if count < enough else 0.0
            if (error := quadrature + spread / count**0.5 + missed) <= tol * abs(value):
                return float(value), float(error)
            room = max(tol * abs(value) - quadrature, spread / 100, 1e-300)
            count = max(math.ceil(1.1 * (spread / room) ** 2), 2 * count, enough)
        return None

    @cached_property
    def _polynomial(self) -> GaussRadau | None:
        function, is_open = (
            self._problem.function,
            isinstance(self._poles, str) and self._poles == "auto",
        )
        applies = is_open and (function.needs_positive or function.name == "inv")
        return GaussRadau(self._problem) if applies and self._size > SMALL else None

    def estimate(self) -> tuple[float, float]:
        """Return the trace and the half-width of its interval."""
        if self.from_few_probes:
            return self.from_few_probes
        self._problem.choose("auto", self._poles)
        self._solves = self._inverse_is_at_hand()
        if self._size <= SMALL:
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
        if self._problem.choice.is_open and self._size <= _DENSE and not self._solves:
            whole = Question.of(np.eye(self._size), is_form=True)[0]
            value, error = self._diagonal(by_eigenvectors(self._problem, whole)).sum(axis=0)
            if error <= _QUADRATURE * self._problem.tol * abs(value):
                return float(value), float(error)
        size, group = self._size, SMALL if self._size <= SMALL else _GROUP
        units = (np.eye(min(group, size - row), size, row) for row in range(0, size, group))
        value, error = np.sum([self._forms(rows, tol=1e-3).sum(axis=0) for rows in units], axis=0)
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
        problem, share = self._problem, tol * _QUADRATURE
        # Where terms cancel, each must be accurate on the scale of their mean.
        limit, squares = self._scale or math.inf, (probes**2).sum(axis=1)
        if self._polynomial and squares.all():
            rules = self._polynomial.forms(probes, share * problem.tol, limit / squares.max())
            if rules:
                return np.column_stack(rules[:2]) * squares[:, None]

        def relative(sizes: np.ndarray, errors: np.ndarray) -> float:
            return ratio(errors.trace(), share * np.minimum(sizes.diagonal(), limit).sum())

        # Methods that do not grow a space serve a whole block for the price of one probe.
        together = problem.choice.is_open and (self._size <= SMALL or is_badly_scaled(problem))
        groups = [probes] if together else probes[:, None, :]
        found = (answer(problem, Question(rows, True, relative)) for rows in groups)
        return np.concatenate([self._diagonal(each) for each in found])

    def _diagonal(self, form: Answer) -> np.ndarray:
        backend = self._problem.backend
        if form.value.dtype != backend.xp.float64:
            raise InputError("f must return real values for a trace")
        return np.column_stack([backend.to_host(form.value).diagonal(), form.errors.diagonal()])

    def _images(self, probes: np.ndarray) -> np.ndarray:
        """Return f(A) times each probe, roughly: any subspace leaves the estimate unbiased."""
        backend = self._problem.backend
        if self._solves:
            return backend.to_host(self._problem.pencil.solve(0.0, self._problem.upload(probes)))
        problem = self._problem

        def relative(sizes: np.ndarray, errors: np.ndarray) -> float:
            return problem.tol * ratio(errors[0], _ROUGH * sizes[0])

        found = (answer(problem, Question(probe[None, :], False, relative)) for probe in probes)
        return np.concatenate([backend.to_host(each.value) for each in found])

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
