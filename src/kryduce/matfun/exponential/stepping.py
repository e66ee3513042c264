"""The Krylov methods for the exponential, each run under an envelope for the growth of errors."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from kryduce.krylov.blocks import row_norms
from kryduce.krylov.philippe_sidje import Deflation
from kryduce.krylov.time_stepper import TimeStepper
from kryduce.linalg.operator import Operator
from kryduce.linalg.pencil import Pencil
from kryduce.matfun.exponential import growth
from kryduce.matfun.exponential.growth import Envelope, LogarithmicNorm
from kryduce.matfun.exponential.shift_and_invert import Stage, general_windows, hermitian_windows
from kryduce.matfun.problem import ratio
from kryduce.progress import Progress
from kryduce.results import Array

# Polynomial steps smooth the solution over this much stiffness before the first window.
_SMOOTHING = 300.0
_PROBE_TOLERANCE = 1e-2

Follow = Callable[[Array, list[float], float, float], Iterator[Stage]]


class Scheme(NamedTuple):
    """The user's options; see `expv`."""

    method: str = "auto"
    size: int = 30
    corrections: int = 1
    deflation: Deflation | None = None
    solver: Any = "auto"
    progress: bool = False


class Solution(NamedTuple):
    """The rows of ``exp(t A) V`` at one time, with their 2-norms and their errors on the host.

    Some methods also bound the error of every entry, in `entrywise`.
    """

    rows: Array
    sizes: np.ndarray
    errors: np.ndarray
    certified: bool
    entrywise: Array = None

    @property
    def relative(self) -> float:
        """The largest relative error of a row."""
        return max(map(ratio, self.errors, self.sizes))


