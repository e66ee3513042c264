"""Lumping a chain that loses mass."""

import math

import numpy as np

import kryduce as kd


def test_a_closed_block_beside_a_leak():
    """The rates within the block cancel against its diagonal only up to rounding."""
    for forth, back in np.random.default_rng(0).random((8, 2)):
        rates = np.diag([-forth - back] * 3 + [-2])
        rates[:3, :3] += forth * np.roll(np.eye(3), 1, 1) + back * np.roll(np.eye(3), 2, 1)
        lumping = kd.exlump(kd.Chain(rates, leaky=True), [0.25] * 4)
        assert lumping.partition.tolist() == [0, 0, 0, 1]
        error = abs(lumping.distribution(1) - [0.25, 0.25, 0.25, 0.25 * math.exp(-2)]).sum()
        assert error <= lumping.error_bound(1) < 1e-8
