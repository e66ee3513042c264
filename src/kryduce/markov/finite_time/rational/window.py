"""One window of time, by shift-and-invert Arnoldi.

The method is that of van den Eshof and Hochbruck (doi:10.1137/040605461), and the bound is derived
in `small_model`.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from kryduce.krylov.arnoldi import Arnoldi
from kryduce.markov.finite_time.rational.doubling import Sample
from kryduce.markov.finite_time.rational.resolvent import Resolvent
from kryduce.markov.finite_time.rational.small_model import SmallModel
from kryduce.markov.uniformization.poisson_weights import UNIT_ROUNDOFF
from kryduce.results import Array

LARGEST_SIZE = 80

# Rounding units for orthogonalising, and for the Schur form and the squarings.
_LONG_UNITS, _SMALL_UNITS = 4, 4


class Goal(NamedTuple):
    """What a window must reach.

    Attributes
    ----------
    span : float
        Its length, which is a power of two in `discrete` time.
    error : float
        The truncation error allowed.
    noise : float
        How much of the start may be an earlier window's error, which no subspace need follow.
    sizes : range
        Those at which the subspace may end.
    solve_error : float
        The relative error of a solve.
    """

    span: float
    discrete: bool
    error: float
    noise: float
    sizes: range
    solve_error: float


class Window:
    """Grows a subspace from `start` until it meets a goal, or has the largest size allowed.

    Parameters
    ----------
    apply : callable
        The resolvent, or a matrix similar to it.

    Attributes
    ----------
    error : float
        The bound for all times in the window: in the maximum norm for columns, else in the 1-norm.
    converged : bool
    """

    def __init__(
        self, resolvent: Resolvent, apply: Callable[[Array], Array], start: Array, goal: Goal
    ) -> None:
        self._backend = backend = resolvent.backend
        self._norm = backend.norm_max if resolvent.columns else backend.norm1
        self._columns = resolvent.columns
        self._gamma, self._goal, length = resolvent.gamma, goal, start.shape[0]
        self._basis = backend.basis(length, backend.xp.float64, goal.sizes[-1])
        self._arnoldi = arnoldi = Arnoldi(apply, start, self._basis, length)
        self._scale = backend.scalar(arnoldi.start_norm)
        self.error, self.converged, check = math.inf, False, goal.sizes[0]
        while not self.converged:
            arnoldi.grow()
            last = arnoldi.invariant or arnoldi.size == goal.sizes[-1]
            if last or arnoldi.size >= check:
                self._check()
                check = arnoldi.size + 3 + arnoldi.size // 8
            if last:
                break
        self.size = arnoldi.size

    def samples(self, offsets: list, average: bool) -> Iterator[Sample]:
        """Yield the vector at each time since the window began, with its average since then."""
        found = self._model.coefficients(offsets, average)
        vectors = self._backend.to_device(self._scale * found.vector)
        averages = (
            self._backend.to_device(self._scale * found.average)
            if found.average is not None
            else None
        )
        for row in range(len(offsets)):
            mean = None if averages is None else self._basis.combine(averages[row, :])
            yield Sample(self._basis.combine(vectors[row, :]), mean, self.error)

    def _check(self) -> None:
        backend, goal = self._backend, self._goal
        hessenberg = backend.to_host(self._arnoldi.hessenberg())
        try:
            self._model = model = SmallModel(hessenberg, self._gamma, goal.span, goal.discrete)
        except np.linalg.LinAlgError:
            return
        residual = self._scale * backend.scalar(self._norm(self._arnoldi.residual))
        allowed = max(goal.error, 10 * goal.solve_error)
        if not residual * model.ends <= allowed:
            return
        truncation = residual * (model.ends + model.integral)
        dropped = self._basis.combine(backend.to_device(self._scale * model.dropped))
        dropped = backend.scalar(self._norm(dropped))
        rounding = self._rounding(hessenberg)
        allowed = max(allowed, rounding)
        if truncation <= allowed and dropped <= allowed + goal.noise and rounding < 1e-3:
            self.error, self.converged = truncation + dropped + rounding, True

    def _rounding(self, hessenberg: np.ndarray) -> float:
        """Return the first-order effect of the errors in the solves and in the small matrices."""
        basis = self._basis
        norms = self._backend.to_host(basis.norms_max() if self._columns else basis.norms1())
        defects = self._goal.solve_error * norms
        defects += _LONG_UNITS * UNIT_ROUNDOFF * (norms + abs(hessenberg) @ norms)
        defects += _SMALL_UNITS * UNIT_ROUNDOFF * np.linalg.norm(hessenberg) * np.linalg.norm(norms)
        return self._scale * self._model.exposure(defects)
