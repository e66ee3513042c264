"""Covering a long time by windows that grow geometrically, to an error in a norm."""

import math
from bisect import bisect_right
from collections.abc import Iterator

from kryduce.markov.finite_time.rational.doubling import Sample
from kryduce.markov.finite_time.rational.resolvent import Resolvent
from kryduce.markov.finite_time.rational.window import LARGEST_SIZE, Goal, Window
from kryduce.markov.uniformization.plain_stepping import step_plainly
from kryduce.markov.uniformization.question import Budget, Checkpoint, Question
from kryduce.markov.uniformization.uniformized_chain import UniformizedChain
from kryduce.results import Array

FIRST_STEPS = 512
"""Plain steps come first, because a window needs a start whose fastest modes have died out."""

RATIO = 30
"""Of a window's end to its start."""

TIMES_AT_ONCE = 32
_LEAST_SIZE = 6


class March:
    """Follows a chain that loses no mass: by plain steps at first, and then window by window.

    A window that does not converge, as where the chain oscillates, is tried again shorter.
    `budget.products` counts solves too.

    Attributes
    ----------
    gave_up : bool
        Whether the budget ended before the last time. Later times then have an infinite error.
    """

    depth = 0.0
    """Entries down to exp(-depth) keep a small relative error."""

    def __init__(self, uniformized: UniformizedChain, resolvent: Resolvent, budget: Budget) -> None:
        self._uniformized, self._resolvent, self._budget = uniformized, resolvent, budget
        self._discrete = uniformized.chain.kind == "dtmc"
        self._step = 1 if self._discrete else 1 / (uniformized.poisson.rate or 1.0)
        self._largest_shift, self._solve_error = math.inf, 0.0
        self._windows, self._size, self._noise = 0, 0, 0.0
        self.gave_up = False

    @property
    def products(self) -> int:
        """The products and solves so far."""
        return self._uniformized.products + self._resolvent.solves

    def samples(self, start: Array, times: list, average: bool) -> Iterator[Sample]:
        """Yield the sample at each of the rising times."""
        now = min(FIRST_STEPS * self._step, times[-1])
        done = bisect_right(times, now)
        early = [*times[:done], now]
        for first in range(0, len(early), TIMES_AT_ONCE):
            stepped = self._stepped(start, early[first : first + TIMES_AT_ONCE], average)
            yield from stepped[: done - first]
        state = stepped[-1]
        self._noise = state.error
        del stepped
        while done < len(times):
            if not (found := self._window(state, now, times[-1])):
                self.gave_up = True
                yield from [state._replace(error=math.inf)] * (len(times) - done)
                return
            window, end = found
            inside = [*times[done : bisect_right(times, end)], end]
            parts = self._within(window, [time - now for time in inside], average)
            for index, (time, part) in enumerate(zip(inside, parts, strict=True), 1):
                sample = _joined(state, part, now / time, (time - now) / time)
                if index < len(inside):
                    yield sample
            state, now, done = sample, end, done + len(inside) - 1
            self._windows, self._size, self._noise = self._windows + 1, window.size, part.error
            self._budget.progress.note(time=now, error=state.error)
            del found, window, parts

    def _question(self, start: Array, times: list, average: bool) -> Question:
        return Question(self._uniformized, start, times, None, average)

    def _stepped(self, start: Array, times: list, average: bool) -> list[Sample]:
        found = []
        for cumulative in (False, True)[: 1 + average]:
            budget = self._budget._replace(products=self._budget.products - self._resolvent.solves)
            question = self._question(start, times, cumulative)
            found.append(step_plainly(question, budget, Checkpoint(start)))
            self.gave_up |= bool(found[-1].cause)
        return [
            Sample(
                found[0].sums[index],
                found[-1].sums[index] if average else None,
                # What stands in for steps that were not taken has no relative bound.
                math.inf if self.gave_up and self.depth else max(x.errors[index] for x in found),
            )
            for index in range(len(times))
        ]

    def _window(self, state: Sample, now: float, last: float) -> tuple[Window, float] | None:
        """Return the next window and its end, or None if the budget is spent."""
        decades = math.log(last) - math.log(now)
        count = max(math.ceil(decades / math.log(RATIO)), 1)
        ratio = math.exp(decades / count)
        # Errors add. This share of what is left can be taken for ever, and later windows inherit
        # a part of each error, so it is kept small.
        left = max(self._uniformized.tol - state.error, self._uniformized.tol / 100)
        allowed = left / (8 * (count + self._windows))
        while True:
            gamma, end = 0.3 * now * math.sqrt(ratio), last if count == 1 else now * ratio
            if gamma > self._largest_shift:
                gamma, end = self._largest_shift, min(end, now + 16 * self._largest_shift)
            if not (self._shift(gamma, state.vector) and end > now):
                return None
            goal = self._goal(end - now, allowed)
            window = Window(self._resolvent, self._resolvent, state.vector, goal)
            if window.converged:
                ease = window.size / min(self._budget.rows, LARGEST_SIZE)
                self._largest_shift *= 4 if ease < 0.4 else 2 if ease < 0.6 else 1
                return window, now + goal.span if self._discrete else end
            self._largest_shift = gamma / 8
            del window

    def _within(self, window: Window, offsets: list, average: bool) -> Iterator[Sample]:
        return window.samples(offsets, average)

    def _shift(self, gamma: float, vector: Array | None) -> bool:
        """Factorise, and measure the solves on a vector. Return whether it is worth going on."""
        if gamma < self._step / 4 or self._budget.products - self.products < 2 * _LEAST_SIZE:
            return False
        if gamma != self._resolvent.gamma:
            self._resolvent.shift(gamma)
            self._solve_error = 0.0 if vector is None else self._resolvent.error(vector)
        return True

    def _goal(self, span: float, allowed: float) -> Goal:
        if self._discrete:
            span = 2 ** (math.ceil(span) - 1).bit_length()
        largest = int(min(self._budget.rows, LARGEST_SIZE, self._budget.products - self.products))
        sizes = range(min(max(2 * self._size // 3, _LEAST_SIZE), largest), largest + 1)
        self._budget.progress.advance()
        return Goal(span, self._discrete, allowed, self._noise, sizes, self._solve_error)


def _joined(state: Sample, part: Sample, before: float, since: float) -> Sample:
    """Join the sample at a window's start to one within it, given their shares of the time."""
    error = state.error + part.error + state.error * part.error
    if state.average is None or part.average is None:
        return Sample(part.vector, None, error)
    return Sample(part.vector, before * state.average + since * part.average, error)
