"""`expv`: the action of the matrix exponential."""

import math
from typing import Any

import numpy as np

from kryduce import checks
from kryduce.backends import Backend, resolve
from kryduce.dense.norms import binary_floor, norms
from kryduce.errors import InputError, warn
from kryduce.linalg.distributed_operator import DistributedOperator
from kryduce.linalg.operator import Operator, host_numbers, host_rows
from kryduce.linalg.pencil import SOLVERS
from kryduce.matfun.exponential.methods import METHODS, Exponential
from kryduce.matfun.exponential.schur_vectors import deflation
from kryduce.matfun.exponential.stepping import Scheme, Solution
from kryduce.matfun.problem import UNDERFLOW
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
    method: str = "auto",
    solver: Any = "auto",
    backend: str | Backend | None = None,
    progress: bool = False,
) -> Result:
    """Compute ``exp(t A) @ v``, stopping on the residual.

    If A is the transpose of a generator and v has no negative entry, neither has the result, and
    its sum is that of v.

    Parameters
    ----------
    A : array, sparse matrix or LinearOperator
        Any square matrix, real or complex. An operator needs only ``matvec``.
    v : array
        A vector, or a block of columns.
    times : number or sequence
        In any order, and of either sign. Many times cost little more than the furthest one.
    tol : float
        The error allowed, relative to the 2-norm of each result, and of each of its columns.
    size : int
        The size of each basis of the polynomial method.
    corrections : int
        The terms of the error's series to add: 0 is the plain scheme, 1 the corrected one.
    deflate : int or array, optional
        Schur vectors of A as columns, or how many to compute for its rightmost eigenvalues.
    method : {"auto", "polynomial", "rational"}
        Philippe and Sidje's method, which needs only products; or shift and invert, whose cost
        hardly grows with stiffness. "auto" takes the cheaper, solves a small matrix whole in
        extended precision, and tries other methods where rounding defeats the first.
    solver : {"auto", "superlu", "cholmod", "cg"} or callable
        As in `funm_multiply`.
    backend : str, optional
    progress : bool

    Returns
    -------
    Result
        The error is in the 2-norm; for a block, in the Frobenius norm. It is certified where a
        logarithmic norm of A shows that errors grow slowly enough, and for small matrices.

    Examples
    --------
    >>> import kryduce as kd
    >>> kd.expv([[0, 1], [-1, 0]], [1, 0], 3.141592653589793 / 3).value.round(6)
    array([ 0.5     , -0.866025])
    """
    tol = checks.positive_number("tol", tol)
    size = checks.whole_number("size", size, least=_LEAST_SIZE)
    corrections = checks.whole_number("corrections", corrections, least=0)
    checks.one_of("method", method, METHODS)
    if not callable(solver):
        checks.one_of("solver", solver, SOLVERS)
    if method == "rational" and deflate is not None:
        raise InputError("deflate belongs to the polynomial method; leave out it or method")
    backend = resolve(backend, A, v)
    when = host_numbers("times", times)
    if when.ndim > 1 or when.dtype.kind == "c":
        raise InputError("times must be a real number or a flat sequence; put a factor i into A")
    with backend.scope():
        operator = (DistributedOperator if backend.is_distributed else Operator)(backend, "A", A)
        with backend.together():
            rows, is_vector = host_rows("v", v, operator.length)
        dtype = backend.double(operator.is_complex or backend.across(rows.dtype.kind == "c", any))
        vectors = min(size, operator.size) + 2 * when.size * len(rows)
        vectors *= 1 + (dtype != backend.double(False))
        subject = f"size={size} with {when.size} times"
        backend.require_vectors(vectors, operator.length, subject, "lower either")
        schur = None if deflate is None else deflation(operator, deflate, dtype)
        scheme = Scheme(method, size, corrections, schur, solver, progress)
        found, factorizations = _solve(operator, rows, dtype, when.ravel().tolist(), tol, scheme)

        worst = max((solution.relative for solution in found), default=0.0)
        if not worst <= tol:
            warn(
                f"the relative error may be {worst:.2g}, above tol={tol:g}: rounding or the "
                "growth of errors under A limits the accuracy; raise tol"
            )
        values = [each.rows[0, :] if is_vector else each.rows.T for each in found]
        errors = np.array([norms(each.errors) for each in found], np.float64)
        value, error = values[0] if values else None, backend.to_device(errors)
        if when.ndim == 0:
            error = float(errors[0])
        elif values:
            value = backend.xp.stack(values)
        else:
            value = backend.zeros((0, operator.length, len(rows))[: 3 - is_vector], dtype)
        certified = operator.is_double and all(each.certified for each in found)
        converged = operator.is_double and worst <= tol
        return Result(value, error, certified, converged, operator.products, factorizations)


def _solve(
    operator: Operator, rows: np.ndarray, dtype: Any, times: list[float], tol: float, scheme: Scheme
) -> tuple[list[Solution], int]:
    """Return the solution at each time, and the factorisations made."""
    backend, factorizations = operator.backend, 0
    # Columns of about unit size, so that no square overflows or underflows.
    largest = backend.across(np.abs(rows).max(axis=1, initial=0), lambda each: np.max(each, axis=0))
    scales = binary_floor(largest)
    on_device: Array = backend.to_device(scales[:, None])
    found = {0.0: Solution(backend.to_device(rows, dtype), largest, 0 * largest, True)}
    for sign in (1.0, -1.0):
        if not (spans := sorted({sign * time for time in times if sign * time > 0})):
            continue
        exponential = Exponential(operator, sign, dtype, scheme)
        solutions = exponential.solve(rows / scales[:, None], spans, tol)
        for span, each in zip(spans, solutions, strict=True):
            if not math.isfinite((each.sizes * scales).max()):
                raise InputError(f"the exponential overflows by time {sign * span:g}")
            # What underflowed at unit size need not be negligible at the size of v.
            errors = each.errors + UNDERFLOW * (scales > 1)
            scaled = each.rows * on_device, each.sizes * scales, errors * scales
            found[sign * span] = Solution(*scaled, each.certified)
        factorizations += exponential.factorizations
    return [found[time] for time in times], factorizations
