"""Approximating ``f(A) V`` on a growing rational Krylov space, until what is wanted has settled."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from kryduce import checks
from kryduce.backends import Backend
from kryduce.dense.functions import ROUNDING, Function
from kryduce.errors import InputError
from kryduce.krylov.blocks import pad_rows
from kryduce.krylov.method_choice import MethodChoice
from kryduce.krylov.stagnation import StagnationTest, frobenius, meets_tolerance
from kryduce.linalg.operator import host_rows
from kryduce.linalg.pencil import Pencil
from kryduce.progress import SILENT, Progress
from kryduce.results import Array, Result

STOPPING = ("difference", "residual", "sharp")


class Problem:
    """A function of one matrix, with the choice of method that serves every starting block."""

    def __init__(
        self,
        backend: Backend,
        f: Any,
        A: Any,
        tol: float,
        solver: Any = "auto",
        stopping: str = "difference",
        progress: Progress = SILENT,
    ) -> None:
        self.backend, self.tol = backend, checks.positive_number("tol", tol)
        self.function = Function(backend, f)
        self.stopping = checks.one_of("stopping", stopping, STOPPING)
        self.pencil = Pencil.of(backend, A, None, solver)
        if stopping != "difference" and self.function.name != "exp":
            raise InputError(
                f"stopping={stopping!r} needs a differential equation: f must be 'exp'"
            )
        if stopping == "residual" and self.pencil.A.norm is None:
            raise InputError("stopping='residual' needs the norm of A; use 'sharp' for an operator")
        self.progress = progress

    def start(self, method: str, poles: Any, **blocks: Any) -> tuple[np.ndarray, bool]:
        """Check named blocks and plan for them. Return all their rows, and if they are vectors."""
        checked = [host_rows(name, block, self.pencil.size) for name, block in blocks.items()]
        rows = np.concatenate([part for part, _ in checked])
        self.choose(method, poles, rows.dtype.kind == "c")
        return rows, all(is_vector for _, is_vector in checked)

    def choose(self, method: str, poles: Any, is_complex: bool = False) -> None:
        """Choose the method, once it is known whether the starting blocks are complex."""
        shape = "exp" if self.function.name == "exp" else "singular"
        self.choice = choice = MethodChoice(self.pencil, method, poles, shape, self.tol, is_complex)
        self.definite = False
        if choice.is_hermitian and self.function.name not in ("exp", None):
            # A start may miss the eigenvalues at which f is undefined; a random one does not.
            self.definite = choice.spectrum.side != 0
            self.function.on_real(self.backend.to_device(choice.survey), self.definite)

    def upload(self, rows: np.ndarray) -> Array:
        """Return a host block on the device, in the method's type."""
        return self.backend.to_device(rows, self.choice.dtype)

    def result(self, value: Array, error: Any, relative: float) -> Result:
        """Wrap an answer, and warn if its estimated relative error is above the tolerance."""
        return self.pencil.result(value, error, meets_tolerance(relative, self.tol))


class Approximation:
    """``f(A) V ~ Q @ coefficients`` for one block V, given as rows.

    Parameters
    ----------
    problem : Problem
    rows : ndarray
    quadratic : bool
        Watch ``V^H f(A) V``, which settles about twice as fast as the coefficients.
    probes : ndarray, optional
        Rows whose projections are gathered.

    Attributes
    ----------
    coefficients, watched : array
    error, size : float
        The estimated error of what is watched, and its norm.
    """

    def __init__(
        self, problem: Problem, rows: np.ndarray, quadratic: bool, probes: np.ndarray | None = None
    ) -> None:
        self._problem, self._quadratic = problem, quadratic
        # Rows of unit size, so that their squares are safe, and so that all count alike.
        self.scales = np.maximum(np.abs(rows).max(axis=1), 1e-300)
        start = problem.upload(rows / self.scales[:, None])
        self.space = problem.choice.begin(start, None if probes is None else problem.upload(probes))
        self._checkpoints = problem.choice.checkpoints(self.space, problem.progress)
        self._stagnation = StagnationTest(problem.backend)
        self.coefficients = self.space.start_factor
        self.watched = problem.backend.zeros(
            (rows.shape[0] if quadratic else 1, rows.shape[0]), start.dtype
        )
        self.error, self.size = 0.0 if self.space.invariant else math.inf, 0.0
        self._rounding, self._residual_falls = 0.0, False

    def settle(self, allowed: Callable[[], float]) -> None:
        """Grow until the error is within what is `allowed`, or can fall no further."""
        while not self._enough(allowed) and next(self._checkpoints, False) is None:
            self._evaluate()
        if self.coefficients.shape[0] < self.space.J.shape[0]:
            self._evaluate(final=True)

    def settle_relative(self, tol: float) -> float:
        """Grow to a relative tolerance, and return the relative error reached."""
        self.settle(lambda: tol * self.size)
        return self.error / self.size if self.size else 0.0 if self.error == 0 else math.inf

    def vectors(self) -> Array:
        """Return the rows of ``f(A) V``."""
        backend, xp, space = self._problem.backend, self._problem.backend.xp, self.space
        coefficients = self.coefficients * backend.to_device(self.scales)
        if coefficients.dtype == space.J.dtype:
            return space.combine(coefficients)
        # A complex function of a real matrix.
        parts = space.combine(xp.concat([xp.real(coefficients), xp.imag(coefficients)], axis=1))
        parts = xp.astype(parts, xp.complex128)
        return parts[: self.scales.size, :] + 1j * parts[self.scales.size :, :]

    def _enough(self, allowed: Callable[[], float]) -> bool:
        if self.error == math.inf:
            return False
        at_rounding = self.error <= 2 * self._rounding and self._rounding > allowed()
        stalled = self._stagnation.stalled and not self._residual_falls
        return self.error <= allowed() or at_rounding or stalled

    def _evaluate(self, final: bool = False) -> None:
        problem, space, xp = self._problem, self.space, self._problem.backend.xp
        backend, factor = problem.backend, space.start_factor
        start = pad_rows(backend, factor, space.J.shape[0])
        found: tuple[Array, Array] | None
        if problem.choice.is_hermitian:
            found = problem.function.of_hermitian(space.J, start, problem.definite)
        elif not (found := problem.function.of_general(space.J, start, final or space.invariant)):
            return
        self.coefficients, moved = found
        self.watched = self.coefficients
        if self._quadratic:
            adjoint = xp.astype(xp.conj(start).T, moved.dtype)
            self.watched, moved = adjoint @ self.coefficients, adjoint @ moved
        self._stagnation.update(self.watched)
        self.size = self._stagnation.size
        reach = frobenius(backend, factor) if self._quadratic else 1.0
        # A form can cancel to far less than its terms, whose rounding stays.
        terms = reach * frobenius(backend, self.coefficients)
        self._rounding = frobenius(backend, moved) + 4 * ROUNDING * terms
        truncation = 0.0 if space.invariant else self._stagnation.error
        if problem.stopping != "difference" and truncation:
            norm = problem.pencil.A.norm if problem.stopping == "residual" else None
            truncation = max(truncation, reach * space.residual_bound(self.coefficients, norm))
            self._residual_falls = truncation < self.error / 2
        self.error = truncation + self._rounding
        problem.progress.note(error=self.error)