class Stepping:
    """Follows each row through the times. A is scaled if its squares could overflow or underflow.

    Attributes
    ----------
    truncated : bool
        Whether the latest run's error was mostly truncation, and not rounding.
    """

    def __init__(self, operator: Operator, sign: float, dtype: Any, scheme: Scheme) -> None:
        self._operator, self._backend, self._dtype = operator, operator.backend, dtype
        largest = operator.largest_entry or 1.0
        self._unit = 1.0 if 1e-50 < largest < 1e50 else math.ldexp(0.5, math.frexp(largest)[1])
        self._factor, self._scheme = sign / self._unit, scheme
        self._growth = LogarithmicNorm(operator, self._factor, scheme.solver)
        self.truncated, self._proved = False, True

    @cached_property
    def pencil(self) -> Pencil:
        """The shifted solves."""
        return Pencil(self._operator, None, self._scheme.solver)

    @property
    def factorizations(self) -> int:
        """Those made so far, for solves and for proofs."""
        solves = self.pencil.factorizations if "pencil" in vars(self) else 0
        return solves + self._growth.factorizations

    def keeps_mass(self, rows: np.ndarray) -> np.ndarray:
        """Say for each row whether it stays nonnegative, with the same sum."""
        signs = (rows.real.min(axis=1, initial=0) >= 0) & (rows.dtype.kind == "f")
        signs = self._backend.across(signs, lambda each: np.all(each, axis=0))
        return signs & bool(signs.any() and self._factor > 0 and self._generates)

    def polynomial(
        self, rows: np.ndarray, spans: list[float], tol: float
    ) -> Iterator[list[Solution]]:
        """Yield ever better solutions by Philippe and Sidje's method."""
        return self._runs(self._by_products, rows, spans, tol)

    def rational(
        self, rows: np.ndarray, spans: list[float], tol: float
    ) -> Iterator[list[Solution]]:
        """Yield ever better solutions by shift and invert."""
        return self._runs(self._by_solves, rows, spans, tol)

    @cached_property
    def _generates(self) -> bool:
        return growth.generates(self._operator)

    def _runs(
        self, follow: Follow, rows: np.ndarray, spans: list[float], tol: float
    ) -> Iterator[list[Solution]]:
        spans = [span * self._unit for span in spans]
        for envelope in self._growth.envelopes(
            spans[-1], partial(self._observe, follow, spans[-1])
        ):
            found, rounding = self._run(follow, rows, spans, tol, envelope)
            yield found
            worst = max(each.relative for each in found)
            # Errors outgrew the solution, so they are made smaller to begin with.
            if self.truncated and (rounding < tol or not envelope.proved):
                tighter = max(tol * min(tol / worst, 1e-2) / 4, 1e-30)
                yield self._run(follow, rows, spans, tighter, envelope)[0]

    def _run(
        self, follow: Follow, rows: np.ndarray, spans: list[float], tol: float, envelope: Envelope
    ) -> tuple[list[Solution], float]:
        """Return the solutions, and the largest relative error that is due to rounding."""
        backend, xp, constant = self._backend, self._backend.xp, envelope.constant
        columns, self._proved = [], envelope.proved
        for row, keeps_mass in zip(rows, self.keeps_mass(rows), strict=True):
            start = backend.to_device(row, self._dtype)
            stages = [Stage(start, 0.0, 0.0)] * len(spans)
            if backend.norm(start):
                stages = list(follow(start, spans, tol / constant, envelope.rate))
                if keeps_mass:
                    stages = [self._rescaled(stages.pop(0), start, constant) for _ in spans]
            columns.append(stages)
        found, rounding = [], 0.0
        for _ in spans:
            vectors, errors, roundings = zip(*(stages.pop(0) for stages in columns), strict=True)
            block = xp.stack(vectors)
            sizes = row_norms(backend, block)
            found.append(Solution(block, sizes, constant * np.array(errors), self._proved))
            rounding = max(rounding, *map(ratio, constant * np.array(roundings), sizes))
        self.truncated = max(each.relative for each in found) > 2 * rounding
        return found, rounding

    def _rescaled(self, stage: Stage, start: Array, constant: float) -> Stage:
        """Clip and rescale a distribution. Clipping moves no entry away from the truth."""
        backend, xp = self._backend, self._backend.xp
        clipped = xp.maximum(stage.vector, xp.zeros_like(stage.vector))
        factor = backend.scalar(backend.total(start) / backend.total(clipped))
        if not math.isfinite(factor):
            return stage
        moved = abs(factor - 1) * backend.norm(clipped) / constant
        return Stage(clipped * factor, stage.error + moved, stage.rounding)

    def _observe(self, follow: Follow, end: float) -> Envelope:
        """Follow a random vector, roughly: errors are like it, and not like the solution."""
        backend, operator, times = self._backend, self._operator, growth.observation_times(end)
        start = backend.to_device(
            np.random.default_rng(0).standard_normal(operator.length), self._dtype
        )
        stages = follow(start / backend.norm(start), times, _PROBE_TOLERANCE, 0.0)
        sizes = np.array([row_norms(backend, stage.vector[None, :])[0] for stage in stages])
        if not np.isfinite(sizes).all():
            raise OverflowError
        return growth.fit_envelope(times, sizes, operator.size)

    def _by_products(
        self, start: Array, spans: list[float], tol: float, rate: float
    ) -> Iterator[Stage]:
        operator, factor, scheme = self._operator, self._factor, self._scheme
        schur = scheme.deflation and scheme.deflation._replace(
            block=factor * scheme.deflation.block, residual=scheme.deflation.residual / self._unit
        )
        with Progress(scheme.progress, "expv", spans[-1], "time") as bar:
            stepper = TimeStepper(
                self._backend,
                operator if factor == 1 else lambda vector: factor * operator(vector),
                operator.size,
                scheme.size,
                scheme.corrections,
                tol,
                deflation=schur,
                progress=bar,
                rate=rate,
                norm=(operator.norm or 0) / self._unit / 2,
            )
            for vector, error in stepper.follow(start, spans):
                yield Stage(vector, error, stepper.rounding)

    def _by_solves(
        self, start: Array, spans: list[float], tol: float, rate: float
    ) -> Iterator[Stage]:
        pencil, factor = self.pencil, self._factor
        if pencil.is_hermitian:
            yield from hermitian_windows(
                pencil, factor, start, spans, tol, rate, partial(self._narrow, rate)
            )
            return
        norm = self._operator.norm or self._backend.norm(
            self._operator(start)
        ) / self._backend.norm(start)
        now = min(_SMOOTHING * self._unit / (norm or 1e-300), spans[-1] / 2)
        early = [span for span in spans if span < now]
        *stages, state = self._by_products(start, [*early, now], tol * 1e-4, rate)
        yield from stages
        yield from general_windows(pencil, factor, state, now, spans[len(early) :], tol, rate)

    def _narrow(self, rate: float, ritz: float, end: float) -> float:
        """Return a rate nearer to a converged Ritz value: a proved one, or else the old one."""
        if self._operator.matrix is None:
            return rate
        return min(rate, self._growth.near(ritz, end).rate)
