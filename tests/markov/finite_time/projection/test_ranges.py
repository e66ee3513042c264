import math

import numpy as np
import pytest

import kryduce as kd
from kryduce.markov.finite_time.projection.query import Formula

MODEL = kd.reactions(["A <-> B @ 1, 1", "0 -> X @ 1"], initial={"A": 3, "B": 0, "X": 0})


@pytest.mark.parametrize(
    ("text", "low", "high"),
    [
        ("A - 2 * B", -6, 3),
        ("X", 0, math.inf),
        ("X > 2 ? A : -1", -1, 3),
        ("1 / (1 + X)", 0, 1),
        ("1 / (X - 0.5)", -math.inf, math.inf),
        ("pow(0.5, X)", 0, 1),
        ("pow(X - 1, 2)", -math.inf, math.inf),
        ("mod(X, 4) * max(A, 1)", 0, 9),
        ("floor(min(X, 5) / 2)", 0, 3),
        ("X - X", -math.inf, math.inf),
    ],
)
def test_a_range_encloses_the_values(text, low, high):
    formula = Formula(MODEL, text, "reward")
    values = formula(np.indices((4, 4, 50)).reshape(3, -1))
    assert (formula.low, formula.high) == (low, high)
    assert low <= values.min() and values.max() <= high
