"""Expected rewards from approximate distributions, and the errors that they inherit."""

from typing import Any

import numpy as np

from kryduce.backends import Backend
from kryduce.markov.uniformization.poisson_weights import UNIT_ROUNDOFF
from kryduce.results import Array

MEASURING_STEPS = 8
"""The steps whose rounding stands for that of an inner product with a reward."""


class Reward:
    """A reward, shifted and scaled to lie within [-1, 1] and to touch zero.

    The shift keeps a large common part from costing digits; a reward that is zero on most states
    is not shifted, so that a tiny probability keeps its own.

    Attributes
    ----------
    probes : array
        Two rows on the device: the scaled reward, and ones, which measure the mass.
    low, high : float
        The range of the reward.
    """

    def __init__(self, backend: Backend, values: Array, leaky: bool) -> None:
        self._backend, self._leaky, xp = backend, leaky, backend.xp
        values = backend.to_device(values)
        ends = list(backend.scalars([xp.min(values), xp.max(values)])) if values.shape[0] else []
        # Lost mass earns nothing, as if it sat in a state with reward zero.
        ends += [0.0] * leaky
        self.low = backend.across(min(ends, default=np.inf), min)
        self.high = backend.across(max(ends, default=-np.inf), max)
        self._shift = min(max(self.low, 0.0), self.high)
        self._scale = max(self.high - self._shift, self._shift - self.low) or 1.0
        self.probes = xp.stack([(values - self._shift) / self._scale, xp.ones_like(values)])
        self._ends = backend.to_device(np.array([self.low, self.high]))

    @property
    def half_range(self) -> float:
        """What an error of 1 in the distribution can do to the expectation."""
        return self._scale if self._leaky else self.high / 2 - self.low / 2

    def measure(self, vectors: Array) -> Array:
        """Return the scaled reward and the mass of long vectors, along a last axis of two."""
        return self._backend.reduce_sum(vectors @ self.probes.T)

    def value(self, measured: Array, bound: float) -> tuple[Array, float]:
        """Return the expectation and its error, for a distribution with this 1-norm `bound`."""
        mean = measured[0] if self._leaky else measured[0] / measured[1]
        return self._unscaled(
            mean, self.half_range * bound / (1 - bound) if bound < 0.5 else np.inf
        )

    def from_every_state(self, column: Array, bound: float) -> tuple[Array, float]:
        """Return the expectations and their error, for the scaled reward stepped within `bound`."""
        return self._unscaled(column, self._scale * bound)

    def _unscaled(self, mean: Array, error: float) -> tuple[Array, float]:
        xp = self._backend.xp
        value = xp.where(xp.isfinite(mean), mean, xp.zeros_like(mean)) * self._scale + self._shift
        largest = max(abs(self.low), abs(self.high))
        last_digits = max(4 * UNIT_ROUNDOFF * largest, min(largest, 1e-323))
        value = xp.minimum(xp.maximum(value, self._ends[0]), self._ends[1])
        return value, min(error, self.high - self.low) + last_digits


def gather_answers(
    backend: Backend, values: list[Array], errors: list[float], single: bool, shape: tuple[int, ...]
) -> tuple[Array, Any]:
    """Return one time's value and error as they are, or many along a leading axis."""
    if single:
        return values[0], errors[0]
    stacked = backend.xp.stack(values) if values else backend.zeros((0, *shape))
    return stacked, backend.to_device(np.array(errors, dtype=np.float64))
