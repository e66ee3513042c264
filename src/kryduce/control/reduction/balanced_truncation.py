"""The default reduction: interpolate to about twice the order, then balance and truncate.

Balanced truncation is Moore's, doi:10.1109/TAC.1981.1102568. Its error is at most twice the sum of
the Hankel singular values that it drops.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from kryduce.control.projection_bases import ProjectionBases
from kryduce.control.reduction import stability
from kryduce.control.reduction.frequency_grid import (
    FrequencyGrid,
    gap,
    highest,
    log_indicator,
)
from kryduce.control.reduction.verification import Verification
from kryduce.control.system import System, off_spectrum
from kryduce.dense.systems import Balancing, SmallSystem, magnitudes, peak
from kryduce.krylov.blocks import gram
from kryduce.progress import Progress

LARGEST_ORDER = 400
"""The interpolating model grows no further in search of a tolerance."""

_DIRECTIONS = 3
# Large models take one more shift per round for each this many orders, to spare dense work.
_ORDERS_PER_SHIFT = 40
_ROUNDING = 1e-13
# At its order, a model is done once its error is within this factor of the Hankel bound.
_NEAR_THE_BOUND = 4.5
# An unstable pole with a smaller residual than this may be the system's own.
_PLAUSIBLE = 1e-2
_DENSE_SIZE = 600
# A model that has stopped moving is given this many more shifts, where checks find it wrong.
_RETRIES = 8


class Outcome(NamedTuple):
    """A reduced system, its estimated error relative to `norm`, and the shifts that made it."""

    system: SmallSystem
    error: float
    shifts: list[complex]
    norm: float | None = None


class BalancedTruncation:
    """Grows a two-sided model greedily, and cuts it down to an order or to a tolerance.

    Poles at zero are set aside first, and join the model unchanged.
    """

    def __init__(self, system: System, grid: FrequencyGrid, progress: Progress) -> None:
        self._verification = Verification(system, grid)
        self._system = system = grid.integrators.rest if grid.integrators else system
        self._grid, self._progress = grid, progress
        self._bases = ProjectionBases(system, real=not system.is_complex)
        self._model = self._bases.model()
        self._integrators = grid.integrators.part if grid.integrators else self._model
        self._changes: list[float] = []
        self._norm, self._idle = 0.0, 0
        self._earlier_poles = self._model.poles
        self._verdicts: dict[complex, bool] = {}

    def run(self, order: int | None, tol: float | None) -> Outcome:
        """Return the model of this order; with a tolerance, the smallest up to it that meets it."""
        system = self._system
        self._round([self._grid.origin, self._grid.largest])
        outcome, floor = self._grow(order, tol)
        # Where interpolation has failed, a system that is small enough is balanced as it is.
        if system.size <= _DENSE_SIZE and outcome.error > max(
            tol or 1e-6, 20 * floor * bool(order)
        ):
            whole = system.dense()[0]
            self._measure(whole, self._grid.points(whole))
            other = self._cut([whole], 0.0, order, tol)[0]
            outcome = min(outcome, self._verified(other, tol)[0], key=lambda each: each.error)
        return outcome

    def _grow(self, order: int | None, tol: float | None) -> tuple[Outcome, float]:
        largest = min(self._system.size, max(LARGEST_ORDER, 2 * (order or 0)))
        best: Outcome | None = None
        wait, floor, retries = 0, math.inf, _RETRIES
        while True:
            size, change, missed = self._model.order, max(self._changes[-2:]), None
            last = size >= largest or self._idle >= 3 or self._at_rounding()
            last = last or bool(order and len(self._bases.shifts[0]) >= 4 * order + 8)
            settled = bool(tol and len(self._changes) > 2 and change <= tol / 10)
            # Well short of twice the order, the model may already move less than truncation will.
            ample = bool(
                order and (size >= 2 * order or (size >= 1.3 * order + 2 and change <= floor))
            )
            if last or ((settled or ample) and wait <= 0):
                outcome, floor = self._cut(*self._candidates(), order, tol)
                outcome, missed = self._verified(outcome, tol)
                # An estimate that was lower before a check failed was wrong.
                is_better = best is None or missed is not None or outcome.error < 2 * best.error
                best = outcome if is_better or best is None else best
                if tol and (settled or last) and outcome.error <= tol:
                    return outcome, floor
                retries -= last
                if last and (missed is None or size >= largest or retries < 0):
                    return best, floor
                if (
                    order
                    and outcome.system.order >= order
                    and (size >= 2 * order or change <= floor)
                ):
                    if outcome.error <= _NEAR_THE_BOUND * floor:
                        return outcome, floor
                    wait = 2
                wait = max(wait, 2 * settled)
            wait -= 1
            self._round(self._choose(1 + size // _ORDERS_PER_SHIFT) if missed is None else [missed])

    def _verified(self, outcome: Outcome, tol: float | None) -> tuple[Outcome, complex | None]:
        """Check a model that seems to meet the tolerance. If it does not, also return where."""
        if not (tol and outcome.error <= tol):
            return outcome, None
        suspects = {point for turn in (0, 1) for point in self._choose(1, turn)}
        error, point = self._verification.worst(outcome.system, outcome.shifts, [*suspects])
        error = max(outcome.error, error / self._norm)
        return outcome._replace(error=error), None if error <= tol else point

    def _at_rounding(self) -> bool:
        changes = self._changes
        stalled = len(changes) > 10 and 1e-8 > min(changes[:-8]) < 2 * min(changes[-8:])
        return stalled or (len(changes) > 3 and max(changes[-3:]) <= _ROUNDING)

    def _choose(self, count: int, turn: int = 0) -> list[complex]:
        """Take the joint-space estimate and Approximation 2 in turn: each fails alone somewhere."""
        bases, model = self._bases, self._model
        if (len(self._changes) + turn) % 2 and not bases.coincide:
            points = self._grid.points(model, bases.joint)
            return highest(points, gap(bases.joint, model, points), count)
        points = self._grid.points(model)
        return highest(points, log_indicator(bases, model, points, 2), count)

    def _round(self, shifts: list[complex]) -> None:
        before = self._model
        self._earlier_poles = before.poles
        for shift in shifts:
            self._interpolate(off_spectrum(self._system.pencil, shift))
        self._model = model = self._bases.model()
        points = self._grid.points(model, before)
        response = self._measure(model, points)
        self._changes.append(peak(magnitudes(response - before.response(points))) / self._norm)
        self._idle = self._idle + 1 if model.order == before.order else 0
        self._progress.note(order=model.order, change=self._changes[-1])

    def _measure(self, model: SmallSystem, points: np.ndarray) -> np.ndarray:
        """Return a model's response. Its peak, poles on the axis aside, becomes the norm."""
        grid = self._grid
        bounded = response = model.response(points)
        if grid.is_on_axis(model.poles).any():
            with contextlib.suppress(ValueError, np.linalg.LinAlgError):
                bounded = model.part(lambda poles: ~grid.is_on_axis(poles)).response(points)
        norm = min(peak(magnitudes(bounded + d)) for d in (0, self._system.feedthrough))
        if grid.integrators or bounded is not response:
            # With no stable part to speak of, the typical response has to serve.
            typical = float(np.median(magnitudes(response + self._integrators.response(points))))
            norm = typical if norm <= 1e-10 * typical else norm
        self._norm = norm or 1e-300
        return response

    def _interpolate(self, shift: complex) -> None:
        """Match the system at a shift, along the directions in which the model is worst there."""
        bases, backend, pencil = self._bases, self._system.backend, self._system.pencil
        solutions = [pencil.solve(shift, port, bool(side)) for side, port in enumerate(bases.ports)]
        pencil.release(shift)
        self._progress.advance()
        count = min(solutions[0].shape[0], solutions[1].shape[0], _DIRECTIONS)
        if any(rows.shape[0] > count for rows in solutions):
            ports = backend.xp.astype(bases.ports[1], solutions[0].dtype)
            # The pencil solves with A - shift E, which is minus the resolvent's matrix.
            response = -backend.to_host(gram(backend, ports, solutions[0]))
            error = response - self._model.response(np.array([shift]))[0]
            error = np.nan_to_num(error if shift.imag or not bases.real else error.real)
            left, _, right = np.linalg.svd(error)
            mixes = right[:count].conj(), left[:, :count].T
            solutions = [
                backend.to_device(np.ascontiguousarray(m), s.dtype) @ s
                for m, s in zip(mixes, solutions, strict=True)
            ]
        for side, rows in enumerate(solutions):
            bases.add(side, shift, rows)

    def _candidates(self) -> tuple[list[SmallSystem], float]:
        """Return the models to truncate, the most accurate first, and how much that still moves."""
        bases = self._bases
        if bases.joint.order >= self._system.size:
            self._measure(bases.joint, self._grid.points(bases.joint))
            return [bases.joint], 0.0
        # The joint model matches the same data, and often loses less with its unstable part.
        models = [self._model] if bases.coincide else [self._model, bases.joint]
        return models, 0.0 if self._idle else max(self._changes[-2:])

    def _cut(
        self, models: list[SmallSystem], unsettled: float, order: int | None, tol: float | None
    ) -> tuple[Outcome, float]:
        """Truncate the best of the models. Also return the first Hankel value dropped, relative."""
        reference, found = models[0], []
        for model in models:
            try:
                reduced, dropped = self._truncate(model, order, tol)
            except (ValueError, np.linalg.LinAlgError):  # too ill-conditioned to be reordered
                continue
            points = self._grid.points(reference, reduced)
            error = peak(gap(reference, reduced, points)) / self._norm
            found.append((error + unsettled, dropped / self._norm, reduced))
            if error <= max(3 * dropped / self._norm, (tol or 0) / 2):
                break
        error, dropped, reduced = min(
            found, key=lambda each: each[0], default=(math.inf, 0.0, reference)
        )
        shifts = list(self._bases.shifts[0])
        return Outcome(self._integrators + reduced, error, shifts, self._norm), dropped

    def _truncate(
        self, model: SmallSystem, order: int | None, tol: float | None
    ) -> tuple[SmallSystem, float]:
        own, is_stable = self._own_unstable_poles(model), self._grid.is_stable
        balancing, reserved = Balancing(model.part(is_stable)), own.size + self._integrators.order
        kept = len(balancing.values) if order is None else max(order - reserved, 0)
        if tol:
            tails = 2 * np.cumsum(balancing.values[::-1])[::-1]
            kept = min(kept, max(int(np.count_nonzero(tails > tol / 2 * self._norm)), not reserved))
        reduced = balancing.truncate(kept)
        if own.size:
            near = 1e-6 * np.abs(own)
            reduced += model.part(
                lambda poles: ~is_stable(poles) & (np.abs(poles[:, None] - own) <= near).any(axis=1)
            )
        return reduced, float(balancing.values[kept:].max(initial=0))

    def _own_unstable_poles(self, model: SmallSystem) -> np.ndarray:
        """Return the model's poles that are not stable and are the system's, which must be kept."""
        grid = self._grid

        def doubtful(poles: np.ndarray) -> np.ndarray:
            return np.isfinite(poles) & ~grid.is_stable(poles) & ~grid.is_integrator(poles)

        if model.order >= self._system.size or not doubtful(model.poles).any():
            return model.poles[doubtful(model.poles)]
        bases, backend, pencil = self._bases, self._system.backend, self._system.pencil
        poles, vectors = scipy.linalg.eig(model.A, model.E)
        vectors = (
            vectors if model is bases.joint else bases.coordinates[0][:, : model.order] @ vectors
        )
        own = []
        for index in np.flatnonzero(doubtful(poles)):
            pole = complex(poles[index])
            row = bases.lift(vectors[:, [index]].astype(complex))
            weighted = pencil.mass(row)
            leftover = pencil.A(row) - pole * weighted
            residual = backend.norm(leftover[0, :]) / backend.norm(weighted[0, :])
            # Stiff modes swell a residual, so a pole that has stopped moving is suspect too.
            key = complex(pole.real, abs(pole.imag)) if bases.real else pole
            scale = abs(pole)
            earlier = [known for known in self._verdicts if abs(known - key) <= 1e-3 * scale]
            moved = np.abs(self._earlier_poles - pole).min(initial=np.inf)
            if not earlier and min(residual, moved) <= _PLAUSIBLE * scale:
                self._verdicts[key] = stability.is_eigenvalue(self._system, grid, key)
                earlier = [key]
            if earlier and self._verdicts[earlier[0]]:
                own.append(pole)
        return np.array(own, dtype=complex)
