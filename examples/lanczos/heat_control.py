"""The least cost of cooling a square plate, by LQR on the heat equation."""

import numpy as np
import scipy.sparse as sp
from compare import compare

import kryduce as kd

SIDE = 120

line = (SIDE - 1) ** 2 * sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(SIDE, SIDE))
distance = abs(np.linspace(0, 1, SIDE) - 0.5)
driven, observed = (np.kron(distance <= half, distance <= half) for half in (0.3, 0.4))
start = np.full(SIDE**2, 1 / (SIDE - 1))


def solve(method):
    controller = kd.lqr(sp.kronsum(line, line), driven, observed, x0=start, method=method)
    return controller.cost, controller


compare(solve)
