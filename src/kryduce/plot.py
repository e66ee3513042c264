"""Pictures of results. They need the ``plot`` extra.

Each function draws on the axes given, or on a new figure that pyplot does not know of, and returns
its axes: save it with ``axes.figure.savefig(path)``.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kryduce.backends.transfer import download, host_array
from kryduce.control import ReducedModel
from kryduce.control.system import System
from kryduce.errors import BackendError, InputError
from kryduce.markov import Aggregation
from kryduce.results import Result

_MOST_CURVES = 6


def over_time(
    times: Any,
    result: Result,
    *,
    ylabel: str = "value",
    names: Sequence[str] | None = None,
    ax: Any = None,
) -> Any:
    """Draw a quantity over time with its error band; for distributions, the likeliest states.

    Parameters
    ----------
    times : sequence
        Those of `result`. An infinite one is left out.
    result : Result
    ylabel : str
    names : sequence of str, optional
        The states' names.
    ax : matplotlib.axes.Axes, optional
    """
    when = np.atleast_1d(host_array("times", times)).astype(float)
    errors = np.atleast_1d(download(result.error))
    if errors.shape != when.shape or not np.isfinite(when).any():
        raise InputError("times must be those of the result, and one of them must be finite")
    values = np.reshape(download(result.value), (when.size, -1))
    order = np.argsort(when)[: np.count_nonzero(np.isfinite(when))]
    ax = ax or _axes()[0]
    lines = []
    shown = np.argsort(-values.max(axis=0), kind="stable")[:_MOST_CURVES]
    for state in shown:
        x, y = when[order], values[order, state].real
        lines += ax.plot(x, y, marker="o" if x.size < 30 else "", markersize=3)
        ax.fill_between(
            x, y - errors[order], y + errors[order], color=lines[-1].get_color(), alpha=0.25, lw=0
        )
    if values.shape[1] > 1:
        labels = [_literal(names[state] if names else f"state {state}") for state in shown]
        ax.legend(lines, labels, fontsize="small")
    kind = "bound" if result.certified else "estimate"
    ax.set_title(
        f"band: error {kind}, at most {errors[order].max():.1e}", loc="right", fontsize="small"
    )
    ax.set(xlabel="time", ylabel=_literal(ylabel))
    return ax


def convergence(model: Aggregation, *, ax: Any = None) -> Any:
    """Draw the error at each of an aggregation's checks against the products made."""
    ax = ax or _axes()[0]
    for stride in sorted({check.stride for check in model.history}):
        checks = [check for check in model.history if check.stride == stride]
        # An unconverged model's bound can be astronomical, and says no more than 2 would.
        errors = [min(max(check.error, 1e-17), 2) for check in checks]
        ax.semilogy(
            [check.products for check in checks],
            errors,
            "o-",
            markersize=3,
            label=f"stride {stride}",
        )
    ax.axhline(model.tol, color="gray", linestyle="--", label="tolerance")
    ax.set(xlabel="products", ylabel="error at the horizon")
    ax.legend(fontsize="small")
    return ax


def bode(model: ReducedModel, frequencies: Any = None, *, axes: Any = None) -> Any:
    """Draw the magnitude and the phase of a model's strongest channels, and return both axes."""
    frequencies = _frequencies(model, frequencies, 400)
    responses = download(model.transfer(1j * frequencies))
    axes = _axes(2) if axes is None else axes
    strengths = np.abs(responses).max(axis=0)
    for flat in np.argsort(-strengths, axis=None)[:_MOST_CURVES]:
        output, port = np.unravel_index(flat, strengths.shape)
        values = responses[:, output, port]
        axes[0].loglog(frequencies, np.abs(values), label=f"input {port} to output {output}")
        axes[1].semilogx(frequencies, np.degrees(np.unwrap(np.angle(values))))
    if model.error > 0:
        axes[0].axhline(model.absolute_error, color="gray", linestyle="--", label="estimated error")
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
    from kryduce.backends import resolve

    frequencies = _frequencies(model, frequencies, 100)
    backend = resolve(None, A, B, C, E)
    with backend.scope():
        system = System(backend, A, B, C, E, D=D)
        truth = system.response(1j * frequencies) + system.feedthrough
    ax = ax or _axes()[0]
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


def _axes(rows: int = 1) -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise BackendError("pictures need kryduce installed with the 'plot' extra") from None
    figure = Figure(figsize=(6.4, 2.2 + 1.4 * rows), layout="constrained")
    axes = figure.subplots(rows, sharex=True, squeeze=False)[:, 0]
    for ax in axes:
        ax.grid(alpha=0.3)
    return axes


def _literal(text: str) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return text.replace("$", r"\$")
