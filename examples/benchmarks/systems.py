"""The linear systems that the benchmarks run on."""

from pathlib import Path

import numpy as np
from chains import convection_diffusion

import kryduce as kd


def load(folder, name, every_channel=False):
    """Return A, B, C and E: of the first input and output; for a rail, input 6 and output 2."""
    if name == "cd10000":
        outputs = np.random.default_rng(0).standard_normal((1, 10_000))
        return convection_diffusion(100), np.ones((10_000, 1)), outputs, None
    path = Path(folder) / ("filter2D/filter2D.A" if name == "filter2D" else f"{name}.mat")
    system = kd.read_system(path)
    column, row = ([5], [1]) if name.startswith("rail") else ([0], [0])
    B, C = (system.B, system.C) if every_channel else (system.B[:, column], system.C[row])
    return system.A, B, C, system.E
