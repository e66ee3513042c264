"""f(A) V for a Hermitian matrix, stopped by the remainder's bound on the spectrum."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from kryduce.dense.functions import ROUNDING, Function
from kryduce.dense.norms import norms
from kryduce.dense.remainder import Remainder, RitzPairs
from kryduce.matfun.approximation import Approximation, finished
from kryduce.matfun.problem import Answer, Problem, Question, whole_matrix
from kryduce.matfun.spectral_grid import RandomSurvey, grid

# The maximum is taken on a grid. The named functions have theirs at or near an end.
_BETWEEN_POINTS = {True: 1.1, False: 1.5}
# A bound this near the tolerance is sooner met by more steps than by a better enclosure.
_NEAR = 100.0
_LONGEST_SURVEY = 600


class HermitianApproximation(Approximation):
    """The enclosure starts as Gershgorin's, and is narrowed only once the iterates have settled.

    If no enclosure that will do can be proved, a run from a random start shows where eigenvalues
    may still lie, and the same formula gives an estimate.
    """

    def _evaluate(self) -> bool:
        problem, function = self.problem, self.problem.function
        ritz, vectors = self.run.ritz_pairs()
        values = problem.admit(ritz.values, ritz.defects)
        defects = ritz.defects + np.abs(values - ritz.values)
        self._ritz = ritz._replace(values=values, defects=defects)
        if function.name == "inv" and not self.run.exhausted and not values.all():
            return False  # a Ritz value may pass through a gap in the spectrum
        self._heights = function.on_spectrum(values)
        self._take(function.expand(vectors, self._heights[:, None] * ritz.start))
        return True

    def _bound(self, excess: Callable[[np.ndarray], float], last: bool) -> list[np.ndarray]:
        proved, self.certified = self._on_enclosure(), True

        def serves() -> bool:
            total = excess(proved[0] + proved[1])
            return total <= 1 or (total <= _NEAR and excess(proved[1]) < 0.5 and not last)

        if serves():
            return proved
        has_settled = finished(excess, *proved) or self._has_settled(excess)
        if not (has_settled or self.run.exhausted):
            return proved
        if self._narrow():
            proved = self._on_enclosure()
        if serves() or self._is_tight():
            return proved
        estimated = self._on_survey(excess)
        total = np.add(*estimated)
        if excess(total) > 1 and norms(np.add(*proved)) <= 4 * norms(total):
            return proved
        self.certified = False
        return estimated

    def _has_settled(self, excess: Callable[[np.ndarray], float]) -> bool:
        differences = self._differences()
        if excess(differences) <= 1 or self.stagnation.stalled:
            return True
        return bool(norms(differences) <= norms(self._rounding()))

    def _rounding(self) -> np.ndarray:
        remainder = self._remainder(self.problem.ends)
        return remainder.rounding(self._ritz.values, self._heights, self.question.is_form)

    def _on_enclosure(self) -> list[np.ndarray]:
        ends = self.problem.ends
        if math.isfinite(ends[1] - ends[0]):
            points = grid(self.problem, ends, self._ritz.values)
            if np.isfinite(heights := self._f(points)).all():
                return self._errors(ends, points, heights)
        return [self.sizes + math.inf] * 2

    def _on_survey(self, excess: Callable[[np.ndarray], float]) -> list[np.ndarray]:
        problem = self.problem
        if (key := (RandomSurvey, self.choice)) not in problem.shared:
            problem.shared[key] = RandomSurvey(problem, self.choice)
        survey, steps = problem.shared[key], len(self.run.space.poles)
        most = min(8 * steps + 200, _LONGEST_SURVEY)
        attainable = max(4 * excess(self._rounding()), excess(self._differences()), 1)
        while True:
            survey.grow_to(steps)
            ends, points = survey.possible(self._ritz.values)
            defined = np.isfinite(heights := self._f(points))
            errors = self._errors(ends, points[defined], heights[defined])
            # If this run has nothing more to give, perhaps the survey has.
            stuck = self.run.exhausted or finished(excess, *errors)
            if not stuck or excess(np.add(*errors)) <= attainable or steps >= most:
                return errors
            steps *= 2

    def _errors(
        self, ends: tuple[float, float], points: np.ndarray, heights: np.ndarray
    ) -> list[np.ndarray]:
        remainder, is_form = self._remainder(ends), self.question.is_form
        margin = _BETWEEN_POINTS[self.problem.function.name is not None]
        rounding = remainder.rounding(points, heights, is_form)
        if (dropped := self._dropped).any():
            lengths, top = norms(self.question.rows, 1), np.abs(heights).max(initial=0)
            moved = np.outer(dropped, lengths) + np.outer(lengths, dropped) if is_form else dropped
            rounding = rounding + top * moved
        return [margin * remainder.truncation(points, heights, is_form), rounding]

    @property
    def _dropped(self) -> np.ndarray:
        """The most that each column of V can have lost by counting as dependent on the others."""
        lengths = norms(self.question.rows, 1)
        return lengths * 1e-13 * (self.run.space.start_factor.shape[0] < np.count_nonzero(lengths))

    def _remainder(self, ends: tuple[float, float]) -> Remainder:
        function = self.problem.function
        one_signed = function.needs_positive or (function.name == "inv" and ends[0] > 0)
        return Remainder(self._f, self._ritz, self._heights, _widened(function, ends), one_signed)

    def _f(self, points: np.ndarray) -> np.ndarray:
        return self.problem.function.near(points, self._ritz.values[0], self._ritz.values[-1])

    def _narrow(self) -> bool:
        """Try to prove the ends that matter to f, and say whether any has moved."""
        problem, function, spectrum = self.problem, self.problem.function, self.choice.spectrum
        low = min(spectrum.low, self._ritz.values[0])
        high = max(spectrum.high, self._ritz.values[-1])
        narrow = problem.enclosure.narrow
        if function.name == "exp":
            return narrow(-1, high, 1.0)
        if function.name is None:
            margin = (high - low) / 100 or abs(high) / 100
            return narrow(1, low, margin, True) | narrow(-1, high, margin, True)
        if low > 0:
            return narrow(1, low, low, True)
        return high < 0 and narrow(-1, high, -high, True)

    def _is_tight(self) -> bool:
        """Whether a survey could add nothing to the enclosure."""
        problem, (low, high) = self.problem, self.problem.ends
        name, enclosure = problem.function.name, problem.enclosure
        if name is None or not (enclosure.is_given or enclosure.can_factorize):
            return False
        if name == "exp":
            return high < 700 and not (enclosure.is_given and high > self._ritz.values[-1] + 4)
        return low > 0 or high < 0 or (name == "sqrt" and low == 0)


def _widened(function: Function, ends: tuple[float, float]) -> tuple[float, float]:
    """A callable may round its argument, even where the eigenvalue is known exactly."""
    share = 8 * ROUNDING
    return (
        ends if function.name else (ends[0] - share * abs(ends[0]), ends[1] + share * abs(ends[1]))
    )


def by_eigenvectors(problem: Problem, question: Question) -> Answer:
    """Diagonalise A itself. The Ritz values are then the spectrum, and only rounding is left."""
    backend, xp, function = problem.backend, problem.backend.xp, problem.function
    if by_eigenvectors not in problem.shared:
        matrix = problem.upload(whole_matrix(problem.pencil.A))
        values, vectors = xp.linalg.eigh(matrix)
        unit = xp.max(xp.abs(values)) + 1e-300
        defects = unit * xp.linalg.vector_norm((matrix @ vectors - vectors * values) / unit, axis=0)
        noise = unit * xp.linalg.vector_norm(xp.abs(matrix) @ xp.abs(vectors) / unit, axis=0)
        found = backend.to_host(values), backend.to_host(defects + ROUNDING * noise)
        problem.shared[by_eigenvectors] = (*found, vectors)
    computed, defects, vectors = problem.shared[by_eigenvectors]
    # Eigenvectors a rounding error from orthogonal can hide that much of a small eigenvalue.
    values = problem.admit(computed, defects + ROUNDING * np.abs(computed).max())
    heights = function.on_spectrum(values)
    start = backend.to_host(xp.conj(vectors).T @ problem.upload(question.rows).T)
    ritz = RitzPairs(values, start, start[:, :0], 2 * defects + np.abs(values - computed))
    near = partial(function.near, low=values[0], high=values[-1])
    low, high = problem.ends
    ends = _widened(function, (max(low, 0.0) if function.needs_positive else low, high))
    errors = 2 * Remainder(near, ritz, heights, ends).rounding(values, heights, question.is_form)
    weights = heights[:, None] * start
    if not question.is_form:
        return Answer(function.expand(vectors, weights).T, norms(weights, 0), errors, True)
    form = start.conj().T @ weights
    value = backend.to_device(form, backend.double(form.dtype.kind == "c"))
    return Answer(value, np.abs(form), errors, True)
