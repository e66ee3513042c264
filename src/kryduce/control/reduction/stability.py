"""Telling a reduced model's unstable poles that the system has too from those that it made up."""

import numpy as np

from kryduce.control.system import System
from kryduce.krylov.blocks import gram
from kryduce.linalg.pencil import PoleError

_ITERATIONS = 12
_RESIDUAL, _NEAR = 1e-4, 0.05


def margin(poles: np.ndarray, smallest: float = 0.0) -> np.ndarray:
    """Return how far left of the axis each pole must lie to count as stable."""
    return 1e-11 * np.abs(poles) + 1e-4 * smallest


def is_eigenvalue(system: System, pole: complex, floor: float) -> bool:
    """Whether the system has an eigenvalue near a pole that is not stable. This factorises once."""
    pencil, backend, xp = system.pencil, system.backend, system.backend.xp
    scale = max(abs(pole), floor)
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
    return near and bool(value.real > -margin(np.array(value), floor))


def has_unstable_mode(system: System, poles: np.ndarray, floor: float) -> bool:
    """Whether one of a model's slowest unstable poles belongs to the system."""
    poles = poles[np.isfinite(poles) & (poles.real >= -margin(poles, floor))]
    poles = poles if system.is_complex else poles[poles.imag >= -margin(poles)]
    return any(
        is_eigenvalue(system, complex(pole), floor) for pole in poles[np.argsort(np.abs(poles))][:4]
    )
