"""The error bound of an aggregation: bound (3) of arXiv:2508.02078, for a residual of rank one.

From ``Q M = H Q + e_j^T w + F`` with ``M = P**stride``, and since P never enlarges a 1-norm, the
error after a strides is at most the sum over i < a of ``|pi_i[j]| |w|_1``, plus the like for each
row of F, which inexact products dropped. That truncation term is a theorem. The rounding term is a
first-order model, calibrated against extended precision. docs/theory.md has both.
"""

import math
import threading
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kryduce.backends import Backend
from kryduce.backends.stepper import rounding_units
from kryduce.dense.powers import Powers
from kryduce.markov.uniformization.poisson_weights import UNIT_ROUNDOFF
from kryduce.results import Array

# The first 4**level strides get their terms one by one, with the level between these two.
_LEAST_LEVEL, _MOST_LEVEL = 4, 8
# Later strides are bounded in 2**4 blocks for each doubling of time.
_BLOCK_LEVEL = 4
# The first strides each get their own rounding rate; later ones share that of their block's ends.
_HEAD = 128
# Rounding units for one stride of the small model, and the steps that stand for making the answer.
_DENSE_UNITS = 3.0
_FINISHING_STEPS = 4


class Defects(NamedTuple):
    """All that the bound needs to know of the long vectors.

    Attributes
    ----------
    residual_norm : array
        ``|w|_1 + |sum(w)|``. The second term pays for rescaling the answer to mass 1.
    norms : callable
        Returns the 1-norms of the rows of Q.
    dropped : array or None
        Bounds on the 1-norms of the rows of F.
    """

    residual_norm: Array
    norms: Callable[[], Array]
    dropped: Array = None


