"""The solution of a small system ``c' = M c`` on a grid, for integrating a Krylov residual."""

import math

import numpy as np

from kryduce.backends import Backend
from kryduce.dense.pade import expm
from kryduce.results import Array

_LEVELS = 5
_SAMPLES = 2**_LEVELS


class Trajectory:
    """Samples that are even while ``s |M|`` is below 32, and then 16 to each doubling of s.

    A stiff residual may live and die within a tiny part of the step, so an even grid would miss
    it. The squares that the exponential takes anyway give this grid for little more.

    Parameters
    ----------
    norm : float
        A bound on the 1-norm of the matrix.
    rate : float
        What is made at time s weighs ``exp(rate * (length - s))`` in an integral.

    Attributes
    ----------
    states : array
        One row for each time, from 0 to `length`.
    """

    def __init__(
        self, backend: Backend, matrix: Array, norm: float, start: Array, length: float, rate: float
    ) -> None:
        self._xp = xp = backend.xp
        octaves = math.ceil(math.log2(max(length * norm / _SAMPLES, 1)))
        step = math.ldexp(length, -octaves - _LEVELS)
        leap = expm(backend, step * matrix.T, 1.0)
        latest = (start @ leap)[None, :]
        for level in range(_LEVELS):
            leap = leap @ leap if level else leap
            latest = xp.concat([latest, latest @ leap])
        states, counts = [start[None, :], latest], [np.arange(_SAMPLES + 1.0)]
        for octave in range(octaves):
            leap, halved = leap @ leap, latest[1::2, :]
            states.append(halved @ leap)
            counts.append(2.0**octave * np.arange(_SAMPLES + 2, 2 * _SAMPLES + 1, 2))
            latest = xp.concat([halved, states[-1]])
        self.states, times = xp.concat(states), step * np.concatenate(counts)
        self._widths = backend.to_device(np.diff(times))
        self._weights = backend.to_device(np.exp(np.minimum(rate * (length - times), 700)))

    def integral(self, sizes: Array) -> Array:
        """Return the upper Riemann sum of a nonnegative function, given at each sample."""
        weighted = sizes * self._weights
        return self._xp.maximum(weighted[1:], weighted[:-1]) @ self._widths
