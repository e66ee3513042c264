"""Interpolating models, and Lin's remainder formula for their error, arXiv:2102.11915.

Theorem 2.1 there is the two-sided formula, Theorem 3.1 the one-sided one, and Remark 4.1 gives the
two approximations.
"""

import math
from collections import Counter
from functools import cached_property
from typing import Any

import numpy as np

from kryduce import checks
from kryduce.backends import Backend, resolve
from kryduce.control.model import ReducedModel
from kryduce.control.projection_bases import ProjectionBases
from kryduce.control.reduction.frequency_grid import log_indicator
from kryduce.control.system import System
from kryduce.errors import InputError
from kryduce.krylov.poles import parse_poles
from kryduce.progress import Progress
from kryduce.results import Array


class InterpolatingModel(ReducedModel):
    """A projection on rational Krylov spaces, which keeps its system so as to give its error.

    With Lambda, phi and psi the monic polynomials of the poles and of the finite right and left
    shifts, let ``G = Lambda**2 / (phi psi)``, or ``Lambda / phi`` for a one-sided model.

    Attributes
    ----------
    left_shifts : array
        Empty for a one-sided model.
    """

    def __init__(
        self, bases: ProjectionBases, *, method: str, error: float, converged: bool
    ) -> None:
        system = bases.system
        super().__init__(
            system.backend,
            bases.model(),
            system.feedthrough,
            bases.shifts[0],
            method=method,
            error=error,
            converged=converged,
            factorizations=system.pencil.factorizations,
        )
        self._bases = bases
        left = np.array(bases.shifts[1], dtype=complex)
        self.left_shifts = system.backend.to_device(left, system.backend.xp.complex128)

    def error_formula(self, s: Any) -> Array:
        """Return the error ``h(s) - h_r(s)`` by Lin's Theorems 2.1 and 3.1.

        That is ``C G(E^-1 A) (s E - A)^-1 B / G(s)``, for one input and one output. It takes a
        factorisation for each point, and on first use one for each shift. The shape is that of
        `transfer`.
        """
        points, system = self._points(s), self._bases.system
        backend, pencil = system.backend, system.pencil
        if len(system.inputs) * len(system.outputs) > 1:
            raise InputError("the error formula needs one input and one output")
        with backend.scope():
            row, factors = self._filtered_input
            errors = []
            for point in points.ravel().tolist():
                state = pencil.solve(point, pencil.mass(row))[0, :]
                pencil.release(point)
                value = -complex(
                    backend.to_host(backend.to_device(system.outputs[0], row.dtype) @ state)
                )
                for pole, shift, scale in factors:
                    value *= scale * (1 if shift == math.inf else point - shift) / (point - pole)
                errors.append(value)
            return self._deliver(np.array(errors, complex).reshape(-1, 1, 1), points)

    def error_indicator(self, s: Any, option: int = 2) -> Array:
        """Return the paper's Approximation 1, ``1 / |G(s)|``, or 2, that times the state's norm.

        They lack a constant, so they show where the error is largest, but not how large it is.
        """
        if checks.whole_number("option", option) > 2:
            raise InputError(f"option must be 1 or 2, not {option}")
        points = self._points(s)
        with self._backend.scope():
            return self._deliver(
                np.exp(log_indicator(self._bases, self._small, points.ravel(), option)), points
            )

    def joint_estimate(self, s: Any) -> Array:
        """Estimate ``h(s) - h_r(s)`` from the Galerkin model on both spaces, with no new solve.

        It is zero if the two bases are the same. The shape is that of `transfer`.
        """
        points = self._points(s)
        with self._backend.scope():
            flat = points.ravel()
            return self._deliver(
                self._bases.joint.response(flat) - self._small.response(flat), points
            )

    def _deliver(self, values: np.ndarray, points: np.ndarray) -> Array:
        on_device = self._backend.to_device(values, self._backend.double(values.dtype.kind == "c"))
        return on_device if points.ndim else on_device[0, ...]

    @cached_property
    def _filtered_input(self) -> tuple[Array, list[tuple[complex, complex, float]]]:
        """Return ``G(E^-1 A) E^-1 b`` at unit length, and each factor's pole, shift and scale."""
        bases, backend, pencil = self._bases, self._backend, self._bases.system.pencil
        if any(side and len(side) != self._small.poles.size for side in bases.shifts):
            raise InputError(
                "the error formula needs one pole per shift, but these spaces lost rank"
            )
        row = pencil.solve(math.inf, backend.to_device(bases.system.inputs, backend.xp.complex128))
        factors = []
        for side in bases.shifts:
            poles = self._small.poles.tolist()
            # Each shift takes the pole nearest its mirror image, so that no factor is huge.
            for shift in sorted(side, key=abs):
                finite = shift != math.inf
                pole = (
                    min(poles, key=lambda pole: abs(pole + shift.conjugate()))
                    if finite
                    else poles[0]
                )
                poles.remove(pole)
                if finite:
                    row = row + complex(shift - pole) * pencil.solve(shift, pencil.mass(row))
                    pencil.release(shift)
                else:
                    row = pencil.solve(math.inf, pencil.A(row)) - pole * row
                scale = backend.norm(row[0, :])
                row = row / (scale or 1.0)
                factors.append((pole, shift, scale))
        return row, factors


