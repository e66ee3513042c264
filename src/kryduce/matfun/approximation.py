"""Approximating ``f(A) V`` on a growing rational Krylov space, until its error is small enough."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from kryduce.dense.functions import ROUNDING
from kryduce.dense.norms import norms
from kryduce.dense.remainder import RitzPairs
from kryduce.krylov.blocks import RANK_TOLERANCE, pad_rows
from kryduce.krylov.method_choice import MethodChoice
from kryduce.krylov.rational_arnoldi import RationalArnoldi
from kryduce.krylov.residual import Residual, explicit_residual, sketched_residual
from kryduce.krylov.stagnation import StagnationTest
from kryduce.matfun.problem import Answer, Problem, Question
from kryduce.progress import SILENT, Progress
from kryduce.results import Array

# The residual of y' = A y goes on falling for some steps after the iterates have stalled.
_PATIENCE = 200


class Run:
    """A decomposition that grows from checkpoint to checkpoint, and knows its residual."""

    def __init__(
        self,
        problem: Problem,
        choice: MethodChoice,
        rows: np.ndarray,
        probes: np.ndarray | None = None,
        progress: Progress = SILENT,
    ) -> None:
        self._problem, start = problem, problem.upload(rows)
        blocks = [] if probes is None else [problem.upload(probes)]
        self._sketches = choice.is_basis_free and not choice.is_polynomial
        blocks += [problem.sketch] if self._sketches else []
        self.space = choice.begin(start, problem.backend.xp.concat(blocks) if blocks else None)
        self._checkpoints, self._images = choice.checkpoints(self.space, progress), start[:0, :]
        self.exhausted = self.space.invariant

    @property
    def size(self) -> int:
        """The rows of J."""
        return int(self.space.J.shape[0])

    @property
    def start(self) -> Array:
        """The coordinates of V."""
        return pad_rows(self._problem.backend, self.space.start_factor, self.size)

    def grow(self) -> None:
        """Go on to the next checkpoint, if there is one."""
        self.exhausted = next(self._checkpoints, False) is not None or self.space.invariant

    def residual(self) -> Residual:
        """Return the residual. Polynomial Lanczos's rounding is known, and needs no measuring."""
        space = self.space
        if isinstance(space, RationalArnoldi):
            residual, self._images = explicit_residual(space, self._images)
            return residual
        if self._sketches:
            return sketched_residual(space)
        factor = space.residual_factor()
        dropped = factor.shape[0] < space.start_factor.shape[0]
        size = dropped * RANK_TOLERANCE * self._problem.norm
        return Residual(factor, size * space.backend.eye(self.size)[: dropped * self.size, :])

    def ritz_pairs(self) -> tuple[RitzPairs, Array]:
        """Diagonalise a Hermitian J. Its eigenvectors stay on the device."""
        problem, xp = self._problem, self._problem.backend.xp
        values, vectors = xp.linalg.eigh(self.space.J)
        factor, defect = self.residual()
        measured = (
            xp.linalg.vector_norm(defect @ vectors, axis=0) if defect.shape[0] else 0 * values
        )
        parts = values, xp.conj(vectors).T @ self.start, (factor @ vectors).T, measured
        values, start, residual, measured = (problem.backend.to_host(part) for part in parts)
        least = ROUNDING * (3 + self.size**0.5 / 4) * max(problem.norm, np.abs(values).max())
        return RitzPairs(values, start, residual, least + measured), vectors


