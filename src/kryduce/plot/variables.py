"""The distribution of a chain's variables: marginals, and means with their spread."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kryduce.backends.transfer import download
from kryduce.errors import InputError
from kryduce.plot.curves import accuracy, draw_band, draw_curves, finite_order, time_label
from kryduce.plot.figures import (
    MOST_CURVES,
    legend,
    literal,
    new_axes,
    note,
    plain_ticks,
    scale_x,
    whole_ticks,
)
from kryduce.results import Result

# Values at either end are left out if they never reach this share of the largest probability.
_INVISIBLE = 1e-4


def marginal(result: Result, name: str, *, ax: Any = None) -> Any:
    """Draw the distribution of a variable, a label or an expression.

    One time gives bars. Several give a curve for each value if those are few, a curve for each
    time if those are few, and otherwise a map of colours.

    Parameters
    ----------
    result : Result
        A chain's distribution, at one time or several.
    name : str
    ax : matplotlib.axes.Axes, optional
    """
    values, chances = result.marginal(name)
    times, chances = result.axes.times.ravel().astype(float), np.atleast_2d(chances)
    errors = np.atleast_1d(download(result.error))
    order, skipped = finite_order(times)
    if not order.size:
        order, skipped = np.arange(1), ""
    times, chances, errors = times[order], chances[order], errors[order]
    ax = ax or new_axes()[0]
    if times.size > 1 and values.size <= MOST_CURVES:
        lines, hidden = draw_curves(ax, times, chances, errors[:, None], None)
        legend(ax, lines, _texts(values), name)
        ax.set(xlabel=time_label(result), ylabel=_measure(chances))
        note(ax, skipped, hidden, accuracy([result], errors))
        return ax
    kept, left_out = _visible(values, chances)
    if times.size > MOST_CURVES:
        _colour_map(ax, times, values[kept], chances[:, kept])
        ax.set(xlabel=time_label(result), ylabel=literal(name))
    else:
        _profiles(ax, times, values[kept], chances[:, kept], time_label(result))
        ax.set(xlabel=literal(name), ylabel=_measure(chances))
    plain_ticks(ax)
    note(ax, left_out, skipped, accuracy([result], errors, ""))
    return ax


def means(result: Result, names: str | Sequence[str] | None = None, *, ax: Any = None) -> Any:
    """Draw the means of variables over time, each within a band of one standard deviation.

    Parameters
    ----------
    result : Result
        A chain's distribution at several times. If mass was lost, the rest is rescaled.
    names : str or sequence of str, optional
        Variables or expressions. By default, the chain's first six variables.
    ax : matplotlib.axes.Axes, optional
    """
    known = list(result.axes.states.variables) if result.axes else []
    chosen = known[:MOST_CURVES] if names is None else [names] if isinstance(names, str) else names
    if not len(chosen):
        raise InputError("there is no variable to draw; give the chain some, or pass names")
    marginals = [result.marginal(name) for name in chosen]
    times = result.axes.times.ravel().astype(float)
    order, skipped = finite_order(times)
    if not order.size:
        raise InputError("one of the result's times must be finite")
    ax, lines = ax or new_axes()[0], []
    for values, chances in marginals:
        mean, spread = moments(values, np.atleast_2d(chances)[order])
        band = np.clip([mean - spread, mean + spread], float(values[0]), float(values[-1]))
        lines.append(draw_band(ax, times[order], mean, *band))
    scale_x(ax, times[order])
    plain_ticks(ax)
    legend(ax, lines, chosen)
    more = len(known) - MOST_CURVES if names is None else 0
    left_out = f"{more} of {len(known)} variables are left out" if more > 0 else ""
    exactness = accuracy([result], np.atleast_1d(download(result.error))[order], "distribution's ")
    note(ax, left_out, skipped, f"band: one standard deviation; {exactness}")
    ax.set(xlabel=time_label(result), ylabel="mean")
    return ax


def moments(values: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a marginal's mean and standard deviation at each time, of the mass that is left."""
    values, weights = values.astype(float), np.maximum(np.atleast_2d(chances), 0)
    with np.errstate(invalid="ignore"):
        weights /= weights.sum(axis=1, keepdims=True)
    mean = weights @ values
    return mean, np.sqrt(np.sum(weights * (values - mean[:, None]) ** 2, axis=1))


def _texts(values: np.ndarray) -> list[str]:
    return [str(value).lower() if values.dtype == bool else f"{value:.9g}" for value in values]


def _measure(chances: np.ndarray) -> str:
    """A cumulative answer holds the time spent with each value."""
    return "probability" if chances.sum(axis=1).max() < 1.001 else "expected time"


def _visible(values: np.ndarray, chances: np.ndarray) -> tuple[slice, str]:
    """Return the values that are worth drawing, and a remark on the others."""
    seen = np.flatnonzero(np.any(chances > _INVISIBLE * chances.max(axis=1, keepdims=True), axis=0))
    if values.size <= 2 * MOST_CURVES or not seen.size or np.ptp(seen) + 1 == values.size:
        return slice(None), ""
    kept = slice(seen[0], seen[-1] + 1)
    rest = np.abs(np.delete(chances, kept, axis=1)).sum(axis=1).max()
    first, last = _texts(values[[seen[0], seen[-1]]])
    return kept, f"values outside {first} to {last} are left out, together at most {rest:.2g}"


def _profiles(
    ax: Any, times: np.ndarray, values: np.ndarray, chances: np.ndarray, title: str
) -> None:
    """Draw the probabilities against the values, for each of a few times."""
    x = values.astype(float)
    if times.size == 1:
        gap = np.diff(x).min() if x.size > 1 else 1.0
        width = max(gap * (0.8 if x.size < 60 else 1), np.ptp(x) / 400)
        lines = [ax.bar(x, chances[0], width, linewidth=0)]
    else:
        lines = [ax.plot(x, row, marker="o", markersize=2.5, lw=1)[0] for row in chances]
    legend(ax, lines, [f"{time:g}" if time < np.inf else "long run" for time in times], title)
    if values.dtype == bool:
        ax.set_xticks(x, _texts(values))
    elif values.dtype.kind in "iu":
        whole_ticks(ax.xaxis)


def _colour_map(ax: Any, times: np.ndarray, values: np.ndarray, chances: np.ndarray) -> None:
    from matplotlib.colors import LogNorm

    scale_x(ax, times)
    scale = ax.xaxis.get_transform()
    across = scale.inverted().transform(_edges(scale.transform(times)))
    across[[0, -1]] = times[[0, -1]]
    # A start in one state has probability 1, beside which a linear scale shows nothing.
    top = max(chances.max(), 1e-300)
    colours = LogNorm(top * _INVISIBLE, top)
    shades = np.maximum(chances.T, top * _INVISIBLE)
    mesh = ax.pcolormesh(
        across, _edges(values.astype(float)), shades, norm=colours, cmap="Blues", rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label=_measure(chances), extend="min")
    if values.dtype.kind in "iu":
        whole_ticks(ax.yaxis)


def _edges(centres: np.ndarray) -> np.ndarray:
    """Return the borders of cells around rising points."""
    gaps = np.diff(centres) / 2 if centres.size > 1 else np.array([0.5])
    return np.concatenate(
        [[centres[0] - gaps[0]], centres[:-1] + gaps[: centres.size - 1], [centres[-1] + gaps[-1]]]
    )
