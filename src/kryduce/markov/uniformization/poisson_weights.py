"""Poisson weights with their truncation points, after Fox and Glynn (doi:10.1145/42404.42409).

Every question about a chain is an average of its step distributions p_k: a single one in discrete
time, a Poisson mixture in continuous time, and a wide box for a cumulative reward.
"""

import math
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from kryduce.backends.transfer import host_array
from kryduce.errors import InputError

UNIT_ROUNDOFF = 2.0**-53

MOST_STEPS = 2**50
"""Past this many steps, rounding leaves nothing to certify."""

# From this mean on, rounding outweighs the error of a coarse normal law in place of Poisson's.
_COARSE_MEAN = 2.0**36


class WeightBlock(NamedTuple):
    """Consecutive steps from `first` on: `width` of them have weight ``values[0]``, and so on."""

    first: int
    values: np.ndarray
    width: int = 1

    @property
    def stop(self) -> int:
        """The step after the last."""
        return self.first + self.width * self.values.size

    def dense(self, first: int, stop: int) -> np.ndarray:
        """Return the weight of each step in a range, which may reach past the block."""
        weights = np.zeros(stop - first)
        low, high = max(first, self.first), min(stop, self.stop)
        if low < high:
            places = np.arange(low - self.first, high - self.first) // self.width
            weights[low - first : high - first] = self.values[places]
        return weights

    def within(self, first: int, stop: int) -> list["WeightBlock"]:
        """Return the part in a range of steps, counted from the start of that range."""
        blocks = []
        step, stop = max(first, self.first), min(stop, self.stop)
        while step < stop:
            place, into = divmod(step - self.first, self.width)
            count = 0 if into else (stop - step) // self.width
            width = self.width if count else min(self.width - into, stop - step)
            blocks.append(
                WeightBlock(step - first, self.values[place : place + max(count, 1)], width)
            )
            step = first + blocks[-1].stop
        return blocks


class StepWeights(NamedTuple):
    """Weights that sum to 1. `tail_mass` bounds their 1-norm distance from the true ones."""

    blocks: list[WeightBlock]
    tail_mass: float = 0.0

    @property
    def last(self) -> int:
        """The last step with any weight."""
        return self.blocks[-1].stop - 1

    def within(self, first: int, stop: int) -> list[WeightBlock]:
        """Return the blocks in a range of steps, counted from the start of that range."""
        return [part for block in self.blocks for part in block.within(first, stop)]


def mass(blocks: list[WeightBlock]) -> float:
    """Return the total weight."""
    return sum(block.width * float(block.values.sum()) for block in blocks)


