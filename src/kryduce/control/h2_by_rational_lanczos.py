"""`h2_norm`, by the rational Lanczos method of Palitta, Pozza and Simoncini, arXiv:2103.04054.

Their stopping rule (25) compares iterates; the one here uses residuals. Let L be the Lyapunov
operator, and R and S the residuals of the two Gramians on one Galerkin space. The error of the
squared norm is ``trace(S L^-1(R))``, which is at most ``|R| |S| |L^-1|``.
"""

import contextlib
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kryduce import checks
from kryduce.backends import Backend, resolve
from kryduce.backends.cpu.blas import BLAS_LIMIT
from kryduce.control.dissipativity import is_provably_stable
from kryduce.control.galerkin import Galerkin, has_stalled, shortfall
from kryduce.control.system import System
from kryduce.dense.equations import balance
from kryduce.dense.lyapunov import (
    AXIS_MARGIN,
    EPSILON,
    Gramians,
    LyapunovSolver,
    error_of_root,
    hammarling,
)
from kryduce.dense.systems import SmallSystem
from kryduce.errors import InputError, warn
from kryduce.linalg.pencil import PoleError
from kryduce.progress import Progress
from kryduce.results import Result

# A dense solve comes first up to one size. Up to the next it follows a projection that rounding
# has stopped, and up to the last it takes over from one that grows too large.
_DENSE_FIRST, _DENSE_SECOND, _DENSE_LAST = 500, 1200, 3000
# However loose the tolerance, the residuals must fall this far, or a slow mode might be missed.
_LARGEST_RESIDUALS = 1e-6


class _Estimate(NamedTuple):
    """A norm, the two parts of its error, and the product of the relative residuals."""

    norm: float
    truncation: float
    rounding: float
    residuals: float = 0.0

    @property
    def error(self) -> float:
        return self.truncation + self.rounding

    @property
    def relative(self) -> float:
        if not self.error < self.norm:
            return math.inf if self.error or self.norm else 0.0
        return self.error / self.norm


_UNKNOWN = _Estimate(0.0, math.inf, 0.0, math.inf)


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
        is_free = method == "auto" and isinstance(poles, str) and poles == "auto"
        estimate = _by_best_method(system, galerkin, is_free, tol, bar)
        if not estimate.relative <= tol and system.is_decoupled():
            estimate = _Estimate(0.0, 0.0, 0.0)
        if not (converged := bool(estimate.relative <= tol)):
            warn(shortfall(estimate.relative, tol, estimate.rounding >= estimate.truncation))
        scale = scales[0] * scales[1]
        value = backend.number(scale * estimate.norm)
        return system.pencil.result(value, float(scale * estimate.error), converged)


class _Unstable(InputError):
    """The system has a mode that does not decay."""


def _infinite(reason: str) -> InputError:
    return _Unstable(
        f"the system is unstable: {reason}; the H2 norm is infinite unless every mode decays"
    )


def _at(pole: complex) -> str:
    return f"it has an eigenvalue at or beyond {pole if pole.imag else pole.real:.6g}"


