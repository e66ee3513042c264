"""`reduce`: model order reduction, by one of several methods."""

from typing import Any

import numpy as np

from kryduce import checks
from kryduce.backends import Backend, resolve
from kryduce.backends.cpu.blas import BLAS_LIMIT
from kryduce.control.model import ReducedModel
from kryduce.control.reduction import stability
from kryduce.control.reduction.aaa import aaa
from kryduce.control.reduction.balanced_truncation import BalancedTruncation, Outcome
from kryduce.control.reduction.frequency_grid import FrequencyGrid
from kryduce.control.reduction.greedy_shifts import greedy
from kryduce.control.reduction.irka import irka
from kryduce.control.reduction.remainder_formula import InterpolatingModel
from kryduce.control.reduction.verification import Verification
from kryduce.control.system import System
from kryduce.dense.systems import magnitudes, peak
from kryduce.errors import InputError, warn
from kryduce.krylov.poles import parse_poles
from kryduce.progress import Progress

DEFAULT_TOLERANCE = 1e-4

_GREEDY_OPTIONS = {"arksm": 0, "greedy1": 1, "greedy2": 2, "greedy": 2}
METHODS = ("auto", *_GREEDY_OPTIONS, "irka", "aaa")


def reduce(
    A: Any,
    B: Any,
    C: Any,
    *,
    E: Any = None,
    D: Any = None,
    order: int | None = None,
    tol: float | None = None,
    method: str = "auto",
    shifts: Any = None,
    solver: Any = "auto",
    backend: str | Backend | None = None,
    progress: bool = False,
) -> ReducedModel:
    """Replace ``E x' = A x + B u``, ``y = C x + D u`` by a small system that behaves like it.

    Parameters
    ----------
    A, E : array or sparse matrix
        E must be invertible.
    B, C, D : array
        One column per input, and one row per output.
    order : int, optional
        The order wanted. A system that supports no such order gives the order reached.
    tol : float, optional
        The largest error on the imaginary axis, relative to the largest response; with poles on
        the axis, to that of the rest. It is checked against the full system. With an order too,
        that is the most that it may take. With neither, the tolerance is 1e-4.
    method : {"auto", "arksm", "greedy1", "greedy2", "irka", "aaa"}
        "auto" gives a real, stable model about as accurate as balanced truncation, for about one
        factorisation per order; a system keeps its unstable poles and those on the axis. The
        others are the methods of Lin's paper and its peers. They may be unstable, and all but IRKA
        are complex. "greedy" is "greedy2".
    shifts : sequence, optional
        IRKA's first shifts.
    solver, backend, progress
        See `funm_multiply`.

    Returns
    -------
    ReducedModel
        ARKSM, the greedy methods and IRKA give an `InterpolatingModel`.

    Warns
    -----
    AccuracyWarning
        If the tolerance is not met, IRKA does not settle, or stability is lost.

    Examples
    --------
    >>> import numpy as np, kryduce as kd
    >>> model = kd.reduce(np.diag(-np.arange(1.0, 101)), np.ones(100), np.ones(100), tol=1e-3)
    >>> model.order, model.stable
    (5, True)
    """
    checks.one_of("method", method, METHODS)
    if shifts is not None:
        if method != "irka":
            raise InputError(
                "shifts are IRKA's first ones; kryduce.interpolate projects at given shifts"
            )
        shifts = parse_poles(shifts, "shifts")
        if not np.isfinite(shifts).all():
            raise InputError("IRKA's first shifts must be finite")
        order = len(shifts) if order is None else order
    order = None if order is None else checks.whole_number("order", order)
    tol = DEFAULT_TOLERANCE if tol is None and order is None else tol
    tol = None if tol is None else checks.positive_number("tol", tol)
    backend = resolve(backend, A, B, C, E)
    # NumPy and SciPy each bring a BLAS, and on these small matrices their two pools only collide.
    with backend.scope(), BLAS_LIMIT.hold(), Progress(progress, "reduce", unit="shifts") as bar:
        system = System(backend, A, B, C, E, solver, D).balanced()
        system.require_moderate()
        system.pencil.insist_on_factorizing()
        grid = FrequencyGrid(system)
        if method == "auto" or system.is_decoupled():
            model, problem = _by_default(system, grid, method, order, tol, bar)
        else:
            model, problem = _by_other_method(system, grid, method, order, tol, shifts, bar)
        if tol and not model.error <= tol and not problem:
            remedy = "raise order or tol" if order else "raise tol"
            remedy += "" if method == "auto" else ", or use method='auto'"
            problem = (
                f"the estimated relative error is {model.error:.2g}, above tol={tol:g}; {remedy}"
            )
        poles = backend.to_host(model.poles)
        if not (problem or model.stable or stability.has_unstable_mode(system, grid, poles)):
            problem = "the reduced model has lost stability; use method='auto', or another order"
    model.factorizations, model.converged = system.pencil.factorizations, problem is None
    if problem:
        warn(problem)
    return model


def _model(system: System, outcome: Outcome, method: str, constant: complex = 0) -> ReducedModel:
    return ReducedModel(
        system.backend,
        outcome.system,
        system.feedthrough + constant,
        outcome.shifts,
        method=method,
        error=outcome.error,
        converged=True,
        factorizations=0,
        norm=outcome.norm,
    )


def _by_default(
    system: System,
    grid: FrequencyGrid,
    method: str,
    order: int | None,
    tol: float | None,
    bar: Progress,
) -> tuple[ReducedModel, str | None]:
    """Return the model, and what went wrong, if anything."""
    model = _model(system, BalancedTruncation(system, grid, bar).run(order, tol), method)
    if order and model.order > order:
        return model, (
            f"the model needs order {model.order} to keep its unstable part "
            "and its poles on the axis; raise order"
        )
    return model, None


def _by_other_method(
    system: System,
    grid: FrequencyGrid,
    method: str,
    order: int | None,
    tol: float | None,
    shifts: list[complex] | None,
    bar: Progress,
) -> tuple[ReducedModel, str | None]:
    """Return the model, checked against the system, and what went wrong, if anything."""
    if method == "irka" and not order:  # it has no rule of its own for the order
        order = BalancedTruncation(system, grid, bar).run(None, tol).system.order
    system.pencil.release(grid.origin)
    problem, constant = None, 0j
    if method == "aaa":
        outcome, constant = aaa(system, grid, order, tol)
        model, small, used = (
            _model(system, outcome, method, constant),
            outcome.system,
            outcome.shifts,
        )
    else:
        if method == "irka":
            bases, error, problem = irka(system, grid, order or 1, shifts, bar)
        else:
            bases, error = greedy(system, grid, _GREEDY_OPTIONS[method], order, tol, bar)
        model = InterpolatingModel(bases, method=method, error=error, converged=True)
        small, used = bases.model(), bases.shifts[0]
    # These methods only approximate a pole on the axis, and its peak is no scale for the error.
    is_undamped = grid.integrators or (abs(small.poles.real) <= 1e-6 * abs(small.poles)).any()
    if tol or is_undamped:
        norm = peak(magnitudes(small.response(grid.points(small, both_signs=True)) + constant))
        if is_undamped:
            norm = BalancedTruncation(system, grid, bar).run(None, 1e-2).norm or norm
        error = Verification(system, grid).worst(small, used, [], constant)[0]
        model.error, model._norm = max(model.error, error / (norm or 1)), norm
    return model, problem
