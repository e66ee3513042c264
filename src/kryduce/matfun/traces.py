"""`trace` and `logdet`."""

import math
from typing import Any

import numpy as np

from kryduce import checks
from kryduce.backends import Backend, resolve
from kryduce.backends.direct import factorize
from kryduce.dense.functions import ROUNDING
from kryduce.errors import InputError, warn
from kryduce.linalg.pencil import Pencil, PoleError
from kryduce.matfun.problem import Problem
from kryduce.matfun.sampling import Sampler
from kryduce.progress import Progress
from kryduce.results import Result

# Exactness is worth a factorisation that takes this many seconds, or this many products' time.
_CHEAP_SECONDS, _CHEAP_PRODUCTS = 0.5, 2000
_SENSITIVITY_PROBES = 3


def trace(
    f: Any,
    A: Any,
    *,
    tol: float = 1e-2,
    confidence: float = 0.95,
    seed: Any = None,
    poles: Any = "auto",
    solver: Any = "auto",
    backend: str | Backend | None = None,
    progress: bool = False,
) -> Result:
    """Estimate the trace of f(A) for a real symmetric matrix, from random probes.

    Parameters
    ----------
    f : {"exp", "log", "sqrt", "inv", "invsqrt"} or callable
    A : array, sparse matrix or LinearOperator
    tol : float
        The half-width allowed, relative to the trace.
    confidence : float
        The chance that the interval holds the trace.
    seed : int or numpy.random.Generator, optional
        None stands for a fixed seed, so that a call can be repeated.
    poles, solver
        See `funm_multiply`.
    backend : str, optional
    progress : bool

    Returns
    -------
    Result
        Its error is the interval's half-width: that of sampling, plus a bound on the quadrature
        error. It is never certified, since the interval holds the trace only by chance.
    """
    backend = resolve(backend, A)
    with backend.scope():
        problem = Problem(backend, f, A, tol, solver)
        options = poles, _confidence(confidence), _generator(seed)
        with Progress(progress, "trace", unit="probes") as bar:
            return _sample(problem, Sampler(problem, *options, bar))


def logdet(
    A: Any,
    *,
    tol: float = 1e-2,
    confidence: float = 0.95,
    seed: Any = None,
    method: str = "auto",
    poles: Any = "auto",
    solver: Any = "auto",
    backend: str | Backend | None = None,
    progress: bool = False,
) -> Result:
    """Compute the log-determinant of a symmetric positive definite matrix.

    Parameters
    ----------
    method : {"auto", "exact", "stochastic"}
        "exact" factorises, "stochastic" is ``trace("log", A)``, and "auto" samples a large matrix
        if a few steps on a few probes meet `tol`, and otherwise factorises where that is cheap.
        The result's `factorizations` and `products` show which was done.

    The other parameters are those of `trace`.

    Examples
    --------
    >>> import kryduce as kd
    >>> round(float(kd.logdet([[2, 1], [1, 2]])), 6)
    1.098612
    """
    checks.one_of("method", method, ("auto", "exact", "stochastic"))
    confidence, generator = _confidence(confidence), _generator(seed)
    backend = resolve(backend, A)
    with backend.scope():
        problem = Problem(backend, "log", A, tol, solver)
        with Progress(progress, "logdet", unit="probes") as bar:
            sampler = Sampler(problem, poles, confidence, generator, bar)
            may_sample = method == "auto" and _is_real_symmetric(problem)
            if (may_sample and sampler.from_few_probes) or not _factorizes(problem, method):
                return _sample(problem, sampler)
        value, size = _exact_logdet(problem.pencil), problem.pencil.size
        error = ROUNDING * (size + abs(value) + _sensitivity(problem.pencil))
        return _wrap(problem, value, error, max(problem.tol * abs(value), 4 * ROUNDING * size))


def _factorizes(problem: Problem, method: str) -> bool:
    pencil, possible = problem.pencil, problem.pencil.may_factorize
    if method == "exact" and not possible:
        raise InputError("method='exact' needs a matrix and a direct solver; use 'stochastic'")
    if method != "auto" or not possible:
        return method == "exact"
    entries = getattr(pencil.A.matrix, "nnz", pencil.size**2)
    # Sampling costs grow as the tolerance falls, and a factorisation's do not.
    sampling = _CHEAP_PRODUCTS * 2e-9 * entries * max(1e-3 / problem.tol, 1)
    return pencil.factorization_seconds <= max(_CHEAP_SECONDS, sampling)


def _exact_logdet(pencil: Pencil) -> float:
    if not pencil.is_hermitian:
        raise InputError("A is not symmetric; logdet needs a symmetric positive definite matrix")
    pencil.insist_on_factorizing()
    try:
        factor = pencil.factor(0.0)
    except PoleError:
        raise InputError(
            "log is undefined at 0: A is singular, but must be positive definite"
        ) from None
    if factor.sign == 1 and factor.logdet is None:  # cuDSS does not show its pivots
        factor = factorize(pencil.A.matrix, hermitian=True)
    if factor.sign != 1 or factor.logdet is None:
        raise InputError("log is undefined on the spectrum of A, which is not positive definite")
    return factor.logdet


def _sensitivity(pencil: Pencil) -> float:
    """Estimate how far the log-determinant moves per relative change of A's diagonal.

    That is the trace of the inverse, once the diagonal is scaled to 1. On a regular grid the
    pivots all round alike, so their errors add up, and a condition number says too little.
    """
    backend, roots = pencil.backend, np.sqrt(pencil.A.matrix.diagonal().real)
    random = np.random.default_rng(0).standard_normal((_SENSITIVITY_PROBES, pencil.size))
    probes = backend.to_device(random * roots, backend.double(pencil.is_complex))
    return float(backend.to_host(backend.total(probes * pencil.solve(0.0, probes))).real.mean())


def _confidence(confidence: Any) -> float:
    if not checks.positive_number("confidence", confidence) < 1:
        raise InputError(f"confidence must lie between 0 and 1, such as 0.95, not {confidence!r}")
    return float(confidence)


def _generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(20_260_101 if seed is None else seed)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"seed must be a whole number of 0 or more, or a Generator: {error}"
        ) from None


def _is_real_symmetric(problem: Problem) -> bool:
    return not problem.pencil.is_complex and problem.pencil.is_hermitian


def _sample(problem: Problem, sampler: Sampler) -> Result:
    if not _is_real_symmetric(problem):
        raise InputError("A is not real and symmetric, as a stochastic trace needs")
    value, error = sampler.estimate()
    return _wrap(problem, value, error, problem.tol * abs(value))


def _wrap(problem: Problem, value: float, error: float, allowed: float) -> Result:
    converged = error <= allowed and math.isfinite(error)
    if not converged:
        warn(
            f"the error is {error:.2g} for a value of {value:.6g}, above tol={problem.tol:g} "
            "relative to it: rounding or the limit on probes was reached; raise tol"
        )
    return problem.pencil.result(problem.backend.number(value), error, converged)
