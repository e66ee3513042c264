"""What a long-run question asks for, and what may be spent on it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from kryduce.backends import Backend, resolve
from kryduce.markov.long_run.rates import WIDE, Bounded
from kryduce.markov.uniformization.poisson_weights import UNIT_ROUNDOFF
from kryduce.progress import SILENT, Progress

METHODS = ("auto", "elimination", "iteration")

Goal = Callable[[Bounded], float]
"""Says by what factor the errors of a candidate are too large. At most 1 is enough."""


@dataclass
class Effort:
    """Where and how the solvers work, and what they have done so far.

    Attributes
    ----------
    backend : Backend
        Where the iteration runs.
    method : {"auto", "elimination", "iteration"}
    max_cost : float
        Nominal nanoseconds, beyond which the solvers stop with the bound that they have.
    """

    backend: Backend = field(default_factory=lambda: resolve(None))
    method: str = "auto"
    max_cost: float = math.inf
    progress: Progress = SILENT
    cost: float = 0.0
    products: int = 0
    factorizations: int = 0

    @property
    def remaining(self) -> float:
        """The cost that may yet be spent."""
        return self.max_cost - self.cost

    def note_products(self, count: int, cost_of_each: float) -> None:
        """Record products with the matrix."""
        self.products += count
        self.cost += count * cost_of_each
        self.progress.advance(count)

    def shortfall(self, goal: Goal, found: Bounded) -> float:
        """Judge a candidate, alike on every rank. No goal may ask for more than doubles hold."""
        shortfall = goal(found)
        if 1 < shortfall < math.inf and np.any(found.errors < 1e-13 * found.values):
            shortfall /= max(goal(Bounded(found.values, UNIT_ROUNDOFF * found.values)), 1)
        return self.backend.across(shortfall if shortfall >= 0 else math.inf, max)


@dataclass(frozen=True)
class Accuracy:
    """A tolerance for every entry of an answer: absolute, or relative to the entry."""

    tol: float
    relative: bool = False

    @classmethod
    def of(cls, tol: float, rtol: float | None) -> "Accuracy":
        """Return what a pair of arguments asks for. With `rtol`, `tol` is ignored."""
        return cls(tol) if rtol is None else cls(rtol, relative=True)

    def __mul__(self, share: float) -> "Accuracy":
        return Accuracy(self.tol * share, self.relative)

    def __str__(self) -> str:
        return f"{'rtol' if self.relative else 'tol'}={self.tol:g}"

    def shortfall(self, found: Bounded) -> float:
        """Return the factor by which the worst error is too large."""
        values, errors = np.atleast_1d(*found)
        with np.errstate(all="ignore"):
            if self.relative:
                errors = np.where(errors == 0, errors, errors / abs(values))
            worst = errors.max(initial=0) / WIDE(self.tol)
        return float(min(worst, 1e300)) if np.isfinite(worst) else math.inf
