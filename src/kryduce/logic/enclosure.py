"""Interval arithmetic, and its three-valued logic, on vectors."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

_ULPS = {"pow": 4, "log": 8}  # the library's functions are not correctly rounded


class Enclosure(NamedTuple):
    """The best values known, each between two bounds. The arrays are never changed.

    For a condition, `low` is where it surely holds, and `high` is where it may.
    """

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def exact(cls, values: Any) -> "Enclosure":
        """Return values that have no error."""
        values = np.atleast_1d(values)
        values = values if values.dtype == bool else values.astype(np.float64, copy=False)
        return cls(values, values, values)

    @classmethod
    def around(cls, values: Any, errors: Any) -> "Enclosure":
        """Return values with their absolute errors."""
        return cls.exact(values).widened(errors)

    @property
    def is_exact(self) -> np.ndarray:
        """Where the bounds meet. For a condition, that is where it is decided."""
        return (self.low == self.high) | ((self.low != self.low) & (self.high != self.high))

    @property
    def error(self) -> np.ndarray:
        """The absolute errors. That of a condition is 1 where it is undecided."""
        if self.value.dtype == bool:
            return 1.0 - self.is_exact
        with np.errstate(all="ignore"):
            error = np.nextafter(np.maximum(self.value - self.low, self.high - self.value), np.inf)
        return np.where(self.is_exact, 0.0, np.where(np.isnan(error), np.inf, error))

    def meets(self, rtol: float | None) -> np.ndarray:
        """Return where the relative error is at most `rtol`. None asks for nothing."""
        if rtol is None:
            return np.ones(self.value.shape, bool)
        return self.relative_error <= (0 if self.value.dtype == bool else rtol)

    @property
    def relative_error(self) -> np.ndarray:
        """The errors over the sizes of the values: 0 where exact, and infinite if there is none."""
        with np.errstate(all="ignore"):
            error = self.error
            ratio = np.where(error == 0, 0.0, error / np.abs(self.value.astype(np.float64)))
        return np.where(np.isnan(ratio), np.inf, ratio)

    def take(self, rows: Any) -> "Enclosure":
        """Return some of the entries."""
        if self.low is self.high:
            return Enclosure.exact(self.low[rows])
        return Enclosure(*(part[rows] for part in self))

    def put(self, rows: Any, entries: "Enclosure") -> "Enclosure":
        """Return a copy with other entries in some rows."""
        copy = Enclosure(*(part.copy() for part in self))
        for part, new in zip(copy, entries, strict=True):
            part[rows] = new
        return copy

    def widened(self, errors: Any) -> "Enclosure":
        """Return the same values with larger absolute errors."""
        with np.errstate(all="ignore"):
            low = np.fmax(np.nextafter(self.low - errors, -np.inf), -np.inf)
            high = np.fmin(np.nextafter(self.high + errors, np.inf), np.inf)
        none = np.equal(errors, 0)
        return Enclosure(self.value, np.where(none, self.low, low), np.where(none, self.high, high))

    def clipped(self, least: Any, most: Any) -> "Enclosure":
        """Return what is known if the values also lie between these bounds."""
        return Enclosure(*(np.clip(part, least, most) for part in self))

    def narrowed(self, other: "Enclosure") -> "Enclosure":
        """Return the tighter of two enclosures of the same values, entry by entry."""
        return where(other.error < self.error, other, self)


def where(mask: np.ndarray, chosen: Enclosure, other: Enclosure) -> Enclosure:
    """Return the entries of one enclosure in a mask, and of another outside it."""
    return Enclosure(*(np.where(mask, *parts) for parts in zip(chosen, other, strict=True)))


def concatenate(parts: Sequence[Enclosure]) -> Enclosure:
    """Return the entries of several enclosures in one."""
    return Enclosure(*map(np.concatenate, zip(*parts, strict=True)))


def hull(best: Enclosure, other: Enclosure) -> Enclosure:
    """Return the first enclosure's values, with bounds that hold both."""
    return Enclosure(best.value, np.minimum(best.low, other.low), np.maximum(best.high, other.high))


