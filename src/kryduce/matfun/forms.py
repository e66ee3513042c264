"""The action of a matrix function, and its quadratic and bilinear forms."""

from functools import partial
from typing import Any

import numpy as np

from kryduce import checks
from kryduce.backends import Backend, resolve
from kryduce.backends.transfer import host_array
from kryduce.errors import InputError
from kryduce.matfun.approximation import Approximation, Problem
from kryduce.progress import Progress
from kryduce.results import Array, Result

STRATEGIES = ("block", "projection", "polarization", "polarisation")

# A bilinear form can cancel to nothing. Below this share of its natural size, tol applies to that.
_CANCELLATION = 1e-4


def funm_multiply(
    f: Any,
    A: Any,
    v: Any,
    *,
    tol: float = 1e-8,
    poles: Any = "auto",
    solver: Any = "auto",
    method: str = "auto",
    stopping: str = "difference",
    backend: str | Backend | None = None,
    progress: bool = False,
) -> Result:
    """Compute ``f(A) @ v``. For a symmetric matrix, a second pass stands in for the basis.

    Parameters
    ----------
    f : {"exp", "log", "sqrt", "inv", "invsqrt"} or callable
        A callable takes an array of eigenvalues, on the device.
    A : array, sparse matrix or LinearOperator
    v : array
        A vector, or a block of columns.
    tol : float
        The error allowed, relative to the norm of the result.
    poles : "auto", "adaptive" or sequence
        "auto" reuses a few poles, or takes infinite ones where factorising would not pay.
        "adaptive" takes a new pole each step. A sequence is used in a cycle.
    solver : {"auto", "superlu", "cholmod", "cg"} or callable
        A callable ``solver(pole, B)`` returns X with ``(A - pole * I) @ X = B``.
    method : {"auto", "lanczos", "arnoldi"}
        "auto" takes Lanczos for a real symmetric matrix that is not tiny.
    stopping : {"difference", "residual", "sharp"}
        The last two, for the exponential, also hold a bound on the residual to the tolerance:
        the paper's, or a sharper one.
    backend : str, optional
    progress : bool

    Returns
    -------
    Result
        The error is an estimate, in the 2-norm; for a block, in the Frobenius norm.
    """
    backend = resolve(backend, A, v)
    with backend.scope(), Progress(progress, "funm_multiply", unit="steps") as bar:
        problem = Problem(backend, f, A, tol, solver, stopping, bar)
        rows, is_vector = problem.start(method, poles, v=v)
        found = Approximation(problem, rows, quadratic=False)
        relative = found.settle_relative(problem.tol)
        value = found.vectors()
        error = found.error * float(found.scales.max())
        return problem.result(value[0, :] if is_vector else value.T, error, relative)


def quadratic_form(
    f: Any,
    A: Any,
    v: Any,
    *,
    tol: float = 1e-8,
    poles: Any = "auto",
    solver: Any = "auto",
    method: str = "auto",
    stopping: str = "difference",
    backend: str | Backend | None = None,
    progress: bool = False,
) -> Result:
    """Compute ``v^T f(A) v``, or ``V^T f(A) V`` for a block. A complex v is conjugated.

    The parameters are those of `funm_multiply`.

    Examples
    --------
    >>> import kryduce as kd
    >>> round(float(kd.quadratic_form("inv", [[2, 1], [1, 2]], [1, 0])), 6)
    0.666667
    """
    backend = resolve(backend, A, v)
    with backend.scope(), Progress(progress, "quadratic_form", unit="steps") as bar:
        problem = Problem(backend, f, A, tol, solver, stopping, bar)
        rows, is_vector = problem.start(method, poles, v=v)
        found = Approximation(problem, rows, quadratic=True)
        relative = found.settle_relative(problem.tol)
        scales = backend.to_device(np.outer(found.scales, found.scales))
        value, error = found.watched * scales, found.error * scales
        if is_vector:
            return problem.result(value[0, 0], backend.scalar(error[0, 0]), relative)
        return problem.result(value, error, relative)


