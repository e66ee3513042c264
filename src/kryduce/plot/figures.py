"""What all pictures share: the figure, the scales, the ticks, the legend and the notes."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from kryduce.errors import BackendError

MOST_CURVES = 6

# A linear axis squeezes values below this share of the largest against its end.
_SQUEEZED = 0.05


def new_axes(rows: int = 1) -> Any:
    """Return the axes of a new figure, one above the other."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise BackendError("pictures need kryduce installed with the 'plot' extra") from None
    figure = Figure(figsize=(6.4, 2.2 + 1.4 * rows), layout="constrained")
    axes = figure.subplots(rows, sharex=True, squeeze=False)[:, 0]
    for ax in axes:
        ax.grid(alpha=0.3)
        ax.set_axisbelow(True)
    return axes


def literal(text: object) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return str(text).replace("$", r"\$")


def spans_decades(values: np.ndarray) -> bool:
    """Whether the values cover two decades, and a linear axis would squeeze a third of them."""
    positive = values[(values > 0) & np.isfinite(values)]
    if positive.size < 2 or np.any(values < 0) or positive.max() < 100 * positive.min():
        return False
    return bool(np.mean(positive < _SQUEEZED * positive.max()) >= 1 / 3)


def scale_x(ax: Any, x: np.ndarray) -> None:
    """Make the horizontal axis logarithmic if it should be. A zero keeps a place on it."""
    if spans_decades(x) and x.min() > 0:
        ax.set_xscale("log")
    elif spans_decades(x):
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(x[x > 0].min())), linscale=0.5)
        ax.set_xlim(0, x.max())
    elif np.array_equal(x, np.round(x)) and np.ptp(x) >= 1:
        whole_ticks(ax.xaxis)


def whole_ticks(axis: Any) -> None:
    """Put ticks at integers only."""
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))


def plain_ticks(ax: Any) -> None:
    """Write each tick of a linear axis in full, with no offset or factor in the corner."""
    from matplotlib.ticker import ScalarFormatter

    class InFull(ScalarFormatter):
        def format_ticks(self, values: Any) -> list[str]:
            return [self.fix_minus(text) for text in _tick_texts(np.asarray(values, float))]

        def get_offset(self) -> str:
            return ""

    for axis in (ax.xaxis, ax.yaxis):
        if axis.get_scale() == "linear" and isinstance(axis.get_major_formatter(), ScalarFormatter):
            axis.set_major_formatter(InFull(useOffset=False))


def _tick_texts(ticks: np.ndarray) -> list[str]:
    """Return the shortest texts that are true to a hundredth of the distance between ticks."""
    largest = np.abs(ticks).max(initial=0)
    slack = np.abs(np.diff(ticks)).min() / 100 if ticks.size > 1 else largest / 1e6
    ticks = np.where(np.abs(ticks) <= slack, 0.0, ticks)
    style = "f" if largest == 0 or 1e-3 <= largest < 1e7 else "e"
    for digits in range(17):
        texts = [f"{tick:.{digits}{style}}" for tick in ticks]
        if np.all(np.abs(np.array(texts, float) - ticks) <= slack):
            break
    short = (text.replace("e+0", "e").replace("e+", "e").replace("e-0", "e-") for text in texts)
    return [text if tick or style == "f" else "0" for text, tick in zip(short, ticks, strict=True)]


def legend(ax: Any, lines: Sequence[Any], names: Sequence[str], title: str | None = None) -> None:
    """Name the curves beside the axes, where the names can hide none of them."""
    texts = [literal("\n".join(textwrap.wrap(name, 32)) or name) for name in names]
    made = ax.legend(
        lines,
        ["-"] * len(texts),
        title=title and literal(title),
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        borderaxespad=0,
        fontsize="small",
        title_fontsize="small",
        frameon=False,
    )
    # Set afterwards, because matplotlib would leave out a name that starts with an underscore.
    for entry, text in zip(made.get_texts(), texts, strict=True):
        entry.set_text(text)


def note(ax: Any, *remarks: str) -> None:
    """Write above the axes what the picture leaves out or how exact it is."""
    text = "\n".join(literal(remark) for remark in remarks if remark)
    ax.set_title(text, loc="right", fontsize="small")