class Approximation(ABC):
    """``f(A) V ~ Q @ coefficients`` for one question.

    Parameters
    ----------
    problem : Problem
    question : Question
    probes : ndarray, optional
        Rows whose projections are gathered.
    choice : MethodChoice, optional
        In place of the problem's own.

    Attributes
    ----------
    coefficients, watched : array
        What is watched is the form, or else the coefficients.
    sizes, errors, certified
        As in `Answer`.
    """

    def __init__(
        self,
        problem: Problem,
        question: Question,
        probes: np.ndarray | None = None,
        choice: MethodChoice | None = None,
    ) -> None:
        self.problem, self.question, self.choice = problem, question, choice or problem.choice
        self.run = Run(problem, self.choice, question.rows, probes, problem.progress)
        self.stagnation = StagnationTest(problem.backend)
        width = len(question.rows)
        self.coefficients = self.run.space.start_factor
        self.watched = problem.backend.zeros((width, width), self.choice.dtype)
        self.sizes = np.zeros((width, width) if question.is_form else width)
        self.errors = self.sizes + (0.0 if self.run.exhausted else math.inf)
        self.certified, self._evaluated = self.run.exhausted, False
        self._best: tuple[np.ndarray, np.ndarray, Array, Array] | None = None
        self._has_diverged = False

    def settle(
        self,
        relative: Callable[[np.ndarray, np.ndarray], float] | None = None,
        largest: float = math.inf,
    ) -> float:
        """Grow until the error meets the tolerance or can fall no further, and return it.

        `relative` stands in for the question's, and `largest` limits the rows of J.
        """
        measure, run, tol = relative or self.question.relative, self.run, self.problem.tol

        def excess(errors: np.ndarray) -> float:
            return measure(self.sizes, errors) / tol

        while True:
            last = run.exhausted or run.size >= largest
            done = self._evaluated and self._judge(excess, last)
            if done or last or self._has_diverged:
                if self._best and excess(self.errors) > 1:
                    self.errors, self.sizes, self.coefficients, self.watched = self._best
                    self.certified = True
                return measure(self.sizes, self.errors)
            before = run.size
            run.grow()
            if run.size > before:
                self._evaluated = self._evaluate()
                self.errors = self.sizes + math.inf

    def answer(self) -> Answer:
        """Return the answer. For vectors, Lanczos makes its second pass now."""
        xp, space, coefficients = self.problem.backend.xp, self.run.space, self.coefficients
        if self.question.is_form:
            value = self.watched
        elif coefficients.dtype == space.J.dtype:
            value = space.combine(coefficients)
        else:  # a complex function of a real matrix
            parts = space.combine(xp.concat([xp.real(coefficients), xp.imag(coefficients)], axis=1))
            parts, width = xp.astype(parts, xp.complex128), coefficients.shape[1]
            value = parts[:width, :] + 1j * parts[width:, :]
        return Answer(value, self.sizes, self.errors, self.certified)

    def _take(self, coefficients: Array) -> None:
        """Record the latest iterate."""
        backend, xp = self.problem.backend, self.problem.backend.xp
        self.coefficients = self.watched = coefficients
        if self.question.is_form:
            self.watched = xp.astype(xp.conj(self.run.start).T, coefficients.dtype) @ coefficients
        magnitudes = backend.to_host(xp.abs(self.watched))
        self.sizes = magnitudes if self.question.is_form else norms(magnitudes, 0)
        self.stagnation.update(self.watched)

    def _differences(self) -> np.ndarray:
        """Return the error that the differences between iterates suggest, spread evenly."""
        error = 0.0 if self.run.space.invariant else self.stagnation.error
        return np.full(self.sizes.shape, error / self.sizes.size**0.5)

    def _judge(self, excess: Callable[[np.ndarray], float], last: bool) -> bool:
        """Set the errors, and say whether more steps are needless or useless."""
        problem, stalled = self.problem, False
        if problem.stopping == "bound":
            truncation, rounding = self._bound(excess, last)
        else:
            truncation, rounding, self.certified = self._differences(), self._rounding(), False
            stalled = self.stagnation.stalled and problem.stopping == "difference"
            if problem.stopping != "difference":
                norm = problem.pencil.A.norm if problem.stopping == "residual" else None
                reach = norms(self.question.rows) if self.question.is_form else 1.0
                residual = self.run.space.residual_bound(self.coefficients, norm)
                truncation = np.maximum(truncation, reach * residual)
                stalled = self.stagnation.stalled and len(self.run.space.poles) > _PATIENCE
        self.errors = np.where(np.isnan(truncation + rounding), math.inf, truncation + rounding)
        size, least = norms(self.errors), norms(self._best[0]) if self._best else math.inf
        if self.certified and size < least:
            self._best = self.errors, self.sizes, self.coefficients, self.watched
        elif not self.certified:
            self._best = None
        # The short recurrence can become unstable. An earlier iterate is then the answer.
        self._has_diverged = bool(math.inf > norms(rounding) > 2 * least)
        problem.progress.note(error=float(size))
        return stalled or finished(excess, truncation, rounding)

    @abstractmethod
    def _evaluate(self) -> bool:
        """Apply f to J, and `_take` the result. Return False if there is none yet."""

    @abstractmethod
    def _bound(self, excess: Callable[[np.ndarray], float], last: bool) -> list[np.ndarray]:
        """Return the truncation and the rounding errors, and set `certified`."""

    @abstractmethod
    def _rounding(self) -> np.ndarray:
        """Return the rounding errors, if the spectrum is what the Ritz values show."""


def finished(
    excess: Callable[[np.ndarray], float], truncation: np.ndarray, rounding: np.ndarray
) -> bool:
    """Say whether the tolerance is met, or rounding alone rules that out and has been reached."""
    if excess(truncation + rounding) <= 1:
        return True
    return excess(rounding) > 0.99 and bool(norms(truncation) <= norms(rounding) < math.inf)
