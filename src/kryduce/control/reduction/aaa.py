"""The AAA rational fit of Nakatsukasa, Sete and Trefethen, arXiv:1612.00337."""

import warnings

import numpy as np

from kryduce.control.reduction.balanced_truncation import Outcome
from kryduce.control.reduction.frequency_grid import FrequencyGrid
from kryduce.control.system import System
from kryduce.dense.systems import SmallSystem, peak
from kryduce.errors import InputError

_AAA_SAMPLES = 200


def aaa(
    system: System, grid: FrequencyGrid, order: int | None, tol: float | None
) -> tuple[Outcome, complex]:
    """Fit samples of the response by SciPy's AAA. Also return the fit's constant term."""
    from scipy.interpolate import AAA

    if len(system.inputs) * len(system.outputs) > 1:
        raise InputError("method='aaa' needs one input and one output; use method='auto'")
    upper = 1j * np.geomspace(grid.smallest / 10, 10 * grid.largest, _AAA_SAMPLES)
    values = system.response(upper)[:, 0, 0]
    lower = system.response(-upper)[:, 0, 0] if system.is_complex else values.conj()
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
    truth = np.concatenate([values, system.response(peaks).reshape(-1)])
    fitted = model.response(tried)[:, 0, 0] + constant
    error = peak(np.abs(fitted - truth)) / (peak(np.abs(truth)) or 1)
    return Outcome(model, error, fit.support_points.tolist()), constant
