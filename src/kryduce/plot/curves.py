"""Curves with bands of error, on scales that suit them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kryduce.plot.figures import plain_ticks, scale_x, spans_decades
from kryduce.results import Result, rounded_up


def draw_band(ax: Any, x: np.ndarray, y: np.ndarray, low: np.ndarray, high: np.ndarray) -> Any:
    """Draw a curve within a band of its colour, and return the line."""
    (line,) = ax.plot(x, y, marker="o" if x.size < 30 else "", markersize=3)
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.25, lw=0)
    return line


def draw_curves(
    ax: Any, x: np.ndarray, values: np.ndarray, errors: np.ndarray, probability: bool | None
) -> tuple[list[Any], str]:
    """Draw each column of values against x. Return the lines, and a remark on what is hidden."""
    errors, finite = np.broadcast_to(errors, values.shape), np.isfinite(values)
    if probability is None:
        probability = bool(np.all((values >= -1e-12) & (values <= 1 + 1e-12)))
    with np.errstate(invalid="ignore"):
        low, high = values - errors, values + errors
    if probability:
        low, high = np.clip(low, 0, 1), np.clip(high, 0, 1)
    lines = [draw_band(ax, x, *curve) for curve in zip(values.T, low.T, high.T, strict=True)]
    scale_x(ax, x)
    # A value below its error may be rounding noise, which must not choose the scale.
    is_sure = finite & (np.abs(values) > errors)
    sure = values[is_sure if np.count_nonzero(is_sure) > 1 else finite]
    remark = "" if finite.all() else "infinite values are left out"
    if spans_decades(sure):
        ax.set_yscale("log")
        floor = sure[sure > 0].min() / 1e6
        bottom, top = values[finite & (values > floor)].min(), values[finite].max()
        margin = (top / bottom) ** 0.05
        ax.set_ylim(bottom / margin, top * margin)
        if np.any(values <= floor):
            remark = "curves that leave the axis fall to zero, or within the error of it"
    plain_ticks(ax)
    return lines, remark


def accuracy(results: Sequence[Result], errors: np.ndarray, mark: str = "band: ") -> str:
    """Say how large the errors are, and whether they are bounds."""
    kind = "bound" if all(result.certified for result in results) else "estimate"
    status = "" if all(result.converged for result in results) else "; NOT converged"
    return f"{mark}error {kind}, at most {rounded_up(float(np.max(errors)))}{status}"


def finite_order(times: np.ndarray) -> tuple[np.ndarray, str]:
    """Return the places of the finite times in rising order, and a remark on the others."""
    order = np.argsort(times)[: np.count_nonzero(np.isfinite(times))]
    return order, "" if order.size == times.size else "the infinite time is left out"


def time_label(result: Result) -> str:
    """Return the title of the time axis."""
    return "time in steps" if result.axes and result.axes.kind == "dtmc" else "time"
