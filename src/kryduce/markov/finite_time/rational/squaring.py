"""Scaling and squaring without subtraction, for chains small enough to hold dense.

The exponential of a short time comes from the series of the nonnegative matrix G + q I. Every
square has its rows rescaled to sum 1, so rounding only changes probabilities by small relative
amounts, and slow rates are never lost beside fast ones.
"""

import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import partial

import numpy as np
import scipy.sparse as sp

from kryduce.backends import Backend
from kryduce.backends.cpu.elimination.patterns import with_data
from kryduce.markov.finite_time.problem import Options, Problem
from kryduce.markov.finite_time.rational.doubling import Observe, Sample, follow_digits
from kryduce.markov.uniformization.poisson_weights import UNIT_ROUNDOFF
from kryduce.progress import Progress
from kryduce.results import Array

# Matrices and vectors are held times 2**500, so that a probability of 1e-340 is a normal number.
_SCALE, _LEAST_EXPONENT = 2.0**500, -1130
# The mean number of jumps in the shortest time, at most.
_JUMPS = 0.25
# A rate above the largest exit rate keeps the diagonal of G + q I from cancelling.
_RATE_MARGIN = 1.5
# More than twice the mean number of jumps plus this many have a chance below 1e-320.
_RARE_JUMPS = 1000
_MATRICES_HELD, _ROWS_PER_TIME = 4, 6


def sensitivity(states: int, steps: float, surprise: float = 0.0) -> float:
    """Return what a relative change of the transition probabilities does to an answer, per unit.

    The change of the answer is absolute; or relative, if `surprise` is minus its logarithm. The
    square root is Pinsker's inequality. The limit by the states is a model: a walk along a line
    attains it, and it is a theorem for a change common to all rates.
    """
    return 2 * min(steps, math.sqrt(steps * (1 + surprise)), states * (1 + surprise))


class Squaring:
    """The plan for a chain that loses no mass.

    With `rtol`, the shortest time is cut so finely that even the rarest paths are followed.

    Attributes
    ----------
    cost : float
        Nominal nanoseconds; infinite if the memory or the products do not suffice.
    products : int
        A square counts as a product for each state.
    """

    factorizations, cause = 0, ""

    def __init__(self, problem: Problem, options: Options) -> None:
        self._problem, self._chain, self._progress = problem, problem.chain, options.progress
        times, states, discrete = problem.times, problem.chain.states, problem.chain.kind == "dtmc"
        # The first leap lasts 2**exponent, and holds this mean number of jumps.
        self._exponent, self._jumps = 0, 0.0
        if not discrete and times[-1] and (rate := problem.chain.exit_rate):
            longest = -math.log2(rate) - math.log2(_RATE_MARGIN)
            if options.rtol is not None:
                shortest = math.log2(times[0] or times[1]) - math.log2(_RARE_JUMPS)
                longest = min(longest - 1, shortest) - 1
            self._exponent = math.floor(longest + math.log2(_JUMPS))
            self._jumps = math.ldexp(rate, self._exponent) * _RATE_MARGIN
        self._moves = bool(times[-1] and (discrete or problem.chain.exit_rate))
        self._levels = max(math.frexp(times[-1])[1] - self._exponent, 0) * self._moves
        self.products = states * self._levels
        per_level = 25e3 + 0.05 * states**3 + (8 + 0.1 * len(times)) * states**2 + 200 * len(times)
        self.cost = 4e5 + (self._levels + 4) * per_level
        memory = 8 * states * (_MATRICES_HELD * states + _ROWS_PER_TIME * len(times))
        fits = memory <= options.memory and (
            memory < 2**24 or memory < problem.backend.free_memory() / 2
        )
        if not fits or self.products > options.products:
            self.cost = math.inf

    def rounding(self, surprise: float = 0.0) -> float:
        """Return the error in the norm; or the relative error of an answer of exp(-surprise)."""
        states, steps = self._chain.states, (2.0 ** min(k, 200) for k in range(self._levels + 4))
        changes = sum(sensitivity(states, count, surprise) for count in steps)
        return UNIT_ROUNDOFF * (4 + math.sqrt(states)) * changes

    @property
    def underflow(self) -> float:
        """The absolute error that underflow can add."""
        rates = abs(self._chain.matrix.data)
        tiny = rates.size and math.log2(rates.min()) + self._exponent < -1020
        exponent = self._levels + 2 + (-1074 if tiny else _LEAST_EXPONENT)
        return self._chain.states * (math.ldexp(1, min(exponent, 1)) + 1e-322)

    def run(self, start: np.ndarray, observe: Observe) -> list[Sample]:
        """Return what is observed at each time, from a distribution or else from a column."""
        problem, backend, start = self._problem, self._problem.backend, _SCALE * start
        columns, terms = problem.initial is None, _terms(self._levels)
        unit = Fraction(2) ** self._exponent
        units = [Fraction(time) * self._moves / unit for time in problem.times]
        counts, rests = [int(x) for x in units], np.array([float(x % 1) for x in units])
        if self._chain.kind == "dtmc":
            powers, weights = start[None, :], [np.ones((len(counts) + 1, 1))] * 2
            step = self._chain.matrix.toarray() * _SCALE
        else:
            shifted = with_data(
                self._chain.matrix, np.ldexp(self._chain.matrix.data, self._exponent)
            )
            shifted = shifted + self._jumps * sp.eye_array(start.size, format="csr")
            shifted = shifted.toarray() if 16 * (shifted.nnz + 500) > start.size**2 else shifted
            powers = _series_terms(shifted if columns else shifted.T, start, terms)
            weights = _series_weights(np.append(rests, 1), self._jumps, terms)
            step = _series(shifted, terms)
            del shifted
        with backend.scope(), Progress(self._progress, "transient", self._levels, "squares") as bar:
            averages = backend.to_device(weights[1] @ powers) if problem.cumulative else None
            first = Sample(backend.to_device(weights[0][:-1] @ powers), averages)
            leaps = _squares(backend, step, columns, bar)
            del step
            vectors, averages, _ = follow_digits(backend, leaps, counts, rests, first)
            rows = (vectors if averages is None else averages) / _SCALE
            error = self.rounding() + self.underflow
            return [Sample(observe(rows[row, :]), None, error) for row in range(len(counts))]


