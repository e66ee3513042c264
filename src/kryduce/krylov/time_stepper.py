"""Step control for Philippe and Sidje's Krylov exponential, by the integral of its residual."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from kryduce.backends import Backend
from kryduce.backends.basis import Basis
from kryduce.errors import InputError
from kryduce.krylov.philippe_sidje import UNIT_ROUNDOFF, Deflation, ExponentialStep, Trial
from kryduce.progress import SILENT, Progress
from kryduce.results import Array

_SAFETY = 0.9
# The steps share this part of the tolerance; the rest is for rounding.
_SHARE = 0.5
# A solution that decays faster than its errors needs smaller ones, by at most this factor.
_MOST_LOSS = 1e3
_MOST_GROWTH = 4.0
_STRETCHES = 8
_EARLY_LOOK = 6


@dataclass
class TimeStepper:
    """Follows ``x' = A x`` through a list of times, to a tolerance.

    Attributes
    ----------
    apply : callable
        The product with A.
    dimension, size, corrections : int
        The size of A, that of each basis, and the terms of correction.
    tol : float
        Relative to the solution's 2-norm; or, if `absolute`, absolute in the 1-norm.
    contractive : bool
        Whether errors are known not to grow, as under a generator. Otherwise `rate` counts.
    steps_allowed : float
        The bases that may be built. The last one is stretched over all the time that is left.
    rate : float
        Errors are carried forward as if they grew like ``exp(rate * t)``. If it is a logarithmic
        norm of A, they are bounds.
    norm : float
        A bound on the norm of A, if one is known. Rounding in the products is relative to it.
    rounding : float
        The part of the latest error yielded that is due to rounding.
    """

    backend: Backend
    apply: Callable[[Array], Array]
    dimension: int
    size: int
    corrections: int
    tol: float
    absolute: bool = False
    contractive: bool = False
    deflation: Deflation | None = None
    steps_allowed: float = math.inf
    progress: Progress = SILENT
    rate: float = 0.0
    norm: float = 0.0
    rounding: float = 0.0

    def follow(self, vector: Array, times: list[float]) -> Iterator[tuple[Array, float]]:
        """Yield the solution and its error at each of the rising, positive times."""
        with self.backend.workspace(vector.shape[0], vector.dtype, self.size) as basis:
            yield from self._follow(vector, times, basis)

    def _follow(
        self, vector: Array, times: list[float], basis: Basis
    ) -> Iterator[tuple[Array, float]]:
        now, errors, length, steps = 0.0, (0.0, 0.0), None, 0
        scale, end = 1.0, times[-1]
        pending = iter(times)
        time: float | None = next(pending)
        while time is not None:
            if (norm := self.backend.norm(vector)) == 0 or scale == 0:
                yield 0 * vector, sum(errors) * self._growth(time - now)
                time = next(pending, None)
                continue
            vector, scale, steps = vector * (1 / norm), scale * norm, steps + 1
            step, trial = self._step(basis, vector, scale, end - now, end, length)
            if steps >= self.steps_allowed:
                trial = step.attempt(end - now, self.rate)
            finished = trial.length >= end - now
            while time is not None and (finished or time <= now + trial.length):
                part = trial if time == end and finished else step.attempt(time - now, self.rate)
                truncation, self.rounding = self._carry(step, part, errors, scale)
                yield scale * step.vector(part), truncation + self.rounding
                time = next(pending, None)
            self.progress.advance(trial.length)
            if time is not None:
                errors = self._carry(step, trial, errors, scale)
                vector = step.vector(trial) / (trial.norm or 1.0)
                now, length, scale = now + trial.length, trial.length, scale * trial.norm
                if not math.isfinite(scale):
                    raise OverflowError(f"the exponential overflows before time {now:g}")
            del step  # its vectors must not outlive the next step's

    def _step(
        self,
        basis: Basis,
        vector: Array,
        scale: float,
        left: float,
        span: float,
        length: float | None,
    ) -> tuple[ExponentialStep, Trial]:
        """Build a basis, and find nearly the longest step on it that meets its share."""
        basis.clear()
        step = ExponentialStep(
            self.apply,
            vector,
            basis,
            self.dimension,
            self.corrections,
            self._measure,
            self.deflation,
        )

        def excess(trial: Trial) -> float:
            """The error over what is allowed. No share is smaller than rounding."""
            if trial.error == math.inf:
                return math.inf
            size = 1 / scale if self.absolute else trial.norm / self._loss(trial, left)
            floor = UNIT_ROUNDOFF * (1 + trial.length * step.norm) * trial.norm / 4
            share = max(self.tol * _SHARE * trial.length / span * size, floor)
            return trial.error / max(share, 1e-300)

        may_finish = self.steps_allowed == math.inf and (length is None or left <= length)
        while True:
            step.arnoldi.grow()
            complete = step.arnoldi.invariant or basis.size >= self.size
            if complete or (may_finish and basis.size % _EARLY_LOOK == 0):
                step.prepare()
                if complete:
                    break
                if excess(trial := step.attempt(left, self.rate)) <= 1:
                    return step, trial
        if step.arnoldi.invariant:
            # Breakdown is success: what is left of the residual is rounding, which no step avoids.
            trial = step.attempt(left, self.rate)
            if trial.error < math.inf and (excess(trial) <= 1 or not self.deflation):
                return step, trial

        first = min(length or step.first_length(max(self.tol, UNIT_ROUNDOFF)), left)
        best = _longest_step(step, excess, first, left, self.rate)
        if best is None or left - best.length == left:
            raise InputError(
                f"no step meets tol={self.tol:g} with size={self.size}; raise the size"
            )
        return step, best

    def _measure(self, vector: Array) -> Array:
        if self.absolute:
            return self.backend.norm1(vector)
        return self.backend.xp.sqrt(self.backend.squared_norm(vector))

    def _growth(self, length: float) -> float:
        return 1.0 if self.contractive else math.exp(min(self.rate * length, 700))

    def _loss(self, trial: Trial, left: float) -> float:
        """Foresee how far the solution will fall behind its errors, if it goes on as it does."""
        lag = self.rate * trial.length - math.log(trial.norm + 1e-300)
        return math.exp(min(max(lag, 0) * (left / trial.length - 1), math.log(_MOST_LOSS)))

    def _carry(
        self, step: ExponentialStep, trial: Trial, errors: tuple[float, float], scale: float
    ) -> tuple[float, float]:
        """Return the truncation and rounding errors after a step: the old as grown, and the new."""
        growth = self._growth(trial.length)
        if self.absolute:
            rounding = UNIT_ROUNDOFF * (8 + 2 * trial.length * step.norm) * growth
        else:
            rounding = 8 * UNIT_ROUNDOFF * max(growth, trial.norm) + step.rounding(trial, self.norm)
            rounding *= scale
        after = errors[0] * growth + scale * trial.error, errors[1] * growth + rounding
        return (math.inf, math.inf) if math.isnan(sum(after)) else after


def _longest_step(
    step: ExponentialStep, excess: Callable[[Trial], float], length: float, left: float, rate: float
) -> Trial | None:
    """Shrink a rejected step and stretch an easy one. The basis is paid for, so tries are cheap."""
    best, rejected = None, math.inf
    for tries in range(200):
        trial = step.attempt(length, rate)
        ratio = excess(trial)
        factor = _SAFETY * max(ratio, 1e-300) ** (-1 / max(step.arnoldi.size - 1, 1))
        if ratio > 1:
            rejected, length = length, length * max(factor, 0.1)
        else:
            best, length = trial, min(length * min(max(factor, 1.0), _MOST_GROWTH) ** 2, left)
        if best is None:
            continue
        if ratio > 1 or length >= rejected:
            length = math.sqrt(best.length) * math.sqrt(rejected)
        if tries >= _STRETCHES or length <= best.length * (1 if length == left else 1.04):
            break
    return best
