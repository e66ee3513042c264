"""The methods of Lin's paper, ARKSM and the greedy two-sided one, and its peers IRKA and AAA."""

import math
import warnings

import numpy as np
import scipy.linalg

from kryduce.control.axis import Axis, gap, highest, log_indicator, off_spectrum, peak
from kryduce.control.spaces import Spaces
from kryduce.control.system import System
from kryduce.control.truncation import LARGEST_ORDER, Outcome
from kryduce.dense.systems import SmallSystem, magnitudes
from kryduce.errors import InputError
from kryduce.krylov.poles import Adaptive, Spectrum
from kryduce.progress import Progress

_IRKA_ITERATIONS, _IRKA_SETTLED = 100, 1e-4
_AAA_SAMPLES = 200


def greedy(
    system: System,
    axis: Axis,
    option: int,
    order: int | None,
    tol: float | None,
    progress: Progress,
) -> tuple[Spaces, float]:
    """Run ARKSM (option 0), or the two-sided method with Approximation 1 or 2.

    Returns the spaces, whose shifts are complex and unpaired, and the estimated relative error.
    """
    if option and len(system.inputs) != len(system.outputs):
        raise InputError("the greedy methods need as many inputs as outputs; use method='auto'")
    spaces = Spaces(system, real=False)
    rule = Adaptive(Spectrum(0.0, 0.0, axis.smallest, axis.largest), side=-1, pairs=False)
    model, changes = spaces.model(), [math.inf]
    largest = min(order or LARGEST_ORDER, system.size)
    while model.order + len(system.inputs) <= max(largest, len(system.inputs)):
        if option and len(spaces.shifts[0]) >= 2:
            points = axis.points(model, both_signs=True)
            shift = highest(points, log_indicator(spaces, model, points, option))[0]
        else:
            shift = rule.choose(spaces.shifts[0], model.poles.copy)
        shift = off_spectrum(system, shift)
        for side, each in enumerate([shift, shift.conjugate()][: 1 + bool(option)]):
            spaces.continue_with(side, each)
        system.pencil.release(shift)
        system.pencil.release(shift.conjugate())
        progress.advance()
        before, model = model, spaces.model()
        points = axis.points(model, both_signs=True)
        changes.append(
            peak(gap(model, before, points)) / (peak(magnitudes(model.response(points))) or 1)
        )
        if model.order == before.order or (tol and max(changes[-3:]) <= tol / 10):
            break
    return spaces, estimate_error(spaces, axis)


def estimate_error(spaces: Spaces, axis: Axis) -> float:
    """Take the larger of the joint-space estimate and the true error at three likely places."""
    model = spaces.model()
    points = axis.points(model, spaces.joint, both_signs=not spaces.real)
    probes = np.array(highest(points, log_indicator(spaces, model, points, 2), 3))
    measured = peak(magnitudes(sample(spaces.system, probes) - model.response(probes)))
    largest = peak(magnitudes(model.response(points))) or 1
    return max(measured, peak(gap(spaces.joint, model, points))) / largest


def sample(system: System, points: np.ndarray) -> np.ndarray:
    """Return the system's own response without D, at one factorisation a point."""
    backend, responses = system.backend, []
    inputs, outputs = (
        backend.to_device(x, backend.xp.complex128) for x in (system.inputs, system.outputs)
    )
    for point in points.tolist():
        point = off_spectrum(system, point)
        responses.append(-backend.to_host(outputs @ system.pencil.solve(point, inputs).T))
        system.pencil.release(point)
    return np.array(responses)


def irka(
    system: System, axis: Axis, order: int, shifts: list[complex] | None, progress: Progress
) -> tuple[Spaces, float, str | None]:
    """Move the shifts to the mirrored poles until they settle. Also say if they did not."""
    order, real = min(order, system.size), not system.is_complex
    points = np.array(
        shifts or np.geomspace(axis.smallest, axis.largest * 1.1, order), dtype=complex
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
        spaces = Spaces(system, real)
        for index in np.flatnonzero(points.imag >= 0 if real else np.isfinite(points)):
            point = complex(points[index])
            point = off_spectrum(system, point if point.imag else point.real)
            for side, port in enumerate(spaces.ports):
                rows = system.pencil.solve(point, port, bool(side))
                mix = directions[side][None, :, index]
                mix = mix.real if real and not point.imag else mix
                spaces.add(side, point, system.backend.to_device(mix, rows.dtype) @ rows)
            system.pencil.release(point)
            progress.advance()
        model = spaces.model()
        if not model.order:
            return spaces, 0.0, None
        poles, left, right = scipy.linalg.eig(model.A, model.E, left=True)
        finite = np.isfinite(poles)
        directions = [(model.B.conj().T @ left)[:, finite], (model.C @ right)[:, finite]]
        # Unstable poles are not mirrored, since a shift on the left could meet the spectrum.
        points = np.abs(poles[finite].real) + 1j * poles[finite].imag
        moves = np.abs(points[:, None] - np.array(spaces.shifts[0])).min(axis=1) / np.abs(points)
        if moves.max(initial=0) <= _IRKA_SETTLED:
            return spaces, estimate_error(spaces, axis), None
    problem = f"IRKA has not settled in {_IRKA_ITERATIONS} iterations; try method='auto'"
    return spaces, estimate_error(spaces, axis), problem


def aaa(
    system: System, axis: Axis, order: int | None, tol: float | None
) -> tuple[Outcome, complex]:
    """Fit samples of the response by SciPy's AAA. Also return the fit's constant term."""
    from scipy.interpolate import AAA

    if len(system.inputs) * len(system.outputs) > 1:
        raise InputError("method='aaa' needs one input and one output; use method='auto'")
    upper = 1j * np.geomspace(axis.smallest / 10, 10 * axis.largest, _AAA_SAMPLES)
    values = sample(system, upper)[:, 0, 0]
    lower = sample(system, -upper)[:, 0, 0] if system.is_complex else values.conj()
    points, values = np.concatenate([upper, -upper]), np.concatenate([values, lower])
    with warnings.catch_warnings():
        # SciPy warns on reaching the degree that it was given.
        warnings.simplefilter("ignore", RuntimeWarning)
        fit = AAA(points, values, rtol=tol / 10 if tol else 1e-13, max_terms=(order or 100) + 1)
    poles = fit.poles()
    model = SmallSystem(np.diag(poles), np.ones((poles.size, 1), complex), fit.residues()[None, :])
    constant = complex(fit.weights @ fit.support_values / fit.weights.sum())
    # The fit may be wrong between the samples, so it is tried at its sharpest peaks too.
    peaks = 1j * poles[np.argsort(np.abs(poles.real) / np.abs(poles))[:3]].imag
    tried = np.concatenate([points, peaks])
    truth = np.concatenate([values, sample(system, peaks).reshape(-1)])
    fitted = model.response(tried)[:, 0, 0] + constant
    error = peak(np.abs(fitted - truth)) / (peak(np.abs(truth)) or 1)
    return Outcome(model, error, fit.support_points.tolist()), constant
