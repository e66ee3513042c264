"""Greedy shifts: ARKSM and the two-sided method, Algorithms 1 and 2 of Lin, arXiv:2102.11915.

ARKSM is Druskin and Simoncini's, doi:10.1016/j.sysconle.2011.04.013.
"""

import math

import numpy as np

from kryduce.control.projection_bases import ProjectionBases
from kryduce.control.reduction.balanced_truncation import LARGEST_ORDER
from kryduce.control.reduction.frequency_grid import (
    FrequencyGrid,
    gap,
    highest,
    log_indicator,
)
from kryduce.control.system import System, off_spectrum
from kryduce.dense.systems import magnitudes, peak
from kryduce.errors import InputError
from kryduce.krylov.poles import Adaptive, Spectrum
from kryduce.progress import Progress


def greedy(
    system: System,
    grid: FrequencyGrid,
    option: int,
    order: int | None,
    tol: float | None,
    progress: Progress,
) -> tuple[ProjectionBases, float]:
    """Run ARKSM (option 0), or the two-sided method with Approximation 1 or 2.

    Returns the spaces, whose shifts are complex and unpaired, and the estimated relative error.
    """
    if option and len(system.inputs) != len(system.outputs):
        raise InputError("the greedy methods need as many inputs as outputs; use method='auto'")
    bases = ProjectionBases(system, real=False)
    rule = Adaptive(Spectrum(0.0, 0.0, grid.smallest, grid.largest), side=-1, pairs=False)
    model, changes = bases.model(), [math.inf]
    largest = min(order or LARGEST_ORDER, system.size)
    while model.order + len(system.inputs) <= max(largest, len(system.inputs)):
        if option and len(bases.shifts[0]) >= 2:
            points = grid.points(model, both_signs=True)
            shift = highest(points, log_indicator(bases, model, points, option))[0]
        else:
            shift = rule.choose(bases.shifts[0], model.poles.copy)
        shift = off_spectrum(system.pencil, shift)
        for side, each in enumerate([shift, shift.conjugate()][: 1 + bool(option)]):
            bases.continue_with(side, each)
        system.pencil.release(shift)
        system.pencil.release(shift.conjugate())
        progress.advance()
        before, model = model, bases.model()
        points = grid.points(model, both_signs=True)
        changes.append(
            peak(gap(model, before, points)) / (peak(magnitudes(model.response(points))) or 1)
        )
        if model.order == before.order or (tol and max(changes[-3:]) <= tol / 10):
            break
    return bases, estimate_error(bases, grid)


def estimate_error(bases: ProjectionBases, grid: FrequencyGrid) -> float:
    """Take the larger of the joint-space estimate and the true error at three likely places."""
    model = bases.model()
    points = grid.points(model, bases.joint, both_signs=not bases.real)
    probes = np.array(highest(points, log_indicator(bases, model, points, 2), 3))
    measured = peak(magnitudes(bases.system.response(probes) - model.response(probes)))
    largest = peak(magnitudes(model.response(points))) or 1
    return max(measured, peak(gap(bases.joint, model, points))) / largest
