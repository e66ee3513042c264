"""Times targets and rewards given as expressions on 10^6 states, beside the same in NumPy.

Usage: python examples/benchmarks/expressions.py
"""

import numpy as np
import scipy.sparse as sp
from timing import heading, row, timed

import kryduce as kd

STATES = 10**6

generator = np.random.default_rng(0)
x, y = generator.integers(0, 100, (2, STATES))
down = generator.random(STATES) < 0.3
chain = kd.Chain(
    sp.eye_array(STATES),
    names=[f"s{state}" for state in range(STATES)],
    variables={"x": x, "y": y},
    labels={"down": down},
)
CASES = [
    (chain.mask, "x > 5 & !down", lambda: (x > 5) & ~down),
    (chain.mask, "x + 2 * y <= 90 | x = y", lambda: (x + 2 * y <= 90) | (x == y)),
    (chain.reward, "x * x", lambda: (x * x).astype(float)),
    (chain.reward, "down ? min(x, y) / 2 : 0", lambda: np.where(down, np.minimum(x, y) / 2, 0)),
]

chain.mask("x > 0")  # builds the parser
heading("Expression", "Milliseconds", "NumPy, ms", "Ratio")
for ask, text, peer in CASES:
    ours, found = timed(lambda ask=ask, text=text: ask(text), 30)
    theirs, expected = timed(peer, 30)
    assert np.array_equal(found, expected)
    row("`" + text.replace("|", r"\|") + "`", 1e3 * ours, 1e3 * theirs, ours / theirs)