def _by_best_method(
    system: System, galerkin: Galerkin, is_free: bool, tol: float, bar: Progress
) -> _Estimate:
    size, is_hermitian = system.size, galerkin.is_hermitian
    if is_free and size <= (_DENSE_FIRST // 4 if is_hermitian else _DENSE_FIRST):
        return _dense(system)
    if is_hermitian and is_provably_stable(system.pencil) is False:
        raise _infinite("A is not negative definite")
    if not (system.inputs.any() and system.outputs.any()):
        return _Estimate(0.0, 0.0, 0.0)
    may_take_over = is_free and size <= _DENSE_LAST and not is_hermitian
    largest = size // 6 if may_take_over else math.inf
    try:
        estimate = _projected(system, galerkin, tol, largest, bar)
    except PoleError as error:
        if galerkin.has_listed_poles:
            raise
        raise _infinite("an eigenvalue lies right of the axis") from error
    except _Unstable:
        # Far from normal, a Ritz pair can converge where there is no eigenvalue.
        if is_hermitian or size > _DENSE_SECOND:
            raise
        return _dense(system)
    is_unfinished = may_take_over and estimate.truncation > estimate.rounding
    is_unfinished |= galerkin.size >= size
    if estimate.relative > tol and (is_unfinished or (is_free and size <= _DENSE_SECOND)):
        return min(_dense(system), estimate, key=lambda each: each.error)
    return estimate


def _dense(system: System) -> _Estimate:
    whole, uncertainty = system.dense()
    A, units = balance(whole.A)
    gramians = Gramians(A, whole.B / units[:, None], whole.C * units)
    pole = complex(gramians.poles[np.argmax(gramians.poles.real)])
    if pole.real >= 0:
        raise _infinite(_at(pole))
    norm, error = gramians.h2_norm(uncertainty * units / units[:, None])
    if pole.real >= -AXIS_MARGIN * np.abs(gramians.poles).max() and not error <= norm / 100:
        raise _infinite(_at(pole) + ", which rounding cannot tell from the axis")
    return _Estimate(norm, 0.0, error)


def _projected(
    system: System, galerkin: Galerkin, tol: float, largest: float, bar: Progress
) -> _Estimate:
    """Grow a space until the residuals are small, or can fall no further."""
    evaluate = _begin(system, galerkin)
    best, history = _UNKNOWN, []
    with contextlib.nullcontext() if galerkin.is_hermitian else BLAS_LIMIT.hold():
        for _ in galerkin.models(bar):
            estimate = evaluate(tol)
            history.append(estimate.residuals)
            best = estimate if estimate.error <= best.error else best
            if estimate.residuals <= min(tol, _LARGEST_RESIDUALS) and (
                estimate.relative <= tol or estimate.truncation <= estimate.rounding / 4
            ):
                return estimate
            if has_stalled(history) or galerkin.size >= largest:
                break
    # With residuals still large, the small problem says little about the modes outside it.
    return (
        best
        if best.residuals <= tol
        else best._replace(truncation=max(best.truncation, best.norm * min(best.residuals, 1)))
    )


def _begin(system: System, galerkin: Galerkin) -> Callable[[float], _Estimate]:
    """Start from both B and C where that is affordable: the error is then of second order."""
    pencil, inputs, outputs = system.pencil, system.inputs, system.outputs.conj()
    # A Hermitian system is its own dual, and the narrower block is cheaper.
    if galerkin.is_hermitian and len(outputs) < len(inputs):
        inputs, outputs = outputs, inputs
    both = len(outputs) <= 2 * len(inputs) + 2
    if galerkin.is_hermitian:
        galerkin.project(
            np.vstack([inputs, outputs]) if both else inputs, None if both else outputs
        )
    elif both := both and pencil.has_entries and not callable(pencil.solver):
        galerkin.project_both_sides(system)
    else:
        galerkin.project(inputs, outputs)
    # With no Gramian of its own, the other equation's residual is its whole source.
    source = None if both else galerkin.dual_norm(outputs) ** 2
    if galerkin.is_hermitian:
        return partial(_hermitian_estimate, galerkin, len(inputs), source)
    return partial(_general_estimate, galerkin, source)


def _hermitian_estimate(
    galerkin: Galerkin, inputs: int, source: float | None, tol: float
) -> _Estimate:
    """Solve both small equations in the eigenvectors of J."""
    backend, space, norm = galerkin.backend, galerkin.space, np.linalg.norm
    values, vectors = (backend.to_host(x) for x in backend.xp.linalg.eigh(space.J))
    if values[-1] >= AXIS_MARGIN * values[0]:
        if is_provably_stable(galerkin.pencil):
            return _UNKNOWN  # the eigenvalue is too small for a projection to show
        raise _infinite(_at(complex(values[-1])))
    start = vectors.conj().T @ backend.to_host(galerkin.start)
    b, c = start[:, :inputs], start[:, inputs:]
    if source is not None:
        c = vectors.conj().T @ backend.to_host(space.projections)
    sums = -values[:, None] - values
    reach, sight = b @ b.conj().T / sums, c @ c.conj().T / sums
    terms = (reach * sight.conj()).real * sums
    value, cancellation = math.sqrt(max(terms.sum(), 0)), 4 * EPSILON * np.abs(terms).sum()
    rounding = error_of_root(value, cancellation)
    if rounding > tol / 10 * value:  # a factor of the Gramian loses only half as many digits
        factor = hammarling(np.diag(values), b)
        value = float(norm(c.conj().T @ factor))
        rounding = 4 * EPSILON * float(norm(abs(c).T @ abs(factor)))
    rounding += error_of_root(value, -2 * EPSILON * values[0] * float(norm(reach @ sight)))
    reach, sight, rates = vectors @ reach, vectors @ sight, -values
    residuals = galerkin.residual(reach) / norm(b) ** 2
    # What lies in a mode's direction is magnified only by the time that this mode lasts.
    if source is None:
        residuals *= galerkin.residual(sight) / norm(c) ** 2
        error = 2 * math.prod(galerkin.residual(each / np.sqrt(rates)) for each in (reach, sight))
    else:
        error = 2 * galerkin.residual(reach / rates) * source
    return _Estimate(value, error_of_root(value, error), rounding, float(residuals))


def _general_estimate(galerkin: Galerkin, source: float | None, tol: float) -> _Estimate:
    """Solve both small equations by a Schur form. A projection need not be stable."""
    space, norm = galerkin.space, np.linalg.norm
    J, b, c = (galerkin.backend.to_host(x) for x in (space.J, galerkin.start, space.projections))
    solve = LyapunovSolver(J)
    largest = float(np.abs(solve.poles).max())
    if is_unstable := solve.poles.real.max() >= -AXIS_MARGIN * largest:
        values, vectors = np.linalg.eig(J)
        doubtful = np.flatnonzero(values.real >= -AXIS_MARGIN * largest)
        for index in doubtful[np.argsort(np.abs(values[doubtful]))[:20]]:
            if galerkin.is_eigenpair(values[index], vectors[:, index], largest):
                raise _infinite(_at(complex(values[index])))
    reach = solve(b @ b.conj().T)
    first = math.sqrt(2) * galerkin.residual(reach)
    second = source or math.sqrt(2) * galerkin.dual_residual(solve(c @ c.conj().T, adjoint=True))
    residuals = float(first * second / (norm(b) ** 2 * (source or norm(c) ** 2)))
    if not residuals < math.inf:
        return _UNKNOWN
    model, spurious = SmallSystem(J, b, c.conj().T), 0.0
    try:
        if is_unstable:  # that part belongs to the error
            rest = model.part(lambda poles: poles.real >= -AXIS_MARGIN * largest)
            model = model.part(lambda poles: poles.real < -AXIS_MARGIN * largest)
            spurious = Gramians(-rest.A, rest.B, rest.C).h2_norm()[0]
        value, rounding = Gramians(model.A, model.B, model.C).h2_norm(EPSILON * largest)
    except (ValueError, np.linalg.LinAlgError):  # an empty part, or one that cannot be split off
        return _UNKNOWN
    truncation = error_of_root(value, first * second * solve.inverse_norm) + spurious
    return _Estimate(value, truncation, rounding, residuals)
