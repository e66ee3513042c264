"""Interval arithmetic holds the exact result for every choice of its operands."""

import itertools
import operator
from fractions import Fraction

import numpy as np
import pytest

from kryduce.logic.enclosure import Enclosure, apply

POINTS = [-3.0, -1.0, -0.1, 0.0, 1e-200, 0.1, 1 / 3, 1.0, 2.0, 1e17]
INTERVALS = list(itertools.combinations_with_replacement(POINTS, 2))
EXACT = {
    "+": operator.add,
    "*": operator.mul,
    "/": lambda x, y: x / y if y else None,
    "pow": lambda x, y: x**y if y in (-3, -1, 0, 1, 2) and (x or y >= 0) else None,
    "min": min,
    "max": max,
    "<": operator.lt,
    ">=": operator.ge,
    "=": operator.eq,
    "!=": operator.ne,
}


@pytest.mark.parametrize("op", EXACT)
def test_bounds_hold_every_exact_result(op):
    pairs = np.array(list(itertools.product(INTERVALS, repeat=2)))
    found = apply(op, *(Enclosure(pairs[:, k, 0], *pairs[:, k].T) for k in (0, 1)))
    for x, y in itertools.product(POINTS, repeat=2):
        if (exact := EXACT[op](Fraction(x), Fraction(y))) is not None:
            inside = np.all((pairs[:, :, 0] <= [x, y]) & (pairs[:, :, 1] >= [x, y]), axis=1)
            assert found.low[inside].max().item() <= exact <= found.high[inside].min().item()


def test_counts_stay_exact():
    three, four = Enclosure.exact(3), Enclosure.exact(4)
    assert all(apply(op, three, four).is_exact for op in ("+", "*", "/", "pow", "mod"))
    assert 0 < apply("/", four, three).error < 1e-15
