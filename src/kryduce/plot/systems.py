"""Pictures of linear systems and their reduced models."""

from typing import Any

import numpy as np

from kryduce.backends import resolve
from kryduce.backends.transfer import download, host_array
from kryduce.control import ReducedModel
from kryduce.control.system import System
from kryduce.plot.figures import MOST_CURVES, new_axes, note


def bode(model: ReducedModel, frequencies: Any = None, *, axes: Any = None) -> Any:
    """Draw the magnitude and the phase of a model's strongest channels, and return both axes."""
    frequencies = _frequencies(model, frequencies, 400)
    responses = download(model.transfer(1j * frequencies))
    axes = new_axes(2) if axes is None else axes
    strengths = np.abs(responses).max(axis=0)
    for flat in np.argsort(-strengths, axis=None)[:MOST_CURVES]:
        output, port = np.unravel_index(flat, strengths.shape)
        values = responses[:, output, port]
        axes[0].loglog(frequencies, np.abs(values), label=f"input {port} to output {output}")
        axes[1].semilogx(frequencies, np.degrees(np.unwrap(np.angle(values))))
    if model.error > 0:
        axes[0].axhline(model.absolute_error, color="gray", linestyle="--", label="estimated error")
    if strengths.size > MOST_CURVES:
        note(axes[0], f"the {MOST_CURVES} strongest of {strengths.size} channels")
    axes[0].set(ylabel="magnitude")
    axes[0].legend(fontsize="small")
    axes[1].set(xlabel="angular frequency", ylabel="phase in degrees")
    return axes


def reduction_error(
    model: ReducedModel,
    A: Any,
    B: Any,
    C: Any,
    *,
    E: Any = None,
    D: Any = None,
    frequencies: Any = None,
    ax: Any = None,
) -> Any:
    """Draw a system's response and a reduced model's true error. Each frequency factorises once."""
    frequencies = _frequencies(model, frequencies, 100)
    backend = resolve(None, A, B, C, E)
    with backend.scope():
        system = System(backend, A, B, C, E, D=D)
        truth = system.response(1j * frequencies) + system.feedthrough
    ax = ax or new_axes()[0]
    for label, values in (
        ("system", truth),
        ("error", truth - download(model.transfer(1j * frequencies))),
    ):
        ax.loglog(frequencies, np.linalg.norm(values, 2, axis=(1, 2)), label=label)
    ax.set(xlabel="angular frequency", ylabel="2-norm")
    ax.legend(fontsize="small")
    return ax


def _frequencies(model: ReducedModel, given: Any, count: int) -> np.ndarray:
    if given is not None:
        return np.sort(np.atleast_1d(host_array("frequencies", given)).astype(float))
    poles = download(model.poles)
    poles = poles[np.isfinite(poles) & (poles != 0)]
    low, high = (np.abs(poles).min() / 10, 10 * np.abs(poles).max()) if poles.size else (0.1, 10)
    peaks = np.abs(poles.imag[(np.abs(poles.imag) > low) & (poles.real != 0)])
    return np.unique(np.concatenate([np.geomspace(low, high, count), peaks]))
