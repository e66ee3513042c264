"""The small differential equation of one shift-and-invert window, solved on the host.

Arnoldi on M = (I - gamma G)^-1 gives ``Q M = H Q + e_j^T w``. Time is counted in units of gamma.
With K = I - H^-1, the coefficients are c(t) = c(0) exp(t K), and d = c H^-1 e_j^T. Integrating by
parts, the error at every time up to T is at most |w| times

    |d(0)| + |d(T)| + the integral from 0 to T of |c H^-2 e_j^T|

in any norm that the chain does not enlarge. No norm of G appears. In discrete time G = P - I, the
exponential becomes a power of I + K / gamma, and the integral becomes a sum.
"""

import math
from functools import cached_property, partial

import numpy as np
import scipy.linalg

from kryduce.backends.cpu.backend import NumpyBackend
from kryduce.markov.finite_time.rational.doubling import Sample, follow_digits

# A Ritz value below this stands for a mode that died out long before the window began.
_LEAST_RITZ_VALUE = 5e-3
# The first leap has a norm of at most 1/2, for which this many Taylor terms are exact.
_TERMS = 16
_HOST = NumpyBackend()


class SmallModel:
    """Follows the first basis vector for a time `span`, which is a power of two in discrete time.

    Ritz values near or left of zero would make K huge or unstable, so the model lives on the
    invariant subspace of the others, and the part of the start outside that counts as an error.

    Attributes
    ----------
    dropped : ndarray
        The coefficients of that part.

    Raises
    ------
    numpy.linalg.LinAlgError
        If there is no such subspace.
    """

    def __init__(self, hessenberg: np.ndarray, gamma: float, span: float, discrete: bool) -> None:
        form, vectors, kept = scipy.linalg.schur(hessenberg.T, sort=_is_alive, check_finite=False)
        if not kept:
            raise np.linalg.LinAlgError("every Ritz value is spurious")
        self._rows, self._inverse = vectors[:, :kept].T, np.linalg.inv(form[:kept, :kept]).T
        self._start = self._rows[:, 0]
        self.dropped = vectors[:, kept:] @ vectors[0, kept:]
        generator = np.eye(kept) - self._inverse
        if discrete:
            levels = int(span).bit_length() - 1
            self._terms = np.eye(kept)[None]
            leap = generator / gamma
        else:
            levels = max(math.frexp(2 * np.linalg.norm(generator) * (span / gamma))[1], 0)
            scaled, terms = math.ldexp(span / gamma, -levels) * generator, [np.eye(kept)]
            for order in range(1, _TERMS):
                terms.append(terms[-1] @ scaled / order)
            self._terms = np.array(terms)
            leap = self._terms[:0:-1].sum(axis=0)
        self._span, self._unit = span, math.ldexp(span / gamma, -levels)
        # Each leap is held as its difference from I, which keeps the digits of the slow modes.
        self._leaps = [leap]
        for _ in range(levels):
            self._leaps.append(2 * self._leaps[-1] + self._leaps[-1] @ self._leaps[-1])
        # The coefficients at 0, 1, 2, 4, .. units, and the lengths of the pieces between.
        self._marks = np.vstack([self._start, self._start + self._start @ np.array(self._leaps)])
        self._lengths = self._unit * np.append(1, 2.0 ** np.arange(levels))

    @cached_property
    def ends(self) -> float:
        """|d(0)| + |d(T)|."""
        return float(abs(self._marks[[0, -1]] @ self._inverse @ self._rows[:, -1]).sum())

    @cached_property
    def integral(self) -> float:
        """Bound the integral over each piece by its length times the root mean square."""
        probe = self._inverse @ self._inverse @ self._rows[:, -1]
        # |probes @ c| bounds that root mean square from c on; first by Cauchy and Schwarz.
        weights = np.sqrt(2.0 ** np.arange(1, len(self._terms) + 1))
        probes = (self._terms @ probe) * (weights[:, None] if weights.size > 1 else 1)
        means = [np.linalg.norm(probes @ self._start)]
        for mark, leap in zip(self._marks[1:-1], self._leaps, strict=False):
            means.append(np.linalg.norm(probes @ mark))
            both = np.vstack([probes, probes + probes @ leap.T])
            probes = math.sqrt(0.5) * np.asarray(np.linalg.qr(both, mode="r"))
        return float(self._lengths @ means)

    def exposure(self, defects: np.ndarray) -> float:
        """Return the effect of a defect of these norms in each row of the Arnoldi relation."""
        once = self._marks @ self._inverse
        rates = abs(once @ self._inverse @ self._rows) @ defects
        ends = (abs(once[[0, -1]] @ self._rows) @ defects).sum()
        return float(ends + self._lengths @ np.maximum(rates[:-1], rates[1:]))

    def coefficients(self, offsets: list, average: bool) -> Sample:
        """Return a row of coefficients for each time since the start of the window."""
        whole = 2 ** (len(self._leaps) - 1)
        units = offsets if len(self._terms) == 1 else [x / self._span * whole for x in offsets]
        rests, orders = np.array([x % 1 for x in units], float), np.arange(len(self._terms))
        weights, powers = np.append(rests, 1)[:, None] ** orders, self._start @ self._terms
        first = Sample(weights[:-1] @ powers, weights / (orders + 1) @ powers if average else None)
        leaps = (partial(_leap, leap) for leap in self._leaps)
        at, averages, _ = follow_digits(_HOST, leaps, [int(x) for x in units], rests, first)
        return Sample(at @ self._rows, None if averages is None else averages @ self._rows)


def _is_alive(real: float, imaginary: float) -> bool:
    return real > 0 and math.hypot(real, imaginary) > _LEAST_RITZ_VALUE


def _leap(difference: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return rows + rows @ difference
