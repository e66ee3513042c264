"""Windows that keep a small relative error in every entry, by Doob's h-transform.

At the start of each window the column v is smoothed into h = (I - gamma G)^-1 v, and the window
follows v / h under the transformed generator ``G[i, j] h[j] / h[i]``. Since G h = (h - v) / gamma,
that enlarges a maximum norm at a rate of at most ``(1 - min(v / h)) / gamma``. With gamma so small
that v / h stays near 1, a bound in the maximum norm is a relative bound on each entry of v, however
tiny; and since the chain keeps signs, no later window enlarges it.
"""

import math
from collections.abc import Iterator

from kryduce.markov.finite_time.rational.doubling import Sample
from kryduce.markov.finite_time.rational.march import March
from kryduce.markov.finite_time.rational.window import Window
from kryduce.markov.uniformization.question import Question
from kryduce.markov.uniformization.rare_paths import RareQuestion
from kryduce.results import Array

# The range of v / h at the start of a window, and the window's length in units of gamma.
_LOWEST, _HIGHEST, _LENGTH = 0.2, 2.0, 4
# Beyond this many times the time so far, a shift would hide modes that are still alive.
_LARGEST_SHIFT = 4


class EntrywiseMarch(March):
    """Follows a positive column. Its errors, and the chain's `tol`, are relative to each entry."""

    def _question(self, start: Array, times: list, average: bool) -> Question:
        return RareQuestion(self._uniformized, start, times, None, average, self.depth)

    def _window(self, state: Sample, now: float, last: float) -> tuple[Window, float] | None:
        gamma = min(self._largest_shift, _LARGEST_SHIFT * now, 2 * (last - now) / _LENGTH)
        gamma = 2.0 ** math.floor(math.log2(max(gamma, self._step / 2)))
        while self._shift(gamma, None):
            self._weights = self._resolvent(state.vector)
            start = state.vector / self._weights
            low, high = self._least(start), -self._least(-start)
            end = min(now + _LENGTH * gamma, last)
            if low >= _LOWEST and high <= _HIGHEST and end > now:
                span = math.ceil(min(_LENGTH * gamma, last - now)) if self._discrete else end - now
                if window := self._attempt(state, start, span, low, high):
                    strain = max((1 - low) / (0.9 - _LOWEST), (high - 1) / (_HIGHEST - 1.1), 1e-3)
                    self._largest_shift = gamma * max((end / now) / strain, 1)
                    return window, now + span if self._discrete else end
            gamma /= 2 if low > _LOWEST / 10 and high < 2 * _HIGHEST else 8
        return None

    def _attempt(
        self, state: Sample, start: Array, span: float, low: float, high: float
    ) -> Window | None:
        """Return the window if it converges, and no entry falls much faster than it began to."""
        resolvent, length = self._resolvent, span / self._resolvent.gamma
        self._solve_error = self._solve_error or resolvent.error(state.vector, entrywise=True)
        self._growth = math.exp(max(1 - low, 0) * length)
        lowest = min(low, high * math.exp((1 - high) * length))
        left = max(self._uniformized.tol - state.error, self._uniformized.tol / 100)
        goal = self._goal(span, left / (4 * (self._windows + 16)) * lowest / self._growth)
        goal = goal._replace(solve_error=goal.solve_error / low, noise=min(goal.noise, 1e-3))
        window = Window(resolvent, self._transformed, start, goal)
        if (
            window.converged
            and self._least(next(window.samples([span], False)).vector) > lowest / 8
        ):
            return window
        return None

    def _transformed(self, vector: Array) -> Array:
        return self._resolvent(vector * self._weights) / self._weights

    def _within(self, window: Window, offsets: list, average: bool) -> Iterator[Sample]:
        for vector, mean, error in window.samples(offsets, average):
            least = min(self._least(part) for part in (vector, mean) if part is not None)
            error = error * self._growth / least if least > 0 else math.inf
            mean = None if mean is None else mean * self._weights
            yield Sample(vector * self._weights, mean, error)

    def _least(self, vector: Array) -> float:
        backend = self._resolvent.backend
        return backend.scalar(backend.xp.min(vector))
