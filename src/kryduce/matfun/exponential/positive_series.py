"""The exponential by a positive series, for a matrix with no negative entry off its diagonal.

Nothing cancels, so every entry has a small relative error however far the solution decays, or
however weakly the start excites a fast-growing mode. Graphs and upwind schemes are of this kind.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from kryduce.dense.functions import ROUNDING
from kryduce.linalg.operator import Operator
from kryduce.results import Array

# The norm times the length of one piece. Its terms then stay far from overflow.
_PIECE = 400.0
_TAIL = 1e-90


class PositiveSeries:
    """Sums ``exp(t B) = exp(-q t) exp(t (B + q I))``, where B is `factor` times a real matrix."""

    def __init__(self, operator: Operator, factor: float) -> None:
        self._operator, self._backend, matrix = operator, operator.backend, operator.matrix
        self._shift = -float((factor * matrix.diagonal()).min())
        self._matrix = factor * matrix + self._shift * sp.eye_array(operator.size)
        self._norm = float(self._matrix.sum(axis=1).max())
        self.applies = bool(self._matrix.min() >= 0)

    def products(self, spans: list[float]) -> float:
        """Return roughly how many the series takes, for each vector."""
        return 5 * self._norm * spans[-1] + 100 * len(spans)

    def follow(self, rows: Array, spans: list[float]) -> Iterator[tuple[Array, Array]]:
        """Yield the rows at each of the rising times, and a bound on the error of every entry."""
        backend, xp, count = self._backend, self._backend.xp, rows.shape[0]
        multiply = backend.product(self._matrix)
        longest = int((self._matrix != 0).sum(axis=1).max())
        is_real = rows.dtype == xp.float64
        # The last rows bound the magnitudes of the others, and errors are relative to them.
        state = xp.concat([*([rows] if is_real else [xp.real(rows), xp.imag(rows)]), xp.abs(rows)])
        now, logarithm, roundings = 0.0, 0.0, 4.0
        for span in spans:
            pieces = math.ceil((span - now) * self._norm / _PIECE) or 1
            length = (span - now) / pieces
            for _ in range(pieces):
                term, total, order, tail = state, state, 0, math.inf
                while tail > _TAIL:
                    for _ in range(8):
                        order += 1
                        term = multiply(term) * (length / order)
                        total = total + term
                    reach, largest = self._norm * length, backend.scalar(xp.max(total))
                    rest = reach / (order + 1 - reach) if order > reach else math.exp(reach)
                    tail = backend.scalar(xp.max(term)) / (largest or 1) * rest
                unit = math.ldexp(1.0, math.frexp(largest)[1])
                state = total / unit
                state[-count:, :] += tail / ROUNDING
                logarithm += math.log(unit) - self._shift * length
                roundings += (
                    order * (1 + longest**0.5 / 2) + abs(self._shift) * length + abs(logarithm)
                )
                self._operator.products += order * state.shape[0]
            now, half = span, float(np.exp(logarithm / 2))
            scaled = state * half * half
            value = scaled[:count, :]
            if not is_real:
                parts = xp.astype(scaled, xp.complex128)
                value = parts[:count, :] + 1j * parts[count : 2 * count, :]
            yield value, ROUNDING * roundings * scaled[-count:, :]
