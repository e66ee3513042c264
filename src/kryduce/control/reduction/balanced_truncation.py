"""The default reduction: interpolate to about twice the order, then balance and truncate.

Balanced truncation is Moore's, doi:10.1109/TAC.1981.1102568. Its error is at most twice the sum of
the Hankel singular values that it drops.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from kryduce.control.reduction import stability
from kryduce.control.reduction.frequency_grid import (
    FrequencyGrid,
    gap,
    highest,
    log_indicator,
)
from kryduce.control.reduction.projection_bases import ProjectionBases
from kryduce.control.system import System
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


class Outcome(NamedTuple):
    """A reduced system, its estimated relative error, and the shifts that made it."""

    system: SmallSystem
    error: float
    shifts: list[complex]
    problem: str | None = None


class BalancedTruncation:
    """Grows a two-sided model greedily, and cuts it down to an order or to a tolerance."""

    def __init__(self, system: System, grid: FrequencyGrid, progress: Progress) -> None:
        self._system, self._grid, self._progress = system, grid, progress
        self._bases = ProjectionBases(system, real=not system.is_complex)
        self._model = self._bases.model()
        self._changes: list[float] = []
        self._norm, self._idle = 0.0, 0
        self._earlier_poles = self._model.poles
        self._verdicts: dict[complex, bool] = {}

    def run(self, order: int | None, tol: float | None) -> Outcome:
        """Return the model of this order; with a tolerance, the smallest up to it that meets it."""
        self._round([self._grid.origin, self._grid.largest])
        largest = min(self._system.size, max(LARGEST_ORDER, 2 * (order or 0)))
        best: Outcome | None = None
        wait, floor = 0, math.inf
        while True:
            size, change = self._model.order, max(self._changes[-2:])
            last = size >= largest or self._idle >= 3 or self._at_rounding()
            last = last or bool(order and len(self._bases.shifts[0]) >= 4 * order + 8)
            settled = bool(tol and len(self._changes) > 3 and max(self._changes[-3:]) <= tol / 10)
            # Well short of twice the order, the model may already move less than truncation will.
            ample = bool(
                order and (size >= 2 * order or (size >= 1.3 * order + 2 and change <= floor))
            )
            if last or ((settled or ample) and wait <= 0):
                outcome, floor = self._cut(order, tol)
                best = outcome if best is None or outcome.error < 2 * best.error else best
                if last or (tol and settled and outcome.error <= tol):
                    return best if last else outcome
                if (
                    order
                    and outcome.system.order >= order
                    and (size >= 2 * order or change <= floor)
                ):
                    if outcome.error <= _NEAR_THE_BOUND * floor:
                        return outcome
                    wait = 2
                wait = max(wait, 2 * settled)
            wait -= 1
            self._round(self._choose(1 + size // _ORDERS_PER_SHIFT))

    def _at_rounding(self) -> bool:
        changes = self._changes
        stalled = len(changes) > 10 and 1e-8 > min(changes[:-8]) < 2 * min(changes[-8:])
        return stalled or (len(changes) > 3 and max(changes[-3:]) <= _ROUNDING)

    def _choose(self, count: int) -> list[complex]:
        """Take the joint-space estimate and Approximation 2 in turn: each fails alone somewhere."""
        bases, model = self._bases, self._model
        if len(self._changes) % 2 and not bases.coincide:
            points = self._grid.points(model, bases.joint)
            return highest(points, gap(bases.joint, model, points), count)
        points = self._grid.points(model)
        return highest(points, log_indicator(bases, model, points, 2), count)

    def _round(self, shifts: list[complex]) -> None:
        before = self._model
        self._earlier_poles = before.poles
        for shift in shifts:
            self._interpolate(self._system.off_spectrum(shift))
        self._model = model = self._bases.model()
        points = self._grid.points(model, before)
        response = model.response(points)
        self._norm = (
            min(peak(magnitudes(response + d)) for d in (0, self._system.feedthrough)) or 1e-300
        )
        self._changes.append(peak(magnitudes(response - before.response(points))) / self._norm)
        self._idle = self._idle + 1 if model.order == before.order else 0
        self._progress.note(order=model.order, change=self._changes[-1])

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

    def _cut(self, order: int | None, tol: float | None) -> tuple[Outcome, float]:
        """Truncate the present model. Also return the first Hankel value dropped, relative."""
        bases, size = self._bases, self._system.size
        complete = bases.joint.order >= size
        reference = bases.joint if complete else self._model
        unsettled = 0.0 if complete or self._idle else max(self._changes[-2:])
        found = []
        # The joint model matches the same data, and often loses less with its unstable part.
        for model in [reference] if complete or bases.coincide else [reference, bases.joint]:
            try:
                reduced, dropped = self._truncate(model, order, tol)
            except (ValueError, np.linalg.LinAlgError):  # too ill-conditioned to be reordered
                continue
            error = (
                peak(gap(reference, reduced, self._grid.points(reference, reduced))) / self._norm
            )
            found.append((error + unsettled, dropped / self._norm, reduced))
            if error <= max(3 * dropped / self._norm, (tol or 0) / 2):
                break
        error, dropped, reduced = min(
            found, key=lambda each: each[0], default=(math.inf, 0.0, reference)
        )
        problem = None
        if order and reduced.order > order:
            problem = (
                f"the model needs order {reduced.order} to keep its unstable part; raise order"
            )
        return Outcome(reduced, error, list(bases.shifts[0]), problem), dropped

    def _truncate(
        self, model: SmallSystem, order: int | None, tol: float | None
    ) -> tuple[SmallSystem, float]:
        floor = self._grid.smallest if self._grid.origin else 0.0

        def stable(poles: np.ndarray) -> np.ndarray:
            return poles.real < -stability.margin(poles, floor)

        own = self._own_unstable_poles(model, stable, floor)
        balancing = Balancing(model.part(stable))
        kept = len(balancing.values) if order is None else max(order - own.size, 0)
        if tol:
            tails = 2 * np.cumsum(balancing.values[::-1])[::-1]
            kept = min(kept, max(int(np.count_nonzero(tails > tol / 2 * self._norm)), 1))
        reduced = balancing.truncate(kept)
        if own.size:
            near = 1e-6 * np.abs(own) + 1e-3 * floor
            reduced += model.part(
                lambda poles: ~stable(poles) & (np.abs(poles[:, None] - own) <= near).any(axis=1)
            )
        return reduced, float(balancing.values[kept:].max(initial=0))

    def _own_unstable_poles(
        self, model: SmallSystem, stable: Callable[[np.ndarray], np.ndarray], floor: float
    ) -> np.ndarray:
        """Return the model's unstable poles that are the system's, which must be kept."""
        if stable(model.poles).all():
            return model.poles[:0]
        bases, backend, pencil = self._bases, self._system.backend, self._system.pencil
        poles, vectors = scipy.linalg.eig(model.A, model.E)
        vectors = (
            vectors if model is bases.joint else bases.coordinates[0][:, : model.order] @ vectors
        )
        own = []
        for index in np.flatnonzero(np.isfinite(poles) & ~stable(poles)):
            pole = complex(poles[index])
            row = bases.lift(vectors[:, [index]].astype(complex))
            weighted = pencil.mass(row)
            leftover = pencil.A(row) - pole * weighted
            residual = backend.norm(leftover[0, :]) / backend.norm(weighted[0, :])
            # Stiff modes swell a residual, so a pole that has stopped moving is suspect too.
            key = complex(pole.real, abs(pole.imag)) if bases.real else pole
            scale = max(abs(pole), floor)
            earlier = [known for known in self._verdicts if abs(known - key) <= 1e-3 * scale]
            moved = np.abs(self._earlier_poles - pole).min(initial=np.inf)
            if not earlier and min(residual, moved) <= _PLAUSIBLE * scale:
                self._verdicts[key] = stability.is_eigenvalue(self._system, key, floor)
                earlier = [key]
            if earlier and self._verdicts[earlier[0]]:
                own.append(pole)
        return np.array(own, dtype=complex)
