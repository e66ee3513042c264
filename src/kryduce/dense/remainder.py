"""The error of a Krylov approximation to f(A) V, as an interpolation remainder.

Let A be Hermitian, with ``A Q = Q J + W G + F`` and ``V = Q C``, where ``|W| <= 1`` and F is
rounding. For the eigenpairs (theta_i, y_i) of J put ``c_i = (G y_i) (y_i^H C)``. With divided
differences of f, and if F is 0,

    f(A) V - Q f(J) C            =  D1(A) W,        D1(x) = sum_i c_i f[theta_i, x]
    V^H f(A) V - C^H f(J) C      =  W^H D2(A) W,    D2(x) = sum_k conj(c_k) D1[theta_k, x]

So the largest values of D1 and D2 on a set that holds the spectrum bound the errors. F is treated
to first order, column by column, with roundings taken to be independent.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kryduce.dense.functions import ROUNDING
from kryduce.dense.norms import norms

_CHUNK_ENTRIES = 2**20
# D2 has the square of this many entries at each point.
_WIDEST_FORM = 16
# D1 at a Ritz value is interpolated from points this share of a gap to either side.
_REACH = 1e-3
_STENCIL = {-2: -1 / 6, -1: 2 / 3, 1: 2 / 3, 2: -1 / 6}
_TINY = 1e-300


class RitzPairs(NamedTuple):
    """A decomposition in the eigenvector basis Y of J, on the host.

    Attributes
    ----------
    values : ndarray
        The Ritz values, rising.
    start, residual : ndarray
        ``Y^H C`` and ``(G Y)^T``, each with a row per Ritz value.
    defects : ndarray
        The norms of the columns of ``F Y``.
    """

    values: np.ndarray
    start: np.ndarray
    residual: np.ndarray
    defects: np.ndarray


class Remainder:
    """Bounds on the errors of one approximation.

    Parameters
    ----------
    f : callable
        On real host arrays. It gives NaN where it is undefined.
    ritz : RitzPairs
    heights : ndarray
        f at the Ritz values.
    ends : pair of float
        An interval that holds the Ritz values, and on which f is defined.
    one_signed : bool
        Whether f is, up to its sign and a linear term, a Stieltjes function. A form's error is
        then a semidefinite matrix, which its diagonal bounds.
    """

    def __init__(
        self,
        f: Callable[[np.ndarray], np.ndarray],
        ritz: RitzPairs,
        heights: np.ndarray,
        ends: tuple[float, float],
        one_signed: bool = False,
    ) -> None:
        self._f, self._ritz, self._heights, self._ends = f, ritz, heights, ends
        self._one_signed = one_signed
        self._rank, self._width = ritz.residual.shape[1], ritz.start.shape[1]
        products = ritz.residual[:, :, None] * ritz.start[:, None, :]
        self._residues = products.reshape(ritz.values.size, self._rank * self._width)
        self._lengths = norms(ritz.start, 0)

    def truncation(self, points: np.ndarray, heights: np.ndarray, is_form: bool) -> np.ndarray:
        """Bound the error of each column, or each entry of the form, given f on the spectrum."""
        rank, width = self._rank, self._width
        if not rank:
            return np.zeros((width, width) if is_form else width)
        first, noise = self._first(points, heights)
        # Beside a Ritz value the difference cancels. D1 is smooth, so other points stand in.
        clear = np.maximum(np.abs(first) - noise, 0).reshape(-1, rank, width)
        vectors = rank**0.5 * norms(clear, 1).max(axis=0, initial=0)
        if not is_form:
            return vectors
        plain = np.outer(self._lengths, vectors)
        plain = np.minimum(plain, plain.T)
        if rank * width > _WIDEST_FORM and not self._one_signed:
            return plain
        return np.fmin(plain, self._second(points, first, noise))

    def rounding(self, points: np.ndarray, heights: np.ndarray, is_form: bool) -> np.ndarray:
        """Return what F, and rounding in V and in the eigenvectors, add to that."""
        ritz, lengths = self._ritz, self._lengths
        slopes, curves = self._local_slopes.copy(), np.zeros(ritz.values.size)
        for part in self._chunks(points.size):
            ratios = self._shares(points[part])
            changes = np.abs(heights[part, None] - self._heights) * ratios
            slopes = np.maximum(slopes, changes.max(axis=0))
            curves = np.maximum(curves, (changes * ratios).max(axis=0))
        top = max(np.abs(heights).max(initial=0), np.abs(self._heights).max())
        if not is_form:
            return norms(slopes[:, None] * ritz.start, 0) + 4 * ROUNDING * top * lengths
        # Moving Ritz vector i toward the others; then toward eigenvectors that are not yet seen.
        changes = np.abs(self._heights[:, None] - self._heights) * self._shares(ritz.values)
        np.fill_diagonal(changes, self._local_slopes)
        unit, weights = max(changes.max(), _TINY), np.abs(ritz.start) ** 2
        first = unit * np.sqrt(weights.T @ (changes.T / unit) ** 2 @ weights)
        hidden = np.sqrt(curves @ weights + (4 * ROUNDING * lengths) ** 2 * top)
        images = norms(self._heights[:, None] * ritz.start, 0)
        first += 2 * ROUNDING * np.outer(lengths, images)
        return first + first.T + np.outer(hidden, hidden)

    def _shares(self, points: np.ndarray) -> np.ndarray:
        """Return how much of an eigenvector at each point a defect can mix into a Ritz vector."""
        defects = self._ritz.defects + _TINY
        return defects / np.maximum(np.abs(points[:, None] - self._ritz.values), defects)

    @cached_property
    def _local_slopes(self) -> np.ndarray:
        """How far f moves when each Ritz value moves by its defect."""
        values, defects = self._ritz.values, self._ritz.defects
        # A step of less than a few spacings of the floating-point numbers would show nothing.
        steps = np.maximum(defects, 4 * np.spacing(np.abs(values)))
        moved = self._f(np.clip(np.concatenate([values - steps, values + steps]), *self._ends))
        changes = np.abs(moved.reshape(2, -1) - self._heights)
        return np.where(np.isnan(changes), 0, changes).max(axis=0) * (defects / steps)

    def _chunks(self, count: int) -> Iterator[slice]:
        rows = _CHUNK_ENTRIES // self._ritz.values.size + 1
        return (slice(first, first + rows) for first in range(0, count, rows))

    def _cauchy(self, points: np.ndarray, terms: np.ndarray, sizes: np.ndarray) -> list[np.ndarray]:
        """Return the sums of ``terms_i / (x - theta_i)`` and of ``sizes_i / |x - theta_i|``."""
        sums, totals = [terms[:0]], [sizes[:0]]
        for part in self._chunks(points.size):
            gaps = points[part, None] - self._ritz.values
            kernel = 1 / np.where(gaps == 0, np.inf, gaps)
            sums.append(kernel @ terms)
            totals.append(np.abs(kernel) @ sizes)
            totals[-1][(gaps == 0).any(axis=1)] = np.inf
        return [np.concatenate(sums), np.concatenate(totals)]

    def _first(self, points: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return D1 at the points, and the rounding error of that evaluation."""
        count = self._residues.shape[1]
        terms = np.hstack([self._residues, self._heights[:, None] * self._residues])
        sums, totals = self._cauchy(points, terms, np.abs(terms))
        first = heights[:, None] * sums[:, :count] - sums[:, count:]
        noise = ROUNDING * (np.abs(heights)[:, None] * totals[:, :count] + totals[:, count:])
        # Right beside a Ritz value, even a small share of the noise would swamp the bound.
        noise *= np.where(totals[:, :count] > 30 * self._lengths.max(), 8, 1)
        return first, np.where(np.isnan(noise), np.inf, noise)

    @cached_property
    def _at_ritz_values(self) -> tuple[np.ndarray, np.ndarray]:
        values, (low, high) = self._ritz.values, self._ends
        gaps = np.diff(np.concatenate([values[:1], values, values[-1:]]))
        gaps = np.maximum(gaps[1:], gaps[:-1]) if values.size > 1 else np.abs(values)
        steps = _REACH * np.minimum(gaps, np.minimum(values - low, high - values))
        steps = np.maximum(steps, 4 * np.spacing(np.abs(values)) + _TINY)
        points = np.concatenate([values + count * steps for count in _STENCIL])
        first, noise = (x.reshape(4, values.size, -1) for x in self._first(points, self._f(points)))
        first = np.einsum("s,sic->ic", list(_STENCIL.values()), first)
        noise = noise.max(axis=0) + 10 * _REACH**4 * np.abs(first)
        # At an end of f's domain the stencil fails. Such a Ritz value has long converged.
        usable = np.isfinite(first) & np.isfinite(noise)
        return np.where(usable, first, 0), np.where(usable, noise, 0)

    def _second(self, points: np.ndarray, first: np.ndarray, noise: np.ndarray) -> np.ndarray:
        rank, width, count = self._rank, self._width, self._residues.shape[1]
        left = right = np.arange(count)
        if not self._one_signed:
            left, right = np.divmod(np.arange(count**2), count)
        centre, centre_noise = self._at_ritz_values
        residues, pairs = self._residues.conj()[:, left], left.size
        terms = np.hstack([residues, residues * centre[:, right]])
        sizes = np.abs(np.hstack([residues, residues * centre_noise[:, right]]))
        sums, totals = self._cauchy(points, terms, sizes)
        second = first[:, right] * sums[:, :pairs] - sums[:, pairs:]
        slips = ROUNDING * totals[:, :pairs]
        noise = noise[:, right] * (np.abs(sums[:, :pairs]) + slips) + totals[:, pairs:]
        noise += np.abs(first[:, right]) * slips
        noise[np.isnan(noise)] = np.inf
        # What the noise can hide at a typical point stays in the bound.
        typical = np.median(noise, axis=0) if points.size else 0
        clear = np.maximum(np.abs(second) - noise, 0) + typical
        if self._one_signed:
            roots = np.sqrt(clear.reshape(-1, rank, width).sum(axis=1).max(axis=0, initial=0))
            return rank * np.outer(roots, roots)
        blocks = clear.reshape(-1, rank, width, rank, width).transpose(0, 2, 4, 1, 3)
        return rank * norms(blocks.reshape(-1, width, width, rank**2), 3).max(axis=0, initial=0)
