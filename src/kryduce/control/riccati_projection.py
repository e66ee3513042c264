"""The Riccati equation of a plant: solved whole, or projected until its residual is small.

The error of a solution is the closed loop's inverse Lyapunov operator applied to the residual.

A small residual does not show that the closed loop is stable, since the space may have missed an
unstable mode that the outputs barely see. So unless the plant is known to be stable, random vectors
z join the start, and the closed loop's Lyapunov equation with the source ``z z^T`` is solved too.
An unstable eigenvector v has ``|z^T v|^2`` below the residual of any semidefinite solution, so a
small residual leaves it little chance.
"""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kryduce.control.controller import ClosedLoop
from kryduce.control.dissipativity import is_provably_stable
from kryduce.control.galerkin import Galerkin, has_stalled
from kryduce.control.system import System
from kryduce.dense.functions import ROUNDING
from kryduce.dense.lyapunov import AXIS_MARGIN
from kryduce.dense.norms import frobenius, norms
from kryduce.dense.riccati import (
    NoStabilizingSolution,
    Riccati,
    hamiltonian_scaling,
    output_product,
    riccati,
)
from kryduce.krylov.rational_lanczos import RationalLanczos
from kryduce.linalg.pencil import PoleError
from kryduce.progress import Progress
from kryduce.results import Array

# The paper's test (32) is a difference of squares, which rounding keeps above this.
_SMALLEST_SQUARE = 1e-10
# However loose the tolerance, the residual must fall this far, or a slow mode might be missed.
_LARGEST_RESIDUAL = 1e-6
# An unstable mode escapes the random vectors with a chance of about the root of this.
_PROBE_RESIDUAL = 1e-6


class Regulator(NamedTuple):
    """A closed loop and its cost, with the two parts of their relative error.

    `lift` turns a small gain into one on the user's states.
    """

    loop: ClosedLoop
    lift: Callable[[np.ndarray], Array]
    cost: float
    truncation: float
    rounding: float
    is_stable: bool = True

    @property
    def error(self) -> float:
        """The estimated relative error of the gain and of the cost."""
        return self.truncation + self.rounding

    @property
    def by_rounding(self) -> bool:
        """Whether rounding is all that keeps it from being better."""
        return self.is_stable and self.rounding >= self.truncation

    def meets(self, tol: float) -> bool:
        """Whether it is accurate enough, and stable."""
        return self.is_stable and self.error <= tol


def dense_regulator(system: System, start: np.ndarray) -> Regulator:
    """Solve the whole equation on the host."""
    whole, uncertainty = system.dense()
    units = hamiltonian_scaling(whole.A, whole.B, whole.C)
    similarity = units / units[:, None]
    A, B, C, start = whole.A * similarity, whole.B / units[:, None], whole.C * units, start / units
    result, units = riccati(A, B, C, uncertainty * similarity), units * system.units
    gain = B.T @ result.solution
    rounding = max(_rounding(result, B, start, each) for each in (1.0, units))
    return Regulator(
        ClosedLoop(gain, A - B @ gain, start),
        lambda small: system.backend.to_device(small / units),
        max(float(start @ result.solution @ start), 0.0),
        0.0,
        rounding,
    )


def projected_regulator(
    system: System, start: np.ndarray, galerkin: Galerkin, tol: float, largest: float, bar: Progress
) -> Regulator:
    """Project on a space of at most the `largest` order. `galerkin` holds the dual pencil."""
    is_stable = is_provably_stable(galerkin.pencil)
    projection = _Projection(system, start, galerkin, tol, largest, bar)
    if is_stable or not (galerkin.is_hermitian and is_stable is False):
        with contextlib.suppress(_NeedsBasis):
            found = projection.run(0 if is_stable else 1, is_stable=bool(is_stable))
            if found.meets(tol) or not galerkin.may_keep_basis(found.by_rounding):
                return found
    # An eigenvalue that is repeated more often than there are inputs cannot be moved.
    return projection.run(0 if is_stable else len(system.inputs) + 1, keep=True)


class _NeedsBasis(Exception):
    """The plant is unstable, or rounding has spoilt the short recurrence."""


