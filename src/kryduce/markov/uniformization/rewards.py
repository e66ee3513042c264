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
    """

    def __init__(self, backend: Backend, values: np.ndarray, leaky: bool) -> None:
        self._backend, self._leaky = backend, leaky
        # Lost mass earns nothing, as if it sat in a state with reward zero.
        self._low = backend.across(float(values.min(initial=0 if leaky else np.inf)), min)
        self._high = backend.across(float(values.max(initial=0 if leaky else -np.inf)), max)
        self._shift = min(max(self._low, 0.0), self._high)
        self._scale = max(self._high - self._shift, self._shift - self._low) or 1.0
        scaled = (values - self._shift) / self._scale
        self.probes = backend.to_device(np.stack([scaled, np.ones(values.size)]))

    @property
    def half_range(self) -> float:
        """What an error of 1 in the distribution can do to the expectation."""
        return self._scale if self._leaky else self._high / 2 - self._low / 2

    def measure(self, vectors: Array) -> Array:
        """Return the scaled reward and the mass of long vectors, along a last axis of two."""
        return self._backend.reduce_sum(vectors @ self.probes.T)

    def value(self, measured: Array, bound: float) -> tuple[Array, float]:
        """Return the expectation and its error, for a distribution with this 1-norm `bound`."""
        xp = self._backend.xp
        mean = measured[0] if self._leaky else measured[0] / measured[1]
        value = xp.where(xp.isfinite(mean), mean, xp.zeros_like(mean)) * self._scale + self._shift
        error = self._high - self._low
        if bound < 0.5:
            error = min(error, self.half_range * bound / (1 - bound))
        last_digits = 4 * UNIT_ROUNDOFF * max(abs(self._low), abs(self._high))
        return xp.clip(value, self._low, self._high), error + last_digits


def gather_answers(
    backend: Backend, values: list[Array], errors: list[float], single: bool, shape: tuple[int, ...]
) -> tuple[Array, Any]:
    """Return one time's value and error as they are, or many along a leading axis."""
    if single:
        return values[0], errors[0]
    stacked = backend.xp.stack(values) if values else backend.zeros((0, *shape))
    return stacked, backend.to_device(np.array(errors, dtype=np.float64))