def interpolate(
    A: Any,
    B: Any,
    C: Any,
    shifts: Any,
    left_shifts: Any = None,
    *,
    E: Any = None,
    D: Any = None,
    solver: Any = "auto",
    backend: str | Backend | None = None,
    progress: bool = False,
) -> InterpolatingModel:
    """Project a system so that it matches the transfer function at given points.

    Stability is not preserved. The model is real if the system is, and each list of shifts holds
    the conjugates of its own.

    Parameters
    ----------
    A, B, C, E, D
        See `reduce`.
    shifts : sequence
        Real, complex or infinite. Each repeat matches one more derivative.
    left_shifts : sequence, optional
        As many more points, for a two-sided projection. That needs as many inputs as outputs.
    solver, backend, progress
        See `funm_multiply`.

    Returns
    -------
    InterpolatingModel
        Its order is the shifts times the inputs, less where the spaces lose rank.
    """
    sides = [parse_poles(shifts, "shifts")]
    if left_shifts is not None:
        sides.append(parse_poles(left_shifts, "left_shifts"))
    backend = resolve(backend, A, B, C, E)
    with backend.scope():
        system = System(backend, A, B, C, E, solver, D)
        system.require_moderate()
        if len(sides[0]) != len(sides[-1]) or (
            sides[1:] and len(system.inputs) != len(system.outputs)
        ):
            raise InputError(
                "a two-sided projection needs as many left shifts as right, "
                "and as many inputs as outputs"
            )
        if system.pencil.E:
            system.pencil.factor(math.inf)
        paired = all(
            Counter(side) == Counter(shift.conjugate() for shift in side) for side in sides
        )
        bases = ProjectionBases(system, real=paired and not system.is_complex)
        work = [
            (shift, side)
            for side, listed in enumerate(sides)
            for shift in listed
            if not (bases.real and shift.imag < 0)
        ]
        # Equal and conjugate shifts come together, so that one factorisation is held at a time.
        work.sort(key=lambda item: (item[0].real, abs(item[0].imag), item[0].imag))
        with Progress(progress, "interpolate", len(work), "shifts") as bar:
            for index, (shift, side) in enumerate(work):
                bases.continue_with(side, shift)
                following = work[index + 1][0] if index + 1 < len(work) else None
                if following != shift and (
                    following != shift.conjugate() or system.pencil.is_complex
                ):
                    system.pencil.release(shift)
                bar.advance()
        model = InterpolatingModel(bases, method="interpolation", error=math.nan, converged=True)
        model.shifts, model.left_shifts = (
            backend.to_device(np.array(side, dtype=complex), backend.xp.complex128)
            for side in [*sides, []][:2]
        )
        return model