def bilinear_form(
    f: Any,
    A: Any,
    u: Any,
    v: Any,
    *,
    tol: float = 1e-8,
    strategy: str = "block",
    poles: Any = "auto",
    solver: Any = "auto",
    method: str = "auto",
    stopping: str = "difference",
    backend: str | Backend | None = None,
    progress: bool = False,
) -> Result:
    """Compute ``u^T f(A) v`` for two vectors. A complex u is conjugated.

    Parameters
    ----------
    strategy : {"block", "projection", "polarization"}
        One run on the block [u, v]; one on v alone, with u projected on the way; or one each on
        u + v and u - v, which needs real symmetric data.
    tol : float
        Relative to the result, or to 1e-4 of the size that it would have without cancellation.

    The other parameters are those of `funm_multiply`.
    """
    checks.one_of("strategy", strategy, STRATEGIES)
    backend = resolve(backend, A, u, v)
    with backend.scope(), Progress(progress, "bilinear_form", unit="steps") as bar:
        problem = Problem(backend, f, A, tol, solver, stopping, bar)
        rows, _ = problem.start(method, poles, u=u, v=v)
        if rows.shape[0] != 2:
            raise InputError("u and v must be vectors; quadratic_form takes a block")
        largest = np.abs(rows).max(axis=1)
        if not largest.all():
            return problem.result(backend.zeros(1)[0], 0.0, 0.0)
        rows = rows / largest[:, None]
        norms = np.linalg.norm(rows, axis=1)
        value, error, size = _bilinear(problem, rows / norms[:, None], strategy)
        scale = float(np.prod(largest * norms))
        return problem.result(value * scale, error * scale, error / size if size else 0.0)


def _bilinear(problem: Problem, rows: np.ndarray, strategy: str) -> tuple[Array, float, float]:
    """Return the form of two unit vectors, its error, and the size that tol applies to."""
    backend, xp = problem.backend, problem.backend.xp
    if strategy == "block":
        runs = [Approximation(problem, rows, quadratic=True)]
        weights = [float(runs[0].scales.prod())]
    elif strategy == "projection":
        runs = [Approximation(problem, rows[1:], quadratic=False, probes=rows[:1])]
        weights = [float(runs[0].scales[0])]
    elif problem.choice.is_hermitian and problem.choice.dtype == xp.float64:
        runs = [Approximation(problem, rows[:1] + sign * rows[1:], True) for sign in (1, -1)]
        weights = [
            sign * float(run.scales[0]) ** 2 / 4 for sign, run in zip((1, -1), runs, strict=True)
        ]
    else:
        raise InputError("polarization needs a real symmetric A and real vectors; use 'block'")

    def value() -> Array:
        if strategy == "projection":
            coefficients = runs[0].coefficients[:, 0]
            projections = runs[0].space.projections[: coefficients.shape[0], 0]
            return weights[0] * xp.sum(xp.conj(projections) * coefficients)
        return sum(weight * run.watched[0, -1] for weight, run in zip(weights, runs, strict=True))

    def size() -> float:
        natural = sum(abs(weight) * run.size for weight, run in zip(weights, runs, strict=True))
        return max(backend.scalar(xp.abs(value())), _CANCELLATION * natural)

    def allowed(weight: float) -> float:
        return problem.tol / (len(runs) + 0.1) / (abs(weight) or 1) * size()

    for run in runs:
        run.settle_relative(problem.tol)
    for weight, run in zip(weights, runs, strict=True):
        run.settle(partial(allowed, weight))
    return value(), sum(abs(w) * run.error for w, run in zip(weights, runs, strict=True)), size()


def centrality(
    A: Any,
    nodes: Any,
    *,
    tol: float = 1e-8,
    poles: Any = "auto",
    solver: Any = "auto",
    method: str = "auto",
    stopping: str = "difference",
    backend: str | Backend | None = None,
    progress: bool = False,
) -> Result:
    """Compute the subgraph centrality of nodes: their diagonal entries of exp(A).

    Parameters
    ----------
    A : array, sparse matrix or LinearOperator
        The adjacency matrix.
    nodes : int or sequence of int
        Row numbers, from 0.

    The other parameters are those of `funm_multiply`.
    """
    backend = resolve(backend, A)
    chosen = host_array("nodes", nodes)
    if chosen.ndim > 1 or (chosen.size and chosen.dtype.kind not in "iu"):
        raise InputError("nodes must be an integer or a flat sequence of integers")
    with backend.scope(), Progress(progress, "centrality", chosen.size, "nodes") as bar:
        problem = Problem(backend, "exp", A, tol, solver, stopping)
        problem.choose(method, poles)
        size = problem.pencil.size
        if (outside := (chosen < 0) | (chosen >= size)).any():
            raise InputError(
                f"nodes names node {chosen[outside].flat[0]}, but the nodes are 0 to {size - 1}"
            )
        values, errors, worst = [backend.zeros(0, problem.choice.dtype)], [], 0.0
        for node in chosen.ravel().tolist():
            found = Approximation(problem, np.eye(1, size, node), quadratic=True)
            worst = max(worst, found.settle_relative(problem.tol))
            values.append(found.watched[0, :])
            errors.append(found.error)
            bar.advance()
        value = backend.xp.concat(values)
        if chosen.ndim == 0:
            return problem.result(value[0], errors[0], worst)
        return problem.result(value, backend.to_device(np.array(errors, np.float64)), worst)
