"""Periodic chains in discrete time, taken a whole period at a time.

Shift and invert cannot follow eigenvalues near the unit circle other than 1. The power P^m of a
chain of period m has none, and the steps that are left over are taken plainly.
"""

import math
from collections.abc import Iterator
from itertools import groupby

import numpy as np
import scipy.sparse as sp

from kryduce.backends.cpu.elimination.patterns import select
from kryduce.backends.stepper import rounding_units
from kryduce.markov.chains.chain import Chain
from kryduce.markov.finite_time.problem import Problem
from kryduce.markov.finite_time.rational.doubling import Sample
from kryduce.markov.finite_time.rational.march import FIRST_STEPS, March
from kryduce.markov.finite_time.rational.squaring import sensitivity
from kryduce.markov.long_run.graph import periods
from kryduce.markov.uniformization.poisson_weights import UNIT_ROUNDOFF
from kryduce.markov.uniformization.uniformized_chain import UniformizedChain
from kryduce.results import Array

# A move with less than this share of its row's likeliest one damps an oscillation too slowly.
_WEAK = 1e-3
_LONGEST_PERIOD = 10**6
# A product on the way to the power may take this many multiplications, and this many per move.
_LEAST_WORK, _WORK_PER_MOVE = 2e7, 100


class Phases:
    """A chain's power that is not periodic, or the chain itself if that power is too dense.

    Attributes
    ----------
    period : int
    chain : Chain
        The power.
    """

    def __init__(self, chain: Chain, last: float) -> None:
        self.chain, self.period = chain, 1
        if chain.kind == "dtmc" and last > FIRST_STEPS:
            period = _period(chain.matrix)
            if 1 < period <= last and (power := _power(chain.matrix, period)) is not None:
                self.chain, self.period = Chain(power, kind="dtmc"), period

    def products(self, problem: Problem) -> int:
        """Count the plain steps that the phases take."""
        if self.period == 1:
            return 0
        return sum(time % self.period + problem.cumulative * self.period for time in problem.times)

    def samples(self, problem: Problem, march: March, start: Array) -> Iterator[Sample]:
        """Yield the sample at each of the problem's times, from a march on the power."""
        if (period := self.period) == 1:
            yield from march.samples(start, problem.times, problem.cumulative)
            return
        plain = UniformizedChain(problem.chain, None, problem.backend, 1.0, problem.initial is None)
        plain.expect(self.products(problem), aggregated=False)
        stepper = plain.forward
        units = UNIT_ROUNDOFF * (rounding_units(stepper.depth) + 1)
        groups = [(n, list(times)) for n, times in groupby(problem.times, lambda k: k // period)]
        found = march.samples(start, [count for count, _ in groups], problem.cumulative)
        for (count, times), (vector, average, error) in zip(groups, found, strict=True):
            changes = sensitivity(problem.chain.states, min(count, 2**200), march.depth)
            error += units * (2 * period + changes * period.bit_length())
            for time in times:
                phase, mean = time % period, average
                if average is not None and time:
                    mean = stepper.weighted_sum(average, np.full(period, count / time))[0]
                    if phase:
                        mean = mean + stepper.weighted_sum(vector, np.full(phase, 1 / time))[0]
                yield Sample(stepper.power(vector, phase), mean, error)


def _period(matrix: sp.csr_array) -> int:
    """Return a common multiple of the periods of the likely moves' cycles, as many as fit."""
    likeliest = np.repeat(
        np.maximum.reduceat(matrix.data, matrix.indptr[:-1]), np.diff(matrix.indptr)
    )
    period = 1
    for length in np.unique(periods(select(matrix, matrix.data > _WEAK * likeliest))[0]).tolist():
        if length and math.lcm(period, length) <= _LONGEST_PERIOD:
            period = math.lcm(period, length)
    return period


def _power(matrix: sp.csr_array, exponent: int) -> sp.csr_array | None:
    """Return a power by repeated squaring, or None if it fills in too much."""
    power, limit = matrix, _LEAST_WORK + _WORK_PER_MOVE * matrix.nnz
    for digit in bin(exponent)[3:]:
        for factor in (power, matrix)[: 1 + int(digit)]:
            if np.diff(factor.indptr)[power.indices].sum(dtype=float) > limit:
                return None
            power = power @ factor
    return power