class _Projection:
    """Grows a space for one plant, and judges each projected solution."""

    def __init__(
        self,
        system: System,
        start: np.ndarray,
        galerkin: Galerkin,
        tol: float,
        largest: float,
        bar: Progress,
    ) -> None:
        self._system, self._galerkin, self._backend = system, galerkin, system.backend
        self._tol, self._largest, self._bar = tol, largest, bar
        self._start, mass = start[None, :], system.pencil.E
        if mass and mass.matrix is not None:
            self._start = (mass.matrix @ start)[None, :]
        elif mass:
            self._start = self._backend.to_host(mass(self._backend.to_device(self._start)))
        self._residuals: list[float] = []
        self._floored: Regulator | None = None
        self._condition = 1.0

    def run(self, randoms: int, is_stable: bool = False, keep: bool = False) -> Regulator:
        """Return the first solution that meets the tolerance, or else the best."""
        system, galerkin = self._system, self._galerkin
        extra = np.random.default_rng(1).standard_normal((randoms, system.size))
        probes = np.vstack([system.inputs, self._start])
        galerkin.project(np.vstack([system.outputs, extra]), probes, keep)
        self._lengths = galerkin.dual_norm(system.inputs), galerkin.dual_norm(self._start)
        self._residuals, self._floored, self._solution = [], None, np.zeros((0, 0))
        expects_stable = not keep and (not is_stable or isinstance(galerkin.space, RationalLanczos))
        if galerkin.space.invariant:  # a stable plant without outputs is best left alone
            nothing = ClosedLoop(np.zeros((len(system.inputs), 0)), np.zeros((0, 0)), np.zeros(0))
            return Regulator(nothing, self._lift, 0.0, 0.0, 0.0)
        try:
            with galerkin.thread_limit():
                best = self._grow(expects_stable)
        except PoleError:
            if expects_stable and not galerkin.has_listed_poles:
                raise _NeedsBasis from None
            raise
        if best is None:
            raise NoStabilizingSolution(
                "the plant cannot be stabilised, or so it seems: none of its projections can"
            )
        return best

    def _grow(self, expects_stable: bool) -> Regulator | None:
        galerkin = self._galerkin
        best = before = None
        for _ in galerkin.models(self._bar):
            # As many vectors as states are no longer independent, and their projections mislead.
            if isinstance(galerkin.space, RationalLanczos) and galerkin.size >= self._system.size:
                raise _NeedsBasis
            if expects_stable:
                self._require_stable()
            if found := self._solve():
                if self._is_final(found, before):
                    return found
                best = min(found, best or found, key=lambda each: (not each.is_stable, each.error))
                before = found
            if has_stalled(self._residuals, self._condition) or galerkin.size >= self._largest:
                break
        return best

    def _is_final(self, found: Regulator, before: Regulator | None) -> bool:
        """Whether the tolerance is met, or rounding has become the obstacle."""
        reachable = max(_LARGEST_RESIDUAL, ROUNDING * self._condition)
        if not (found.is_stable and self._residuals[-1] <= reachable):
            return False
        if found.error > self._tol:
            return found.truncation <= found.rounding / 4
        return self._galerkin.space.invariant or _control_settled(found, before, self._tol)

    def _require_stable(self) -> None:
        galerkin = self._galerkin
        solve = np.linalg.eigh if galerkin.is_hermitian else np.linalg.eig
        values, vectors = solve(self._backend.to_host(galerkin.space.J))
        largest = float(np.abs(values).max())
        for index in np.flatnonzero(values.real >= -AXIS_MARGIN * largest):
            pair = values[index], vectors[:, index]
            if galerkin.is_hermitian or galerkin.is_eigenpair(*pair, largest):
                raise _NeedsBasis

    def _solve(self) -> Regulator | None:
        """Solve the projected equation; None if this projection has no stabilising solution."""
        galerkin, outputs = self._galerkin, len(self._system.outputs)
        J, sources, probes = (
            self._backend.to_host(x)
            for x in (galerkin.space.J, galerkin.start, galerkin.space.projections)
        )
        b, start, c, z = probes[:, :-1], probes[:, -1], sources[:, :outputs], sources[:, outputs:]
        scale = float(np.linalg.norm(J, 2))
        guess = np.pad(self._solution, (0, len(J) - len(self._solution)))
        try:
            result = riccati(
                J.T, b, c.T, galerkin.uncertainty(scale), guess if guess.any() else None
            )
        except NoStabilizingSolution as refusal:
            values, vectors = np.linalg.eig(J)
            index = np.argmin(np.abs(values - refusal.pole))
            if galerkin.is_eigenpair(values[index], vectors[:, index], scale):
                raise
            return None
        self._solution = solution = result.solution
        galerkin.feedback = gain = b.T @ solution
        cost = max(float(start @ solution @ start), 0.0)
        residual = galerkin.residual(solution)
        # What lies in a mode's direction is magnified by the time that this mode lasts.
        error = 4 * galerkin.residual(solution @ result.closed_loop.persistence)
        truncation = max(
            _ratio(error * self._lengths[0], self._gain_norm(gain)),
            _ratio(error * self._lengths[1] ** 2, cost),
        )
        escape = galerkin.residual(result.closed_loop(z @ z.T)) / np.vdot(z, z) if z.size else 0.0
        is_stable = bool(escape * self._system.size <= _PROBE_RESIDUAL)
        self._condition = scale * result.closed_loop.inverse_norm
        relative = _ratio(residual, float(norms(c) ** 2 + norms(gain) ** 2))
        self._residuals.append(max(relative, 0.0 if is_stable else float(escape)))
        loop = ClosedLoop(gain, J.T - b @ gain, start)
        found = Regulator(
            loop, self._lift, cost, truncation, _rounding(result, b, start), is_stable
        )
        # A residual that is only rounding, twice running, can show no more. What is left to tell
        # is how far the solution still moves.
        before = self._floored
        self._floored = found if residual <= 10 * ROUNDING * scale * norms(solution) else None
        if before and self._floored:
            return found._replace(truncation=min(truncation, 2 * _distance(found, before)))
        return found

    def _gain_norm(self, gain: np.ndarray) -> float:
        """Return the gain's norm; less, if the user's states magnify an even error more than it."""
        size, units = float(norms(gain)), self._system.units
        if units.min() == units.max() or isinstance(self._galerkin.space, RationalLanczos):
            return size
        backend = self._backend
        own = frobenius(backend, self._lift(gain))
        if self._system.pencil.E:
            rows = self._galerkin.space.combine(backend.to_device(gain.T))
            own *= _ratio(size, frobenius(backend, self._galerkin.pencil.mass(rows)))
        return min(size, own / math.sqrt(np.mean(units**-2)))

    def _lift(self, gain: np.ndarray) -> Array:
        galerkin, backend = self._galerkin, self._backend
        rows = galerkin.pencil.mass(galerkin.space.combine(backend.to_device(gain.T)))
        return rows / backend.to_device(self._system.units)