class PoissonWeights:
    """The weights on the steps of a uniformised chain, for any time.

    Parameters
    ----------
    rate : float or None
        The steps per unit of time; None in discrete time.
    tol : float
        The tolerance, of which a small share goes to the Poisson tails.
    """

    def __init__(self, rate: float | None, tol: float) -> None:
        self.rate = rate
        self._tail = min(max(1e-5 * tol, 1e-18), 1e-8)

    def parse(self, times: Any, name: str = "times", infinite: bool = False) -> tuple[list, bool]:
        """Check times, and return them as a list, with whether a single one was given."""
        array = host_array(name, times)
        if array.ndim > 1 or array.dtype.kind in "bc":
            raise InputError(f"{name} must be a real number or a flat sequence of them")
        values = array.ravel().tolist()
        if self.rate is None and isinstance(times, int | list | tuple | range):
            # As doubles, counts past 2**53 would lose the digits that a periodic chain shows.
            given = [times] if isinstance(times, int) else times
            values = [
                int(x) if isinstance(x, Integral) else y for x, y in zip(given, values, strict=True)
            ]
        for index, time in enumerate(values):
            place = f"{name}[{index}]" if array.ndim else name
            if math.isnan(time):
                raise InputError(f"{place} is NaN; it must be a number")
            if time < 0:
                raise InputError(f"{place} is negative ({time}); a chain runs forward from time 0")
            if math.isinf(time):
                if not infinite:
                    raise InputError(
                        f"{place} is infinite; steady_state or stationary() gives the long run"
                    )
            elif self.rate is None:
                if time != int(time):
                    raise InputError(
                        f"{place} is {time}, but a discrete-time chain takes whole step counts"
                    )
                values[index] = int(time)
        return values, array.ndim == 0

    def right_truncation(self, time: float) -> tuple[int, float]:
        """Return the right truncation point and the tail mass, without making the weights."""
        mean = time if self.rate is None else self.rate * time
        if mean > MOST_STEPS:
            return MOST_STEPS, math.inf
        if self.rate is None or mean == 0:
            return int(mean), 0.0
        _, stop, width, tail_mass = self._window(mean)
        return stop + width - 2, tail_mass

    def weights(self, time: float, cumulative: bool) -> StepWeights:
        """Return the weights `until` a time if it is `cumulative`, and otherwise those `at` it."""
        return self.until(time) if cumulative else self.at(time)

    def at(self, time: float) -> StepWeights:
        """Return the weights of the distribution at `time`."""
        last, tail_mass = self.right_truncation(time)
        if self.rate is None or tail_mass in (0, math.inf):
            return StepWeights([WeightBlock(last, np.ones(1))], tail_mass)
        mean = self.rate * time
        first, stop, width, tail_mass = self._window(mean)
        if mean >= _COARSE_MEAN:
            middles = np.arange(0, stop - first, width) + (width - 1) / 2 + (first - mean)
            values = np.exp(-(middles**2) / (2 * mean))
        else:
            # Outward from the mode by ratios: a formula for each term would lose digits.
            mode = int(mean)
            below = np.cumprod(np.arange(mode, first, -1) / mean)[::-1]
            values = np.concatenate([below, [1.0], np.cumprod(mean / np.arange(mode + 1, stop))])
        return StepWeights([WeightBlock(first, values / (width * values.sum()), width)], tail_mass)

    def until(self, time: float) -> StepWeights:
        """Return the weights of the average distribution from time 0 up to `time`."""
        last, tail_mass = self.right_truncation(time)
        mean = last if self.rate is None or tail_mass == math.inf else self.rate * time
        if self.rate is None or not 1e-100 < mean < _COARSE_MEAN:
            steps = max(round(mean), 1)
            return StepWeights([WeightBlock(0, np.full(1, 1 / steps), steps)], tail_mass)
        # Step k weighs the chance of more than k steps, which is 1 below the window.
        window = self.at(time).blocks[0]
        tails = np.cumsum(window.values[:0:-1])[::-1]
        total = window.first + tails.sum()
        box = [WeightBlock(0, np.full(1, 1 / total), window.first)] if window.first else []
        return StepWeights([*box, WeightBlock(window.first, tails / total)], tail_mass)

    def time_within(self, steps: int) -> float:
        """Return a time, nearly the latest, whose weights end within `steps`."""
        if self.rate is None:
            return steps
        if self.rate == 0:
            return math.inf
        early, late = 0.0, steps / self.rate
        for _ in range(30):
            middle = (early + late) / 2
            early, late = (
                (middle, late) if self.right_truncation(middle)[0] <= steps else (early, middle)
            )
        return early

    def _window(self, mean: float) -> tuple[int, int, int, float]:
        """Return the left truncation point, the step after the right one, a width and the tail."""
        tail = max(self._tail, 1e-3 * UNIT_ROUNDOFF * mean)
        # Bernstein's inequality leaves at most `tail` on each side.
        exponent = -math.log(tail)
        spread = math.sqrt(2 * exponent * mean)
        first = max(math.floor(mean - spread), 0)
        stop = math.ceil(mean + exponent / 3 + math.hypot(exponent / 3, spread)) + 2
        # Dropping both tails and rescaling costs 4 tails; for cumulative weights, twice that.
        tail_mass, width = 8 * tail, 1
        if mean >= _COARSE_MEAN:
            deviation = math.sqrt(mean)
            width = 2 ** int(math.log2(UNIT_ROUNDOFF * mean * deviation))
            tail_mass += (width + 2) / deviation
        return first, stop, width, tail_mass
