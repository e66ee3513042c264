"""The exponential of a small matrix in double-double arithmetic, with a running error bound.

Squaring multiplies rounding errors by the norm of the matrix, and by more if it is far from
normal. With 30 digits, what is left is still below a rounding unit for nearly every matrix.
Products are split so that their leading parts are exact in BLAS (Ozaki's scheme).
"""

import math
from typing import NamedTuple

import numpy as np

from kryduce.dense.equations import balance
from kryduce.dense.functions import ROUNDING
from kryduce.dense.norms import norms

# With the norm below 2**-_HALVINGS, this many terms of Taylor's series give all the digits.
_HALVINGS, _TERMS = 6, 13
_DEKKER = 2.0**27 + 1


class _Wide(NamedTuple):
    """An array as the sum of two, with a bound on the error of each entry."""

    high: np.ndarray
    low: np.ndarray
    error: np.ndarray

    @classmethod
    def of(cls, exact: np.ndarray) -> "_Wide":
        return cls(exact, np.zeros_like(exact), np.zeros_like(exact))


def extended_exponential(
    matrix: np.ndarray, columns: np.ndarray, times: np.ndarray, halvings: int = _HALVINGS
) -> tuple[np.ndarray, np.ndarray]:
    """Return ``exp(t * matrix) @ column`` for each column and its own time t >= 0.

    The second array bounds the error of each entry. All times share the squares of one matrix.
    """
    if "c" in (matrix.dtype.kind, columns.dtype.kind):
        real = np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
        found = extended_exponential(real, np.vstack([columns.real, columns.imag]), times, halvings)
        values, errors = (np.split(part, 2) for part in found)
        return values[0] + 1j * values[1], errors[0] + errors[1]
    matrix, scales = balance(matrix)
    norm = float(np.abs(matrix).sum(axis=0).max())
    step = math.ldexp(1.0, min(-math.frexp(norm)[1] - halvings, 1000))
    rests = np.fmod(times, step)
    state = _taylor(step * matrix, columns / scales[:, None], rests / step)
    left = times - rests
    power = _taylor(step * matrix, np.eye(len(matrix)), np.ones(len(matrix)))
    normwise, state_normwise = float(norms(power.error)), norms(state.error, 0)
    while left.any() and np.isfinite(power.high).all():
        # Entry by entry, a bound grows under rotations; in norm, under bad scaling. Keep both.
        size = np.linalg.norm(power.high, 2) + normwise
        if (chosen := np.fmod(left, 2 * step) > 0).any():
            part = _Wide(*(array[:, chosen] for array in state))
            moved, rounding = _product(power, part)
            bound = size * state_normwise[chosen] + normwise * norms(part.high, 0)
            state_normwise[chosen] = np.fmin(bound + norms(rounding, 0), norms(moved.error, 0))
            state.high[:, chosen], state.low[:, chosen] = moved.high, moved.low
            state.error[:, chosen] = np.fmin(moved.error, state_normwise[chosen])
            left = left - step * chosen
        power, rounding = _product(power, power)
        normwise = np.fmin(2 * size * normwise + norms(rounding), norms(power.error))
        power, step = power._replace(error=np.fmin(power.error, normwise)), 2 * step
    state.high[:, left > 0] = np.inf
    return scales[:, None] * state.high, scales[:, None] * (state.error + np.abs(state.low))


def _taylor(matrix: np.ndarray, columns: np.ndarray, lengths: np.ndarray) -> _Wide:
    """Sum the series of ``exp(length * matrix) @ column``, for a matrix of small norm."""
    operator = _Wide.of(matrix)
    term = total = _Wide.of(columns)
    majorant = np.abs(columns)
    for order in range(1, _TERMS + 1):
        quotient = lengths / order
        high, low = _two_product(quotient, np.float64(order))
        rest = ((lengths - high) - low) / order
        term = _product(operator, term)[0]
        high, low = _two_product(term.high, quotient)
        low = low + term.high * rest + term.low * quotient
        term = _Wide(*_two_sum(high, low), term.error * quotient + ROUNDING * np.abs(low))
        high, low = _two_sum(total.high, term.high)
        low = low + total.low + term.low
        error = total.error + term.error + ROUNDING * (np.abs(low) + np.abs(total.low))
        total = _Wide(*_two_sum(high, low), error)
        majorant = np.abs(matrix) @ majorant * quotient
    # The rest of the series is below this term times exp(|matrix|), however far an entry lies.
    spread = np.linalg.inv(np.eye(len(matrix)) - np.abs(matrix))
    tail = np.abs(spread) @ (np.abs(matrix) @ majorant) * (2 * lengths / _TERMS)
    return total._replace(error=total.error + tail)


def _product(left: _Wide, right: _Wide) -> tuple[_Wide, np.ndarray]:
    """Return the product, and the part of its error that this product's own rounding adds."""
    inner = right.high.shape[0]
    bits = (53 - math.ceil(math.log2(inner))) // 2
    (a1, a2, a3), (b1, b2, b3) = _slices(left, 1, bits), _slices(right, 0, bits)
    high, low = _two_sum(a1 @ b1, a1 @ b2)
    high, more = _two_sum(high, a2 @ b1)
    high, most = _two_sum(high, a1 @ b3 + a2 @ (b2 + b3) + a3 @ right.high)
    sizes = np.abs(left.high), np.abs(right.high)
    inexact = np.abs(a1) @ np.abs(b3) + np.abs(a2) @ np.abs(b2 + b3) + np.abs(a3) @ sizes[1]
    rounding = ROUNDING * ((inner / 2 + 2) * inexact + np.abs(low) + np.abs(more) + np.abs(most))
    carried = sizes[0] @ right.error + left.error @ (sizes[1] + right.error)
    return _Wide(*_two_sum(high, low + more + most), carried + rounding), rounding


def _slices(array: _Wide, axis: int, bits: int) -> list[np.ndarray]:
    """Split an array in three. The first two hold so few bits that their products are exact."""
    exponents = np.frexp(np.abs(array.high).max(axis=axis, keepdims=True))[1]
    rest, slices = array.high, []
    for shift in (bits - exponents, 2 * bits - exponents):
        slices.append(np.ldexp(np.rint(np.ldexp(rest, shift)), -shift))
        rest = rest - slices[-1]
    return [*slices, rest + array.low]


def _two_sum(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    total = first + second
    share = total - first
    return total, (first - (total - share)) + (second - share)


def _two_product(first: np.ndarray, second: np.ndarray | np.float64) -> tuple[np.ndarray, ...]:
    a, b = (_DEKKER * x - (_DEKKER * x - x) for x in (first, second))
    product, a_rest, b_rest = first * second, first - a, second - b
    return product, ((a * b - product) + a * b_rest + a_rest * b) + a_rest * b_rest
