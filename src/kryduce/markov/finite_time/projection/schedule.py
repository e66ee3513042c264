"""The windows of a march: how long each is, and what may be lost in it."""

import bisect
import math

# The first window is as long as this many jumps from the start.
_FIRST_JUMPS = 16
# A window lasts until the distribution, at its present speed, has moved this far in the 1-norm,
# which is some twenty standard deviations. Each one restarts the subspace, so few are wanted.
_MOTION = 16.0
# Setting a window up costs more than this many steps. A periodic chain is always at full speed.
_LEAST_STEPS = 128
# A window is at most this many times the last, unless that ended with less motion than this.
_LONGEST_STRETCH, _SETTLED = 64, 0.01
# Most distributions slow down, so a window that comes within this factor of the end goes there.
_MERGE = 4
_CHECKPOINTS = (0.25, 0.5, 0.75)
# No subspace pays within this many steps. So a set of this many states is kept tight instead, by
# brief windows with less motion, and with fewer checkpoints.
_FEW_STEPS, _LARGE_SET = 1500, 30_000
_BRIEF_MOTION, _BRIEF_MERGE, _BRIEF_CHECKPOINTS = 4.0, 1.3, (0.5,)
_SHORTEST = 1e-12
# However much must be lost, no more than this is allowed for dropping states and for solving.
_MOST_GIVEN_UP = 1e-3


class Schedule:
    """Shares time and a `budget` of error among windows, from time 0 to the last of rising times.

    Attributes
    ----------
    waiting : list
        The times that have not been reached.
    end : float
        The last one.
    """

    def __init__(self, times: list, budget: float, discrete: bool, at_once: int) -> None:
        self.waiting, self.end = list(times), times[-1]
        self._budget, self._discrete, self._at_once = budget, discrete, at_once
        self._now: float = 0
        self._windows, self._spent = 0, 0.0
        self._length = self._tried = self._tolerated_rate = 0.0
        self._longest, self._fitted, self._brief = math.inf, False, False

    @property
    def window_end(self) -> float:
        """The end of the next window."""
        least = 1 if self._discrete else max(_SHORTEST * self._now, 5e-324)
        length = max(self._length, least)
        reach = min((_BRIEF_MERGE if self._brief else _MERGE) * length, max(self._longest, length))
        end = self.end if self._now + reach >= self.end else self._now + length
        return min(end, self.waiting[: self._at_once][-1])

    def stops(self, exit_rate: float) -> list:
        """Return the next window's checkpoints, with the times that were asked among them."""
        if not self._length:
            self._length = min(_FIRST_JUMPS / exit_rate, self.end) if exit_rate else self.end
        start, end = self._now, self.window_end
        # A checkpoint costs a good part of a subspace. The first and last windows need none.
        shares: tuple[float, ...] = _BRIEF_CHECKPOINTS if self._brief else _CHECKPOINTS
        shares = shares if self._fitted and (end < self.end or self._brief) else ()
        stops = [*(start + share * (end - start) for share in shares), end]
        stops = list(map(math.ceil, stops)) if self._discrete else stops
        asked = self.waiting[: bisect.bisect_right(self.waiting, stops[-1])]
        self._tried = stops[-1] - start
        if len(asked) > len(shares):
            stops = stops[-1:]
        return sorted({time for time in (*stops, *asked) if time > start})

    def is_asked(self, time: float) -> bool:
        """Whether a time is among those that wait."""
        return self.waiting[bisect.bisect_left(self.waiting, time)] == time

    def allowance(self, until: float | None = None) -> float:
        """Return what may be lost from now until a time, or to the end.

        That is its share of the time left; or a bit more, for the short windows at the start.
        """
        left = max(0.95 * self._budget - self._spent, self._budget / 50)
        span = (self.end if until is None else until) - self._now
        share = max(span / (self.end - self._now), 0.3 / (self._windows + 10))
        return float(max(left * share, min(self._tolerated_rate * span, _MOST_GIVEN_UP)))

    def acceptable(self, until: float) -> float:
        """Return the loss up to a time that need not be mended: the allowance, or what must be."""
        return max(self.allowance(until), self._tolerated_rate * (until - self._now))

    def advance(self, time: float, spent: float) -> None:
        """Accept a window up to a time."""
        self._now, self._windows = time, self._windows + 1
        del self.waiting[: bisect.bisect_right(self.waiting, time)]
        self._longest *= 1.5
        self.spend(spent)

    def spend(self, amount: float) -> None:
        """Take from the budget."""
        self._spent += amount

    def rescale(self, speed: float, exit_rate: float, states: int, cheap: bool) -> float:
        """Fit the length to the distribution's speed. Returns the factor on the window tried."""
        self._fitted = True
        self._brief = states > _LARGE_SET and exit_rate * _BRIEF_MOTION < speed * _FEW_STEPS
        length = (_BRIEF_MOTION if self._brief else _MOTION) / speed if speed else math.inf
        length = max(length, self._tried * (2 if cheap else 0.25), _LEAST_STEPS / (exit_rate or 1))
        if speed * self._tried > _SETTLED:
            length = min(length, _LONGEST_STRETCH * self._tried)
        self._length = min(length, self._longest)
        return (self.window_end - self._now) / self._tried

    def shorten(self) -> bool:
        """Make the window much shorter, and keep later ones short, if that can be done."""
        if self._tried <= (1 if self._discrete else 1e-6 * max(self._now, 1e-6 * self.end)):
            return False
        self._length = self._longest = self._tried / 4
        return True

    def tolerate(self, lost: float) -> None:
        """Allow from now on as fast a loss as the window tried had, since no better can be done."""
        self._tolerated_rate = 2 * lost / self._tried