def _terms(levels: int) -> int:
    """Return a number of jumps that is exceeded in none of 2**levels short times, to rounding."""
    terms, log_tail = 1, math.log2(_JUMPS)
    while levels + log_tail > -56:
        terms += 1
        log_tail += math.log2(_JUMPS / terms)
    return terms


def _series_terms(matrix: Array, vector: np.ndarray, terms: int) -> np.ndarray:
    """Return the rows ``matrix**k @ vector / k!``."""
    rows = [vector]
    for order in range(1, terms):
        rows.append(matrix @ rows[-1] / order)
    return np.array(rows)


def _series_weights(fractions: np.ndarray, jumps: float, terms: int) -> list[np.ndarray]:
    """Return the weights on those rows for the vector at each fraction, and for its average."""
    means, orders = jumps * fractions[:, None], np.arange(terms)
    at = np.exp(-means) * fractions[:, None] ** orders
    # Step k lasts for the share Prob(N > k) / mean of the time; this is that over Prob(N = k).
    ratios = np.zeros_like(at)
    for later in range(16, 0, -1):
        ratios = (1 + means * ratios) / (orders + later)
    return [at, at * ratios]


def _series(matrix: Array, terms: int) -> np.ndarray:
    """Return the scaled exponential of a nonnegative matrix, by Horner's rule."""
    total = np.zeros(matrix.shape)
    diagonal = np.diag_indices(matrix.shape[0])
    total[diagonal] = _SCALE
    for order in range(terms - 1, 0, -1):
        total = (matrix / order) @ total
        total[diagonal] += _SCALE
    return total


def _squares(
    backend: Backend, matrix: Array, columns: bool, bar: Progress
) -> Iterator[Callable[[Array], Array]]:
    xp, zero = backend.xp, backend.zeros(())
    matrix = backend.to_device(matrix)
    while True:
        matrix *= _SCALE / xp.sum(matrix, axis=1, keepdims=True)
        # Subnormal numbers would slow the product down.
        matrix = xp.where(matrix > math.ldexp(_SCALE, _LEAST_EXPONENT), matrix, zero)
        yield partial(_leap, matrix.T if columns else matrix)
        bar.advance()
        matrix = matrix @ matrix


def _leap(matrix: Array, rows: Array) -> Array:
    return (rows @ matrix) / _SCALE
