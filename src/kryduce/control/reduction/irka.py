"""IRKA, the iterative rational Krylov algorithm.

The method is that of Gugercin, Antoulas and Beattie, doi:10.1137/060666123.
"""

import numpy as np
import scipy.linalg

from kryduce.control.projection_bases import ProjectionBases
from kryduce.control.reduction.frequency_grid import FrequencyGrid
from kryduce.control.reduction.greedy_shifts import estimate_error
from kryduce.control.system import System, off_spectrum
from kryduce.progress import Progress

_IRKA_ITERATIONS, _IRKA_SETTLED = 100, 1e-4


def irka(
    system: System,
    grid: FrequencyGrid,
    order: int,
    shifts: list[complex] | None,
    progress: Progress,
) -> tuple[ProjectionBases, float, str | None]:
    """Move the shifts to the mirrored poles until they settle. Also say if they did not."""
    order, real = min(order, system.size), not system.is_complex
    points = np.array(
        shifts or np.geomspace(grid.smallest, grid.largest * 1.1, order), dtype=complex
    )
    if real and shifts:
        # A lone complex shift stands for its pair.
        points = np.unique(points.real + 1j * np.abs(points.imag))
    generator = np.random.default_rng(0)
    directions = [
        generator.standard_normal((len(ports), points.size))
        for ports in (system.inputs, system.outputs)
    ]
    for _ in range(_IRKA_ITERATIONS):
        bases = ProjectionBases(system, real)
        for index in np.flatnonzero(points.imag >= 0 if real else np.isfinite(points)):
            point = complex(points[index])
            point = off_spectrum(system.pencil, point if point.imag else point.real)
            for side, port in enumerate(bases.ports):
                rows = system.pencil.solve(point, port, bool(side))
                mix = directions[side][None, :, index]
                mix = mix.real if real and not point.imag else mix
                bases.add(side, point, system.backend.to_device(mix, rows.dtype) @ rows)
            system.pencil.release(point)
            progress.advance()
        model = bases.model()
        if not model.order:
            return bases, 0.0, None
        poles, left, right = scipy.linalg.eig(model.A, model.E, left=True)
        finite = np.isfinite(poles)
        directions = [(model.B.conj().T @ left)[:, finite], (model.C @ right)[:, finite]]
        # Unstable poles are not mirrored, since a shift on the left could meet the spectrum.
        points = np.abs(poles[finite].real) + 1j * poles[finite].imag
        moves = np.abs(points[:, None] - np.array(bases.shifts[0])).min(axis=1) / np.abs(points)
        if moves.max(initial=0) <= _IRKA_SETTLED:
            return bases, estimate_error(bases, grid), None
    problem = f"IRKA has not settled in {_IRKA_ITERATIONS} iterations; try method='auto'"
    return bases, estimate_error(bases, grid), problem
