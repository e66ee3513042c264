"""f(A) V for a matrix that is not Hermitian, stopped by the residuals of shifted systems.

The error of the shifted system ``(A + t) X = V`` is ``(A + t)^-1`` times its residual, which is
known for every t. The inverse, the roots and the logarithm are integrals of such solutions.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from kryduce.dense.equations import balance
from kryduce.dense.functions import ROUNDING
from kryduce.dense.norms import norms
from kryduce.matfun.approximation import Approximation
from kryduce.matfun.exponential.growth import LogarithmicNorm
from kryduce.matfun.problem import Answer, Problem, Question, whole_matrix
from kryduce.matfun.resolvents import DENSITIES

_STEP, _TAIL = 0.7, 16.0
# J's resolvent stands in for that of A with this margin, where no bound on that is known.
_MARGIN = 10.0


class GeneralApproximation(Approximation):
    """The result is certified for those functions if the Hermitian part of A is positive definite.

    For any other, the Hermitian remainder is examined at the Ritz values of a random start.
    """

    def _evaluate(self) -> bool:
        backend, run = self.problem.backend, self.run
        self._small, self._start = backend.to_host(run.space.J), backend.to_host(run.start)
        found = self.problem.function.of_general(self._small, self._start, run.space.invariant)
        if found is None:
            return False
        self._result, self._moved = found
        self._take(backend.to_device(self._result, backend.double(self._result.dtype.kind == "c")))
        return True

    def _rounding(self) -> np.ndarray:
        return self._spread(2 * norms(self._moved, 0) + 8 * ROUNDING * norms(self._result, 0))

    def _spread(self, errors: np.ndarray) -> np.ndarray:
        """Turn the errors of the columns of f(A) V into those that the question asks for."""
        return np.outer(norms(self._start, 0), errors) if self.question.is_form else errors

    def _bound(self, excess: Callable[[np.ndarray], float], last: bool) -> list[np.ndarray]:
        problem, differences, self.certified = self.problem, self._differences(), False
        if not (last or excess(differences) <= _MARGIN or self.stagnation.stalled):
            return [self.sizes + math.inf, 0 * self.sizes]
        triangle, unitary = scipy.linalg.schur(self._small, output="complex")
        factor, defect = (problem.backend.to_host(part) @ unitary for part in self.run.residual())
        start = unitary.conj().T @ self._start
        if problem.function.name in ("exp", None):
            weights, solved = self._at_points(triangle, unitary, start)
        else:
            weights, solved = self._along_the_cut(triangle, start)
        size, columns = len(triangle), solved.reshape(len(triangle), -1)
        parts = [norms(part @ columns, 0) for part in (factor, defect)]
        parts[1] += 4 * ROUNDING * (1 + size**0.5 / 8) * problem.norm * norms(columns, 0)
        terms = [weights[:, None] * part.reshape(weights.size, -1) for part in parts]
        total = np.max if problem.function.name in ("exp", None) else np.sum
        truncation, rounding = (self._spread(total(term, axis=0)) for term in terms)
        if not self.certified and not self.stagnation.stalled:
            truncation = np.maximum(truncation, differences)
        return [truncation, rounding + self._rounding()]

    def _along_the_cut(self, triangle: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the solutions of J's shifted systems, and the weights of their residuals."""
        problem, name = self.problem, self.problem.function.name
        assert name is not None
        moduli = np.abs(np.concatenate([triangle.diagonal(), self.choice.survey]))
        floor = self._floor(moduli.min())
        shifts, weights = np.zeros(1), np.ones(1)
        if name != "inv":
            low = math.log(max(floor or moduli.min(), 1e-300)) - _TAIL
            shifts = np.exp(np.arange(low, math.log(problem.norm) + _TAIL, _STEP))
            weights = 1.2 * _STEP * shifts * DENSITIES[name](shifts)
        random = np.random.default_rng(0).standard_normal((len(triangle), 2))
        right = np.hstack([start, random])[:, None, :]
        solved = _shifted_solves(triangle, -shifts, right)
        seen = 1 / np.abs(self.choice.survey[:, None] + shifts).min(axis=0)
        guessed = _MARGIN * np.maximum(norms(solved[:, :, -2:], 0).max(axis=1), seen)
        # A bound far above what is seen is a poor one, and would only cost steps or accuracy.
        self.certified = bool(floor > 0 and 1 / (floor + shifts[0]) < 1e3 * guessed[0])
        return weights * (1 / (floor + shifts) if self.certified else guessed), solved[:, :, :-2]

    def _floor(self, smallest: float) -> float:
        """Return a proved lower end of the real part of A's numerical range, or 0."""
        problem = self.problem
        if (key := GeneralApproximation) not in problem.shared:
            norm = LogarithmicNorm(problem.pencil.A, -1.0, problem.pencil.solver)
            problem.shared[key] = max(-norm.below_zero(), 0.0)
            problem.pencil.factorizations += norm.factorizations
        return problem.shared[key]

    def _at_points(
        self, triangle: np.ndarray, unitary: np.ndarray, start: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Return ``f[J, x] C`` at points x that stand for the spectrum."""
        problem, seen = self.problem, self.choice.survey.astype(complex)
        own = triangle.diagonal()
        points = np.concatenate([seen, own[np.argsort(-own.real)[:4]]])
        # Off the Ritz values themselves, where the difference would cancel.
        points = points + 1e-3 * np.minimum(np.abs(points) + 1e-300, 1) * (0.6 + 0.8j)
        if problem.function.name == "exp":
            # Errors need not decay as the solution does, and may grow as fast as exp(J).
            growth = math.log(np.linalg.norm(scipy.linalg.expm(self._small), 2) + 1e-300)
            proved = LogarithmicNorm(problem.pencil.A).gershgorin[0].rate
            points = np.append(points, min(max(growth, 0), proved) + 1e-3j)
        heights = problem.function(points)
        points, heights = points[np.isfinite(heights)], heights[np.isfinite(heights)]
        result = unitary.conj().T @ self._result
        right = result[:, None, :] - heights[:, None] * start[:, None, :]
        return np.full(points.size, _MARGIN), _shifted_solves(triangle, points, right)


def _shifted_solves(triangle: np.ndarray, shifts: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve ``(T - shift) X = right`` for every shift, which is the middle axis of both."""
    size = len(triangle)
    solved = np.array(
        np.broadcast_to(right, (size, shifts.size, right.shape[2])), complex, order="C"
    )
    flat = solved.reshape(size, -1)
    for row in reversed(range(size)):
        flat[row] -= triangle[row, row + 1 :] @ flat[row + 1 :]
        solved[row] /= (triangle[row, row] - shifts)[:, None]
    return solved


def by_schur_form(problem: Problem, question: Question) -> Answer:
    """Apply f to the whole of a small matrix, after balancing it. The error is an estimate."""
    backend, rows = problem.backend, question.rows
    matrix, scales = balance(whole_matrix(problem.pencil.A))
    columns = (rows / scales).T.astype(np.result_type(matrix, rows))
    found = problem.function.of_general(matrix, columns, final=True)
    assert found is not None
    result, moved = found
    moved = 4 * moved + 8 * ROUNDING * norms(result, 0) * (result != 0) / len(result) ** 0.5
    result, moved = scales[:, None] * result, scales[:, None] * moved
    value, sizes, errors = result.T, norms(result, 0), norms(moved, 0)
    if question.is_form:
        value, errors = rows.conj() @ result, np.abs(rows) @ moved
        sizes = np.abs(value)
    return Answer(
        backend.to_device(value, backend.double(value.dtype.kind == "c")), sizes, errors, False
    )
