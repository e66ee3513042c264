"""Step control for the Krylov exponential."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from kryduce.backends import Backend
from kryduce.backends.basis import Basis
from kryduce.errors import InputError
from kryduce.krylov.philippe_sidje import Deflation, ExponentialStep, Trial
from kryduce.progress import SILENT, Progress
from kryduce.results import Array

_ROUNDING = 2.0**-53
_SAFETY = 0.9
# Local estimates are asymptotic, and a stiff correction can double them.
_MARGIN = 2.0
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
        Whether errors are known not to grow, as under a generator.
    steps_allowed : float
        The bases that may be built. The last one is stretched over all the time that is left.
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

    def follow(self, vector: Array, times: list[float]) -> Iterator[tuple[Array, float]]:
        """Yield the solution and its estimated error at each of the rising, positive times."""
        with self.backend.workspace(vector.shape[0], vector.dtype, self.size) as basis:
            yield from self._follow(vector, times, basis)

    def _follow(
        self, vector: Array, times: list[float], basis: Basis
    ) -> Iterator[tuple[Array, float]]:
        now, error, length, steps = 0.0, 0.0, None, 0
        scale, end = 1.0, times[-1]
        pending = iter(times)
        time: float | None = next(pending)
        while time is not None:
            if (norm := self.backend.norm(vector)) == 0 or scale == 0:
                yield 0 * vector, error
                time = next(pending, None)
                continue
            vector, scale, steps = vector * (1 / norm), scale * norm, steps + 1
            step, trial = self._step(basis, vector, scale, end - now, end, length)
            if steps >= self.steps_allowed:
                trial = step.attempt(end - now)
            finished = trial.length >= end - now
            while time is not None and (finished or time <= now + trial.length):
                part = trial if time == end and finished else step.attempt(time - now)
                yield scale * step.vector(part), self._carry(step, part, error, scale)
                time = next(pending, None)
            self.progress.advance(trial.length)
            if time is not None:
                error = self._carry(step, trial, error, scale)
                vector = step.vector(trial) / (trial.norm or 1.0)
                now, length, scale = now + trial.length, trial.length, scale * trial.norm
                if not math.isfinite(scale):
                    raise InputError(f"the exponential overflows before time {now:g}")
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
            size = 1 / scale if self.absolute else trial.norm
            floor = _ROUNDING * (1 + trial.length * step.norm) * trial.norm / 4
            share = max(self.tol / (2 * _MARGIN) * trial.length / span * size, floor)
            return trial.error / max(share, 1e-300) if trial.error < math.inf else math.inf

        may_finish = self.steps_allowed == math.inf and (length is None or left <= length)
        while True:
            step.arnoldi.grow()
            complete = step.arnoldi.invariant or basis.size >= self.size
            if complete or (may_finish and basis.size % _EARLY_LOOK == 0):
                step.prepare()
                if complete:
                    break
                if excess(trial := step.attempt(left)) <= 1:
                    return step, trial
        if step.arnoldi.invariant:
            trial = step.attempt(left)
            if trial.error < math.inf and (excess(trial) <= 1 or not self.deflation):
                return step, trial

        first = min(length or step.first_length(max(self.tol, _ROUNDING)), left)
        best = _longest_step(step, excess, first, left)
        if best is None or left - best.length == left:
            raise InputError(
                f"no step meets tol={self.tol:g} with size={self.size}; raise the size"
            )
        return step, best

    def _measure(self, vector: Array) -> Array:
        if self.absolute:
            return self.backend.norm1(vector)
        return self.backend.xp.sqrt(self.backend.squared_norm(vector))

    def _carry(self, step: ExponentialStep, trial: Trial, error: float, scale: float) -> float:
        """Return the error after a step: the old one as it grew, and the new one."""
        growth = (
            1.0 if self.contractive else max(trial.norm, self._spectral_radius(trial.propagator))
        )
        rounding = _ROUNDING * (8 + 2 * trial.length * step.norm) * growth
        total = error * growth + _MARGIN * scale * trial.error
        total += rounding * (1.0 if self.absolute else scale)
        return math.inf if math.isnan(total) else total

    def _spectral_radius(self, matrix: Array) -> float:
        """Estimate it from the size of a high power."""
        xp = self.backend.xp
        logarithm = 0.0
        for level in range(11):
            size = xp.max(xp.abs(matrix)) + 1e-300
            logarithm = logarithm + xp.log(size) / 2**level
            matrix = (matrix / size) @ (matrix / size)
        return self.backend.scalar(xp.exp(logarithm))


def _longest_step(
    step: ExponentialStep, excess: Callable[[Trial], float], length: float, left: float
) -> Trial | None:
    """Shrink a rejected step and stretch an easy one. The basis is paid for, so tries are cheap."""
    best, rejected = None, math.inf
    for tries in range(200):
        trial = step.attempt(length)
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
