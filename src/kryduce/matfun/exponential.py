"""`expv`: the action of the matrix exponential."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from kryduce import checks
from kryduce.backends import Backend, resolve
from kryduce.errors import InputError, warn
from kryduce.krylov.philippe_sidje import Deflation
from kryduce.krylov.time_stepper import TimeStepper
from kryduce.linalg.distributed_operator import DistributedOperator
from kryduce.linalg.operator import Operator, host_numbers, host_rows
from kryduce.matfun.schur_vectors import deflation
from kryduce.progress import Progress
from kryduce.results import Array, Result

_LEAST_SIZE = 3


def expv(
    A: Any,
    v: Any,
    times: Any,
    *,
    tol: float = 1e-8,
    size: int = 30,
    corrections: int = 1,
    deflate: Any = None,
    backend: str | Backend | None = None,
    progress: bool = False,
) -> Result:
    """Compute ``exp(t A) @ v`` by Philippe and Sidje's Krylov method.

    If A is the transpose of a generator and v has no negative entry, neither has the result, and
    its sum is that of v.

    Parameters
    ----------
    A : array, sparse matrix or LinearOperator
        Any square matrix, real or complex. An operator needs only ``matvec``.
    v : array
    times : number or sequence
        In any order, and of either sign. Many times cost little more than the furthest one.
    tol : float
        The error allowed, relative to the 2-norm of each result.
    size : int
        The size of each Krylov basis.
    corrections : int
        The terms of the error's series to add: 0 is the plain scheme, 1 the corrected one.
    deflate : int or array, optional
        Schur vectors of A as columns, or how many to compute for its rightmost eigenvalues.
    backend : str, optional
    progress : bool

    Returns
    -------
    Result
        The error is an estimate, in the 2-norm.

    Examples
    --------
    >>> import kryduce as kd
    >>> kd.expv([[0, 1], [-1, 0]], [1, 0], 3.141592653589793 / 3).value.round(6)
    array([ 0.5     , -0.866025])
    """
    tol = checks.positive_number("tol", tol)
    size = checks.whole_number("size", size, least=_LEAST_SIZE)
    corrections = checks.whole_number("corrections", corrections, least=0)
    backend = resolve(backend, A, v)
    when = host_numbers("times", times)
    if when.ndim > 1 or when.dtype.kind == "c":
        raise InputError("times must be a real number or a flat sequence; put a factor i into A")
    with backend.scope():
        operator = (DistributedOperator if backend.is_distributed else Operator)(backend, "A", A)
        with backend.together():
            rows, is_vector = host_rows("v", v, operator.length)
            if rows.shape[0] != 1:
                raise InputError(f"v must be one vector, but it has {rows.shape[0]} columns")
        dtype = backend.double(operator.is_complex or backend.across(rows.dtype.kind == "c", any))
        vectors = (min(size, operator.size) + 2 * when.size) * (
            1 + (dtype != backend.double(False))
        )
        subject = f"size={size} with {when.size} times"
        backend.require_vectors(vectors, operator.length, subject, "lower either")
        schur = None if deflate is None else deflation(operator, deflate, dtype)
        problem = _Problem(operator, rows[0], dtype, size, corrections, schur)
        found = problem.solve(when.ravel().tolist(), tol, progress)

        answers = [found[time] for time in when.ravel().tolist()]
        values = [value if is_vector else value[:, None] for value, _, _ in answers]
        worst = max((relative for _, _, relative in answers), default=0.0)
        if not worst <= tol:
            warn(
                f"the estimated relative error is {worst:.2g}, above tol={tol:g}: rounding or the "
                "growth of errors under A limits the accuracy; raise tol"
            )
        if when.ndim == 0:
            return Result(values[0], answers[0][1], False, worst <= tol, operator.products)
        value = backend.xp.stack(values) if values else backend.zeros((0, operator.length), dtype)
        error = backend.to_device(np.array([answer[1] for answer in answers], np.float64))
        return Result(value, error, False, worst <= tol, operator.products)


class _Problem:
    """An exponential, with A and v scaled so that no square overflows or underflows."""

    def __init__(
        self,
        operator: Operator,
        vector: np.ndarray,
        dtype: Any,
        size: int,
        corrections: int,
        schur: Deflation | None,
    ) -> None:
        self._operator, self._backend = operator, operator.backend
        self._size, self._corrections, self._schur = size, corrections, schur
        self._scale = _power_of_two(self._backend.across(float(np.abs(vector).max(initial=0)), max))
        self._start = self._backend.to_device(vector / self._scale, dtype)
        norm = operator.largest_entry or 1.0
        self._rate = 1.0 if 1e-50 < norm < 1e50 else _power_of_two(norm)
        self._generates = _is_transposed_generator(operator)
        self._keeps_mass = self._generates and self._backend.across(
            vector.dtype.kind == "f" and vector.min(initial=0) >= 0, all
        )

    def solve(
        self, times: list[float], tol: float, progress: bool
    ) -> dict[float, tuple[Array, float, float]]:
        """Return the value, its error and its relative error at each time."""
        found = {0.0: (self._scale * self._start, 0.0, 0.0)}
        for sign in (1.0, -1.0):
            spans = sorted({sign * time for time in times if sign * time > 0})
            if not spans:
                continue
            answers = self._follow(sign, spans, tol, progress)
            worst = max(answer[2] for answer in answers)
            if worst > tol > 1e-14:
                # Errors outgrew the solution, so they are made smaller to begin with.
                again = self._follow(sign, spans, max(tol * tol / worst / 4, 1e-17), progress)
                answers = min(answers, again, key=lambda run: max(answer[2] for answer in run))
            found.update(zip((sign * span for span in spans), answers, strict=True))
        return found

    def _follow(
        self, sign: float, spans: list[float], tol: float, progress: bool
    ) -> list[tuple[Array, float, float]]:
        backend, xp, factor = self._backend, self._backend.xp, sign / self._rate
        schur = self._schur and self._schur._replace(
            block=factor * self._schur.block, residual=self._schur.residual / self._rate
        )
        answers = []
        with Progress(progress, "expv", spans[-1] * self._rate, "time") as bar:
            stepper = TimeStepper(
                backend,
                self._operator if factor == 1 else lambda vector: factor * self._operator(vector),
                self._operator.size,
                self._size,
                self._corrections,
                tol,
                contractive=self._generates and sign > 0,
                deflation=schur,
                progress=bar,
            )
            for vector, error in stepper.follow(self._start, [s * self._rate for s in spans]):
                if self._keeps_mass and sign > 0 and (mass := float(backend.total(self._start))):
                    clipped = xp.maximum(vector, xp.zeros_like(vector))
                    clipped = clipped * (mass / backend.total(clipped))
                    vector, error = clipped, max(error, backend.norm(clipped - vector))
                largest = backend.scalar(xp.max(xp.abs(vector))) if vector.shape[0] else 0.0
                largest = backend.across(largest, lambda shares: float(np.max(shares)))
                if not math.isfinite(largest * self._scale):
                    raise InputError(f"the exponential overflows by time {sign * spans[-1]:g}")
                # A result that has underflowed is as exact as the type allows.
                relative = (
                    error / largest / backend.norm(vector / largest) if largest > 1e-280 else 0
                )
                relative = max(relative, float(error > 1e-270 and not relative))
                answers.append((self._scale * vector, self._scale * error, relative))
        return answers


def _power_of_two(size: float) -> float:
    return math.ldexp(1.0, math.frexp(size)[1] - 1)


def _is_transposed_generator(operator: Operator) -> bool:
    if operator.is_complex or not (known := operator.column_sums()):
        return False
    matrix, sums = known
    diagonal = matrix.diagonal()[: sums.size]
    negatives = np.count_nonzero((matrix.data if sp.issparse(matrix) else matrix) < 0)
    balanced = np.all(np.abs(sums) <= -1e-14 * diagonal)
    return operator.backend.across(balanced and negatives == np.count_nonzero(diagonal < 0), all)
