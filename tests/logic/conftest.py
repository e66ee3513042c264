import numpy as np
import pytest

import kryduce as kd


@pytest.fixture
def program(tmp_path):
    """Save a program's text, and return its path."""

    def save(text, name="model.prism"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return save


@pytest.fixture
def machine():
    """Fails at rate 2, and is repaired at rate 6."""
    return kd.Chain(
        [[-2, 2], [6, -6]],
        initial=0,
        labels={"up": [0], "down": [1]},
        rewards={"output": [3, 0], "cost": [1, 5]},
        variables={"x": [0, 1]},
    )


@pytest.fixture
def walk():
    """A fair walk on 0 to 4 that stops at both ends. From x, it ends at 4 with chance x / 4."""
    matrix = (np.eye(5, k=1) + np.eye(5, k=-1)) / 2
    matrix[[0, 4]] = np.eye(5)[[0, 4]]
    return kd.Chain(matrix, initial=1, variables={"x": np.arange(5)}, rewards={"steps": np.ones(5)})
