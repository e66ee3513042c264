"""Telling a reduced model's unstable poles that the system has too from those that it made up."""

import numpy as np

from kryduce.control.reduction.frequency_grid import FrequencyGrid
from kryduce.control.system import System
from kryduce.krylov.blocks import gram
from kryduce.linalg.pencil import PoleError

_ITERATIONS = 12
_RESIDUAL, _NEAR = 1e-4, 0.05


def is_eigenvalue(system: System, grid: FrequencyGrid, pole: complex) -> bool:
    """Whether the system has an eigenvalue near a pole that is not stable. This factorises once."""
    pencil, backend, xp = system.pencil, system.backend, system.backend.xp
    scale = abs(pole)
    shift = pole + 1e-6 * scale
    row = backend.to_device(
        np.random.default_rng(0).standard_normal((1, system.size)), xp.complex128
    )
    try:
        for _ in range(_ITERATIONS):
            row = row / backend.norm(row[0, :])
            row, before = pencil.solve(shift, pencil.mass(row)), row
    except PoleError:
        return True
    finally:
        pencil.release(shift)
    ratio = complex(backend.to_host(gram(backend, before, row))[0, 0])
    if backend.norm((row - ratio * before)[0, :]) > _RESIDUAL * abs(ratio):
        return False
    value = shift + 1 / ratio
    near = abs(value - pole) <= _NEAR * scale
    return near and not grid.is_stable(np.array(value))


def has_unstable_mode(system: System, grid: FrequencyGrid, poles: np.ndarray) -> bool:
    """Whether one of a model's slowest poles that are not stable belongs to the system."""
    poles = poles[np.isfinite(poles) & ~grid.is_stable(poles)]
    if grid.is_integrator(poles).any():
        return True
    poles = poles if system.is_complex else poles[poles.imag >= -grid.margin(poles)]
    slowest = poles[np.argsort(np.abs(poles))][:4]
    return any(is_eigenvalue(system, grid, complex(pole)) for pole in slowest)