def apply(op: str, *operands: Enclosure) -> Enclosure:
    """Apply an operator of expressions. Bounds are rounded outward."""
    with np.errstate(all="ignore"):
        if len(operands) == 1:
            return _unary(op, *operands)
        return functools.reduce(functools.partial(_binary, op), operands)


def _unary(op: str, x: Enclosure) -> Enclosure:
    if op in ("!", "neg"):
        flip = np.logical_not if op == "!" else np.negative
        return Enclosure(flip(x.value), flip(x.high), flip(x.low))
    if op == "round":
        return Enclosure(*(np.floor(part) + (part - np.floor(part) >= 0.5) for part in x))
    return Enclosure(*map(np.floor if op == "floor" else np.ceil, x))


def _binary(op: str, x: Enclosure, y: Enclosure) -> Enclosure:
    if op in ("&", "min", "|", "max"):
        return Enclosure(*map(np.minimum if op in ("&", "min") else np.maximum, x, y))
    if op in (">", ">="):
        return _binary(op.replace(">", "<"), y, x)
    if op in ("<", "<="):
        below = np.less if op == "<" else np.less_equal
        return Enclosure(below(x.value, y.value), below(x.high, y.low), below(x.low, y.high))
    if op in ("=", "<=>"):
        return _binary("&", _binary("<=", x, y), _binary("<=", y, x))
    if op == "!=":
        return _unary("!", _binary("=", x, y))
    return _arithmetic(op, x, y)


def _holds(x: Enclosure, point: float) -> np.ndarray:
    return (x.low <= point) & (point <= x.high)


def _arithmetic(op: str, x: Enclosure, y: Enclosure) -> Enclosure:
    """Each operator is monotone in each operand, away from the points that are singled out here."""
    function: Callable[..., np.ndarray]
    singular: Any = False
    if op == "/":
        function, singular = np.divide, _holds(y, 0) & ~y.is_exact
    elif op == "pow":
        whole = y.is_exact & (y.low == np.floor(y.low))
        function, singular = np.power, (x.low < 0) & (~whole | (x.high >= 0))
    elif op == "log":
        function, singular = lambda x, base: np.log(x) / np.log(base), _holds(y, 1)
    elif op == "mod":
        function, singular = lambda x, y: np.where(y > 0, np.mod(x, y), np.nan), True
    else:
        function = np.add if op == "+" else np.multiply
    corners = [function(*pair) for pair in itertools.product(x[1:], y[1:])]
    low, high = functools.reduce(np.minimum, corners), functools.reduce(np.maximum, corners)
    unknown = singular | np.isnan(low)
    absorbing = [each.is_exact & ((each.low == 0) | np.isinf(each.low)) for each in (x, y)]
    value, points = function(x.value, y.value), x.is_exact & y.is_exact
    exact = (absorbing[0] | absorbing[1]) & (low == high) & ~unknown
    exact |= points & (np.isnan(value) | _is_unrounded(op, x.value, y.value, value))
    unknown &= ~points
    for _ in range(_ULPS.get(op, 1)):
        low, high = np.nextafter(low, -np.inf), np.nextafter(high, np.inf)
    if op != "log":  # a sign that is sure survives the rounding
        low = np.where((x.low >= 0) & (y.low >= 0), np.maximum(low, 0), low)
    found = Enclosure(value, np.where(unknown, -np.inf, low), np.where(unknown, np.inf, high))
    return where(exact, Enclosure.exact(value), found)


def _is_unrounded(op: str, x: np.ndarray, y: np.ndarray, result: np.ndarray) -> Any:
    """Return a mask of results that are surely exact, so that counts can be compared."""
    if op == "+":
        return (result - x == y) & (result - y == x)
    if op == "/":
        return (result * y == x) & _is_unrounded("*", result, y, x)
    whole = (x == np.floor(x)) & (y == np.floor(y)) & (np.abs(result) < 2**53)
    if op == "*":
        short = (x.astype(np.float32) == x) & (y.astype(np.float32) == y)
        return whole | short | (np.abs(x) == 1) | (np.abs(y) == 1)
    return whole & (y >= 0) & (op != "log")