class Certificate:
    """Bounds the error of ``pi_0 H**a Q P**b`` at step ``a * stride + b``, for any step.

    Parameters
    ----------
    backend : Backend
    powers : Powers
        Of H.
    start : array
        pi_0.
    defects : Defects
    stride, depth : int
        The power of P, and the longest sum in one product.
    steps : int
        The step count that matters most; the bound is sharpest up to there.
    """

    def __init__(
        self,
        backend: Backend,
        powers: Powers,
        start: Array,
        defects: Defects,
        stride: int,
        depth: int,
        steps: int,
    ) -> None:
        self._backend, self._powers, self._start = backend, powers, start
        self.residual_norm, self.norms, self.dropped = defects
        self._stride, self.depth, self.steps = stride, depth, steps
        self._lock = threading.Lock()
        level = ((steps + _FINISHING_STEPS) // stride).bit_length()
        self._level = level = min(max((level + 1) // 2, _LEAST_LEVEL), _MOST_LEVEL)
        self._exact = self._covered = 4**level

        # Giant steps times baby steps give every term in one matrix product.
        last = backend.zeros(start.shape[0])
        last[-1] = 1.0
        self._probes = powers.orbit(last, 2**level, transposed=True)
        self._probe_level = level
        self._giants = powers.orbit(start, 2**level, level)
        self._terms = backend.xp.reshape(backend.xp.abs(self._giants @ self._probes.T), (-1,))
        self._latest_rounding: tuple[int, Array] = -1, None
        self._doublings: list[Array] = []
        self._so_far: Array = None
        self._later: list[tuple[int, Array, Array]] = []

    def bound(self, steps: int) -> float:
        """Bound the error at every step up to `steps`."""
        return self.truncation(steps) + self.rounding(steps)

    def bounds(self, steps: Sequence[int], more_steps: Sequence[int]) -> list[float]:
        """Bound the error at many steps, with one wait. `more_steps` add only their rounding."""
        terms = [
            self._truncation(last) + self._dropping(last) + self._rounding(last + more)
            for last, more in zip(steps, more_steps, strict=True)
        ]
        return [math.inf if math.isnan(x) else x for x in self._backend.scalars(terms)]

    def truncation(self, steps: int) -> float:
        """Return the truncation term: that of the residual, and that of the dropped mass."""
        return self._read(self._truncation(steps) + self._dropping(steps))

    def residual_term(self, steps: int, give_up: float = math.inf) -> float:
        """Return the residual's term, or just a part of it that is already above `give_up`."""
        if steps // self._stride > self._exact:
            so_far = self._read(self._truncation(self._exact * self._stride))
            if so_far > give_up or so_far == math.inf:
                return so_far
        return self._read(self._truncation(steps))

    def dropping(self, steps: int) -> float:
        """Return the term for the mass that inexact products dropped."""
        return 0.0 if self.dropped is None else self._read(self._dropping(steps))

    def rounding(self, steps: int) -> float:
        """Return the rounding term."""
        return self._read(self._rounding(steps))

    def rounding_reach(self, limit: float, most: int) -> int:
        """Return the last step, up to `most`, at which the rounding term is within `limit`."""
        xp = self._backend.xp
        _, lengths, rates = self._blocks(most + _FINISHING_STEPS)
        costs = rates * self._backend.to_device(lengths)
        before = xp.concat([self._backend.zeros(1), xp.cumulative_sum(costs)[:-1]])
        shares = (limit - before) / costs
        shares = xp.where(
            shares > 0, xp.minimum(shares, xp.ones_like(shares)), xp.zeros_like(shares)
        )
        reach = self._backend.scalar(shares @ self._backend.to_device(lengths))
        return min(max(int(reach) - _FINISHING_STEPS, 0), most)

    def reach(self, passes: Callable[[int], bool], most: int, known: int = 0) -> int:
        """Return nearly the last step, from `known` up to `most`, that `passes` a test."""
        early, late = known, min(most, max(known, self._exact * self._stride))
        while passes(late):
            if late == most:
                return most
            early, late = late, min(16 * late, most)
        while late - early > 1 + early // 256:
            middle = (early + late) // 2
            early, late = (middle, late) if passes(middle) else (early, middle)
        return early

    @property
    def exact_steps(self) -> int:
        """The steps that are covered without further work."""
        return self._exact * self._stride - _FINISHING_STEPS

    def _truncation(self, steps: int) -> Array:
        xp, strides = self._backend.xp, steps // self._stride
        total = xp.sum(self._terms[: min(strides, self._exact)])
        for first, sums, _ in self._cover(strides):
            begun = -(-(strides - first) * 2**_BLOCK_LEVEL // first)
            total = total + xp.sum(sums[: min(begun, 2**_BLOCK_LEVEL)])
        return self.residual_norm * total

    def _dropping(self, steps: int) -> Array:
        """Bound twice the sum of ``|pi_i| @ dropped``; the factor pays for rescaling, as above."""
        if self.dropped is None:
            return 0.0
        xp, strides = self._backend.xp, steps // self._stride
        total = xp.sum(xp.abs(self._head[: min(strides, _HEAD), :]) @ self.dropped)
        for first in (
            _HEAD << level for level in range(max((strides - 1) // _HEAD, 0).bit_length())
        ):
            total = total + math.sqrt(min(strides - first, first)) * self._doubling(first)
        return 2 * total

    def _doubling(self, first: int) -> Array:
        """Return ``dropped`` times the 2-norms of each coefficient from stride `first` to twice it.

        By Cauchy and Schwarz, L of those strides add at most sqrt(L) times as much to the sum.
        """
        xp, wanted = self._backend.xp, (first // _HEAD).bit_length()
        with self._lock:
            while (known := len(self._doublings)) < wanted:
                # These rows have the same Gram matrix as all the coefficients so far.
                rows = self._so_far if known else self._head[:_HEAD, :]
                if rows.shape[0] > max(3 * rows.shape[1], _HEAD):
                    rows = xp.linalg.qr(rows)[1]
                later = rows @ self._powers.square(_HEAD.bit_length() - 1 + known)
                self._doublings.append(xp.sqrt(xp.sum(later * later, axis=0)) @ self.dropped)
                self._so_far = xp.concat([rows, later])
            return self._doublings[wanted - 1]

    @cached_property
    def _head(self) -> Array:
        """The coefficients at the first strides, as far as a whole number of giant steps."""
        leap = 2**self._level
        return self._powers.orbit(self._start, -(-_HEAD // leap) * leap)

    def _rounding(self, steps: int) -> Array:
        latest = self._latest_rounding
        if latest[0] != steps:
            starts, lengths, rates = self._blocks(steps + _FINISHING_STEPS)
            inside = np.minimum(steps + _FINISHING_STEPS - starts, lengths)
            latest = self._latest_rounding = steps, rates @ self._backend.to_device(inside)
        return latest[1]

    def _read(self, value: Array) -> float:
        number = self._backend.scalar(value)
        return math.inf if math.isnan(number) else number

    def _cover(self, strides: int) -> list[tuple[int, Array, Array]]:
        """Return, for each doubling before `strides`: its start, blocks' sums and blocks' ends."""
        xp = self._backend.xp
        with self._lock:
            while self._covered < strides:
                level = self._covered.bit_length() - 1 - _BLOCK_LEVEL
                while self._probe_level < level:
                    # L terms from a row x sum to at most sqrt(L) |x C|_2, and QR keeps that norm.
                    later = self._probes @ self._powers.square(self._probe_level).T
                    self._probes = xp.linalg.qr(xp.concat([self._probes, later]))[1]
                    self._probe_level += 1
                row = self._powers.advance(self._start, self._covered)
                rows = self._powers.orbit(row, 2**_BLOCK_LEVEL + 1, level)
                images = rows[:-1, :] @ self._probes.T
                sums = xp.sqrt(2.0**level * xp.sum(images * images, axis=1))
                self._later.append((self._covered, sums, rows))
                self._covered *= 2
            return [doubling for doubling in self._later if doubling[0] < strides]

    @cached_property
    def _exposure(self) -> Array:
        """The rounding error per step that each coefficient brings, per unit of its size."""
        norms = self.norms()
        dense = _DENSE_UNITS * (norms + self._backend.xp.abs(self._powers.square(0)) @ norms) / 2
        return UNIT_ROUNDOFF * (rounding_units(self.depth) * norms + dense / self._stride)

    def _rates_between(self, rows: Array) -> Array:
        rates = self._backend.xp.abs(rows) @ self._exposure
        return self._backend.xp.maximum(rates[:-1], rates[1:])

    @cached_property
    def _early_blocks(self) -> tuple[np.ndarray, Array]:
        xp, leap = self._backend.xp, 2**self._level
        skipped = -(-_HEAD // leap)
        head = xp.abs(self._head) @ self._exposure
        end = self._giants[-1:, :] @ self._powers.square(self._level)
        rest = self._rates_between(xp.concat([self._giants[skipped:, :], end]))
        lengths = np.repeat([1.0, leap], [skipped * leap, leap - skipped])
        return lengths, xp.concat([head, rest])

    def _blocks(self, steps: int) -> tuple[np.ndarray, np.ndarray, Array]:
        """Return the first steps, lengths and rounding rates of the blocks before `steps`."""
        lengths, rates = self._early_blocks
        if later := self._cover(-(-steps // self._stride)):
            widths = [first / 2**_BLOCK_LEVEL for first, _, _ in later]
            lengths = np.concatenate([lengths, np.repeat(widths, 2**_BLOCK_LEVEL)])
            rates = self._backend.xp.concat([rates, *(self._rates_between(x[2]) for x in later)])
        lengths = lengths * self._stride
        starts = np.cumsum(lengths) - lengths
        count = int(np.searchsorted(starts, steps))
        return starts[:count], lengths[:count], rates[:count]
