"""The exponential of a stiff matrix, by Arnoldi on ``(I - gamma A)^-1``.

The method is that of van den Eshof and Hochbruck, doi:10.1137/040605461. One factorisation serves a
window of times up to 30 times apart, and the number of steps hardly depends on the norm of A.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from kryduce.dense.equations import solve_or_refuse
from kryduce.dense.functions import ROUNDING
from kryduce.dense.norms import norm1, norms
from kryduce.dense.remainder import Remainder, RitzPairs
from kryduce.dense.trajectory import Trajectory
from kryduce.krylov.arnoldi import Arnoldi
from kryduce.linalg.pencil import Pencil, PoleError
from kryduce.results import Array

WINDOW = 30.0
LARGEST_BASIS = 120
_CHECK_EVERY = 3
_MOST_WINDOWS = 40
_SINGULAR = "shift and invert has broken down on this matrix; use method='polynomial'"
_POINTS = np.concatenate([np.linspace(0.005, 1, 100), 1 - np.geomspace(1e-8, 0.5, 60)])


class Stage(NamedTuple):
    """The solution at one time, its error, and the part of that which is rounding."""

    vector: Array
    error: float
    rounding: float


class _Local(NamedTuple):
    coefficients: Array
    size: float
    truncation: float
    rounding: float

    def settled(self, tol: float) -> bool:
        """Whether it meets the tolerance, or rounding has been reached."""
        return self.truncation <= max(tol * self.size - self.rounding, self.rounding / 8)


class Window:
    """A Krylov space of ``M = (I - gamma (B - shift I))^-1``, where B is `factor` times A."""

    def __init__(
        self, pencil: Pencil, factor: float, start: Array, gamma: float, shift: float
    ) -> None:
        self._pencil, self._factor, self.backend = pencil, factor, pencil.backend
        self._shift, backend, matrix = shift, pencil.backend, pencil.A.matrix
        for self._gamma in (gamma, 0.83 * gamma):
            self._pole = (shift + 1 / self._gamma) / factor
            try:
                pencil.factor(self._pole)
                break
            except PoleError:  # the pole is ours, so it is ours to move
                continue
        self._magnitudes = None if matrix is None else backend.product(abs(matrix))
        self._slips: list[Array] = []
        self._unit = backend.scalar(backend.xp.max(backend.xp.abs(start)))
        basis = backend.basis(pencil.size, start.dtype)
        self.arnoldi = Arnoldi(self._solve, start / self._unit, basis, pencil.size)

    @property
    def complete(self) -> bool:
        """Whether the basis may grow no further."""
        return self.arnoldi.invariant or self.arnoldi.size >= LARGEST_BASIS

    def grow(self) -> None:
        """Take the steps up to the next check."""
        for _ in range(max(_CHECK_EVERY, self.arnoldi.size // 8)):
            if not self.complete:
                self.arnoldi.grow()

    def vector(self, local: _Local) -> Array:
        """Return the long vector."""
        return self.arnoldi.basis.combine(local.coefficients)

    def _solve(self, vector: Array) -> Array:
        """Apply M, and record the residual of that solve with the rounding that can hide in it."""
        pencil, backend, xp = self._pencil, self.backend, self.backend.xp
        weight = self._gamma * self._factor
        solved = pencil.solve(self._pole, vector[None, :])[0, :] / -weight
        slip = xp.abs(vector + weight * (pencil.A(solved) - self._pole * solved))
        if self._magnitudes is not None:
            slip = slip + ROUNDING / 2 * abs(weight) * self._magnitudes(xp.abs(solved))
        self._slips.append(xp.sqrt(backend.squared_norm(slip)) + 2 * ROUNDING)
        return solved

    def hermitian(self, time: float, rate: float) -> tuple[_Local, float]:
        """Bound the error by the remainder of a function of M. Return the top Ritz value too."""
        backend, arnoldi, gamma = self.backend, self.arnoldi, self._gamma
        small = backend.to_host(arnoldi.hessenberg()).T
        values, vectors = np.linalg.eigh((small + small.conj().T) / 2)
        beyond_pole, values = values[0] < -1e-3 * values[-1], np.maximum(values, 1e-300)
        top = max(1 / max(1 - gamma * (rate - self._shift), 0.01), values[-1])

        def f(points: np.ndarray) -> np.ndarray:
            return np.exp(time * (self._shift + (1 - 1 / np.maximum(points, 1e-300)) / gamma))

        start = vectors[:1].conj().T * self._unit * backend.scalar(arnoldi.start_norm)
        residual = vectors[-1:].T * backend.scalar(arnoldi.residual_norm)
        slips = backend.to_host(backend.xp.stack(self._slips))
        defects = top * (2 * norms(slips[:, None] * vectors, 0) + 4 * ROUNDING)
        remainder = Remainder(f, RitzPairs(values, start, residual, defects), f(values), (0, top))
        points, weights = top * _POINTS, f(values) * start[:, 0]
        truncation = 1.2 * remainder.truncation(points, f(points), False)[0]
        truncation = math.inf if beyond_pole else truncation
        rounding = remainder.rounding(points, f(points), False)[0]
        coefficients = backend.to_device(vectors @ weights, arnoldi.basis.dtype)
        local = _Local(coefficients, float(norms(weights)), float(truncation), float(rounding))
        return local, self._shift + (1 - 1 / values[-1]) / gamma

    def general(self, time: float, rate: float) -> _Local:
        """Bound the error by the residual's integral, taken by parts so that no norm of A appears.

        With ``d(s)`` the last entry of ``H^-1 c(s)``, it is the norm of Arnoldi's residual times
        ``|d(0)| + |d(t)|`` plus the integral of ``|d / gamma - d'|``.
        """
        backend, xp, arnoldi, gamma = self.backend, self.backend.xp, self.arnoldi, self._gamma
        identity = backend.eye(arnoldi.size, arnoldi.basis.dtype)
        inverse = solve_or_refuse(backend, arnoldi.hessenberg().T, identity, _SINGULAR)
        small, lag = (identity - inverse) / gamma, rate - self._shift
        norm = norm1(backend, small)
        path = Trajectory(backend, small, norm, identity[0, :], time, lag)
        images = path.states @ inverse.T
        drift = xp.abs(images @ inverse[-1, :]) / gamma
        ends = xp.abs(images[-1, -1]) + xp.abs(images[0, -1]) * math.exp(min(lag * time, 700))
        truncation = backend.scalar((ends + path.integral(drift)) * arnoldi.residual_norm)
        slips = 2 / gamma * xp.linalg.vector_norm(xp.abs(images) * xp.stack(self._slips), axis=1)
        sizes = xp.linalg.vector_norm(path.states, axis=1)
        rounding = backend.scalar(path.integral(slips + 2 * ROUNDING * norm * sizes))
        size = backend.scalar(sizes[-1])
        rounding += 8 * ROUNDING * max(size, math.exp(min(lag * time, 700)))
        scale = self._unit * backend.scalar(arnoldi.start_norm) * float(np.exp(self._shift * time))
        if not math.isfinite(size + truncation + rounding):
            return _Local(0 * identity[0, :], 0.0, math.inf, 0.0)
        return _Local(
            scale * path.states[-1, :], scale * size, scale * truncation, scale * rounding
        )


def hermitian_windows(
    pencil: Pencil,
    factor: float,
    start: Array,
    spans: list[float],
    tol: float,
    rate: float,
    narrow: Callable[[float, float], float],
) -> Iterator[Stage]:
    """Serve each window of times from the start itself.

    `narrow(ritz, time)` returns a rate nearer to the rightmost eigenvalue, if it can.
    """
    while spans:
        inside = [span for span in spans if span <= WINDOW * spans[0]]
        spans, gamma = spans[len(inside) :], math.sqrt(inside[0]) * math.sqrt(inside[-1]) / 10
        window = Window(pencil, factor, start, gamma, rate)
        pending = inside
        while pending:
            window.grow()
            while pending:
                local, ritz = window.hermitian(pending[0], rate)
                far = local.truncation + local.rounding > tol * local.size
                loose = far and (rate - ritz) * pending[0] > 3
                if loose and window.hermitian(pending[0], ritz)[0].settled(tol):
                    rate = narrow(ritz, inside[-1])
                    local = window.hermitian(pending[0], rate)[0]
                    loose = False
                if not window.complete and (loose or not local.settled(tol)):
                    break
                yield Stage(window.vector(local), local.truncation + local.rounding, local.rounding)
                pending = pending[1:]


def general_windows(
    pencil: Pencil,
    factor: float,
    state: Stage,
    now: float,
    spans: list[float],
    tol: float,
    rate: float,
) -> Iterator[Stage]:
    """Go on from a solution at time `now` > 0, which is smooth, one window after another."""
    count = max(math.ceil(math.log(spans[-1] / now) / math.log(WINDOW) - 1e-9), 1)
    ratio, end, share = (spans[-1] / now) ** (1 / count), spans[-1], tol / (8 * count)
    length = now * (ratio - 1)
    for number in range(_MOST_WINDOWS + count, 0, -1):
        if not pencil.backend.scalar(pencil.backend.xp.max(pencil.backend.xp.abs(state.vector))):
            yield from (state for _ in spans)  # it has underflowed
            return
        length = end - now if number == 1 or now + 1.01 * length >= end else length
        gamma = min(0.3 * math.sqrt(now) * math.sqrt(now + length), length / 8)
        window = Window(pencil, factor, state.vector, gamma, max(rate, 0))
        times = [span - now for span in spans if span - now < length]
        checked = [length, *times[:: len(times) // 4 + 1]]
        while True:
            window.grow()
            settled = all(window.general(time, rate).settled(share) for time in checked)
            if settled or window.complete:
                break
        planned = length
        # Oscillation or transport can defeat a long window. Take as much of it as is accurate.
        while (
            number > 1
            and length > planned / 100
            and not window.general(length, rate).settled(share)
        ):
            length /= 2
        while spans and spans[0] - now <= length:
            yield _after(state, window, spans[0] - now, rate)
            spans = spans[1:]
        if not spans:
            return
        state, now = _after(state, window, length, rate), now + length
        length = now * (ratio - 1) if length == planned else 1.5 * length


def _after(state: Stage, window: Window, time: float, rate: float) -> Stage:
    local, growth = window.general(time, rate), math.exp(min(rate * time, 700))
    error = state.error * growth + local.truncation + local.rounding
    return Stage(window.vector(local), error, state.rounding * growth + local.rounding)
