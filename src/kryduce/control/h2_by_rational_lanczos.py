"""`h2_norm`, by the rational Lanczos method of Palitta, Pozza and Simoncini, arXiv:2103.04054.

Their stopping rule (25) compares iterates; the one here uses residuals.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from kryduce import checks
from kryduce.backends import Backend, resolve
from kryduce.control.dissipativity import is_provably_stable
from kryduce.control.galerkin import Galerkin, has_stalled, shortfall
from kryduce.control.gramians import (
    UNKNOWN,
    Estimate,
    UnstableSystem,
    dense_estimate,
    general_estimate,
    hermitian_estimate,
    infinite,
)
from kryduce.control.system import System
from kryduce.dense.functions import ROUNDING
from kryduce.errors import warn
from kryduce.linalg.pencil import PoleError
from kryduce.progress import Progress
from kryduce.results import Result

# A dense solve comes first up to one size. Up to the next it follows a projection that rounding
# has stopped, and up to the last it takes over from one that grows too large.
_DENSE_FIRST, _DENSE_SECOND, _DENSE_LAST = 500, 1200, 3000
# However loose the tolerance, the residuals must fall this far, or a slow mode might be missed.
_LARGEST_RESIDUALS = 1e-6


def h2_norm(
    A: Any,
    B: Any,
    C: Any,
    *,
    E: Any = None,
    tol: float = 1e-8,
    poles: Any = "auto",
    solver: Any = "auto",
    method: str = "auto",
    backend: str | Backend | None = None,
    progress: bool = False,
) -> Result:
    """Compute the H2 norm of the stable system ``E x' = A x + B u``, ``y = C x``.

    Parameters
    ----------
    A, E : array, sparse matrix or LinearOperator
    B : array
        One column per input.
    C : array
        One row per output.
    tol : float
        The relative error allowed.
    method : {"auto", "lanczos", "arnoldi"}
        "auto" solves a small system densely, and otherwise takes basis-free Lanczos if A is
        symmetric and E is positive definite.
    poles, solver
        See `funm_multiply`.
    backend : str, optional
    progress : bool

    Returns
    -------
    Result
        The error is an estimate, from the residuals of the two Lyapunov equations.

    Raises
    ------
    InputError
        If the system is unstable, so that the norm is infinite.

    Examples
    --------
    >>> import kryduce as kd
    >>> round(float(kd.h2_norm([[-2]], [[1]], [[3]])), 6)
    1.5
    """
    tol = checks.positive_number("tol", tol)
    backend = resolve(backend, A, B, C, E)
    with backend.scope(), Progress(progress, "h2_norm", unit="steps") as bar:
        system = System(backend, A, B, C, E, solver).balanced()
        scales = [float(np.abs(side).max()) or 1.0 for side in (system.inputs, system.outputs)]
        system = system.with_ports(system.inputs / scales[0], system.outputs / scales[1])
        galerkin = Galerkin(system.pencil, method, poles, tol, system.is_complex)
        estimate = _by_best_method(system, galerkin, tol, bar)
        if not estimate.relative <= tol and system.is_decoupled():
            estimate = Estimate(0.0, 0.0, 0.0)
        if not (converged := bool(estimate.relative <= tol)):
            warn(shortfall(estimate.relative, tol, estimate.by_rounding))
        scale = scales[0] * scales[1]
        value = backend.number(scale * estimate.norm)
        return system.pencil.result(value, float(scale * estimate.error), converged)


def _by_best_method(system: System, galerkin: Galerkin, tol: float, bar: Progress) -> Estimate:
    size, is_hermitian, is_open = system.size, galerkin.is_hermitian, galerkin.is_open
    if is_open and size <= (_DENSE_FIRST // 4 if is_hermitian else _DENSE_FIRST):
        return dense_estimate(system)
    if is_hermitian and is_provably_stable(system.pencil) is False:
        raise infinite("A is not negative definite")
    if not (system.inputs.any() and system.outputs.any()):
        return Estimate(0.0, 0.0, 0.0)
    may_take_over = is_open and size <= _DENSE_LAST and not is_hermitian
    largest = size // 6 if may_take_over else math.inf
    try:
        estimate = _projected(_begin(system, galerkin), galerkin, tol, largest, bar)
        if estimate.relative > tol and galerkin.may_keep_basis(estimate.by_rounding):
            other = _projected(_begin(system, galerkin, keep=True), galerkin, tol, largest, bar)
            estimate = min(other, estimate, key=lambda each: each.error)
    except PoleError as error:
        if galerkin.has_listed_poles:
            raise
        raise infinite("an eigenvalue lies right of the axis") from error
    except UnstableSystem:
        # Far from normal, a Ritz pair can converge where there is no eigenvalue.
        if is_hermitian or size > _DENSE_SECOND:
            raise
        return dense_estimate(system)
    is_unfinished = may_take_over and not estimate.by_rounding
    is_unfinished |= galerkin.size >= size
    if estimate.relative > tol and (is_unfinished or (is_open and size <= _DENSE_SECOND)):
        return min(dense_estimate(system), estimate, key=lambda each: each.error)
    return estimate


def _projected(
    evaluate: Callable[[float], Estimate],
    galerkin: Galerkin,
    tol: float,
    largest: float,
    bar: Progress,
) -> Estimate:
    """Grow a space until the residuals are small, or can fall no further."""
    best, history = UNKNOWN, []
    with galerkin.thread_limit():
        for _ in galerkin.models(bar):
            estimate = evaluate(tol)
            history.append(estimate.residuals)
            best = estimate if estimate.error <= best.error else best
            if estimate.relative <= tol and estimate.residuals <= _LARGEST_RESIDUALS:
                return estimate
            reachable = max(_LARGEST_RESIDUALS, ROUNDING * estimate.condition)
            if estimate.truncation <= estimate.rounding / 4 and estimate.residuals <= reachable:
                return estimate
            if has_stalled(history, best.condition) or galerkin.size >= largest:
                break
            if estimate is UNKNOWN and galerkin.is_hermitian:
                break
    # With residuals still large, the small problem says little about the modes outside it.
    doubt = best.norm * min(best.residuals, 1) if best.residuals > _LARGEST_RESIDUALS else 0.0
    return best._replace(truncation=max(best.truncation, doubt))


def _begin(system: System, galerkin: Galerkin, keep: bool = False) -> Callable[[float], Estimate]:
    """Start from both B and C where that is affordable: the error is then of second order."""
    pencil, inputs, outputs = system.pencil, system.inputs, system.outputs.conj()
    # A Hermitian system is its own dual, and the narrower block is cheaper.
    if galerkin.is_hermitian and len(outputs) < len(inputs):
        inputs, outputs = outputs, inputs
    both = len(outputs) <= 2 * len(inputs) + 2
    if galerkin.is_hermitian:
        galerkin.project(
            np.vstack([inputs, outputs]) if both else inputs, None if both else outputs, keep
        )
    elif both := both and pencil.has_entries and not callable(pencil.solver):
        galerkin.project_both_sides(system)
    else:
        galerkin.project(inputs, outputs)
    # With no Gramian of its own, the other equation's residual is its whole source.
    source = None if both else galerkin.dual_norm(outputs) ** 2
    if galerkin.is_hermitian:
        return partial(hermitian_estimate, galerkin, len(inputs), source)
    return partial(general_estimate, galerkin, source)