def _ratio(error: float, size: float) -> float:
    return float(error / size if size else math.inf) if error else 0.0


def _rounding(
    result: Riccati, B: np.ndarray, start: np.ndarray, units: np.ndarray | float = 1.0
) -> float:
    """Estimate the relative rounding error of the gain, in these units, and of the cost."""
    X = result.solution
    gain = max(float(norms(B.T @ each / units)) for each in result.deviations)
    gain += ROUNDING * float(norms(abs(B).T @ abs(X) / units))
    cost = max(abs(start @ each @ start) for each in result.deviations)
    cost += ROUNDING * abs(start) @ abs(X) @ abs(start)
    return 2 * max(
        _ratio(gain, float(norms(B.T @ X / units))), _ratio(cost, abs(start @ X @ start))
    )


def _distance(found: Regulator, before: Regulator) -> float:
    change = found.loop.gain.copy()
    change[:, : before.loop.gain.shape[1]] -= before.loop.gain
    gains = _ratio(float(norms(change)), float(norms(found.loop.gain)))
    return max(gains, _ratio(abs(found.cost - before.cost), found.cost))


def _control_settled(found: Regulator, before: Regulator | None, tol: float) -> bool:
    """The test (32) of arXiv:2103.04054 on the control over time, its integrals in closed form."""
    if not found.loop.start.any() or before is None:
        return True
    loop, other = found.loop, before.loop
    square = output_product(loop, loop)
    change = square - 2 * output_product(loop, other) + output_product(other, other)
    return math.fabs(change) <= max(tol, _SMALLEST_SQUARE) * square
