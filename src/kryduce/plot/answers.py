"""Answers over time, and over the values of a parameter."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kryduce.backends.transfer import download, host_array
from kryduce.errors import InputError
from kryduce.plot.curves import accuracy, draw_curves, finite_order, time_label
from kryduce.plot.figures import MOST_CURVES, legend, literal, new_axes, note
from kryduce.results import Result

_LONG_NAME = 32


def over_time(
    times: Any,
    result: Result,
    *,
    ylabel: str = "value",
    names: Sequence[str] | None = None,
    probability: bool | None = None,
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
        The states' names, instead of the chain's own.
    probability : bool, optional
        Whether bands are cut to [0, 1]. By default they are if all values lie there.
    ax : matplotlib.axes.Axes, optional
    """
    when = np.atleast_1d(host_array("times", times)).astype(float)
    errors = np.atleast_1d(download(result.error))
    if errors.shape[:1] != when.shape or not np.isfinite(when).any():
        raise InputError("times must be those of the result, and one of them must be finite")
    order, skipped = finite_order(when)
    values = np.reshape(download(result.value), (when.size, -1))[order].real
    errors = np.broadcast_to(errors.reshape(when.size, -1)[order], values.shape)
    if names is not None and values.shape[1] > 1 and len(names) not in (0, values.shape[1]):
        raise InputError(f"names has {len(names)} entries, but there are {values.shape[1]} states")
    shown = np.argsort(-np.abs(values).max(axis=0), kind="stable")[:MOST_CURVES]
    ax = ax or new_axes()[0]
    lines, hidden = draw_curves(ax, when[order], values[:, shown], errors[:, shown], probability)
    by_start = bool(result.axes and result.axes.by_start)
    if values.shape[1] > 1:
        legend(
            ax, lines, _state_names(result, names, shown.tolist()), "start" if by_start else None
        )
    left_out = ""
    if others := values.shape[1] - shown.size:
        rest = np.abs(np.delete(values, shown, axis=1))
        size = (
            f"each at most {rest.max():.2g}"
            if result.norm != 1
            else (f"together at most {rest.sum(axis=1).max():.2g}")
        )
        left_out = f"{others:,} of {values.shape[1]:,} states are left out, {size}"
    note(ax, left_out, skipped, hidden, accuracy([result], errors))
    ax.set(xlabel=time_label(result), ylabel=literal(ylabel))
    return ax


def sweep(
    values: Any,
    results: Any,
    *,
    xlabel: str = "parameter",
    ylabel: str = "value",
    probability: bool | None = None,
    ax: Any = None,
) -> Any:
    """Draw an answer against the values of a parameter, with its error band.

    Parameters
    ----------
    values : sequence
        Those of the parameter.
    results : Result, sequence of Result, or mapping
        One Result with an entry for each value, or a scalar Result for each. A mapping from names
        to either gives several curves.

    The other parameters are those of `over_time`.
    """
    x = np.atleast_1d(host_array("values", values)).astype(float)
    curves = dict(results) if isinstance(results, Mapping) else {"": results}
    parts = [[one] if isinstance(one, Result) else list(one) for one in curves.values()]
    everything = [result for part in parts for result in part]
    if not everything or not all(isinstance(result, Result) for result in everything):
        raise InputError("results must be a Result, a sequence of them, or a mapping to either")
    found = [np.concatenate([_entries(result) for result in part]) for part in parts if part]
    if len(found) < len(parts) or any(len(one) != x.size for one in found) or x.ndim > 1:
        raise InputError(f"each curve needs one number for each of the {x.size} values")
    order, skipped = finite_order(x)
    if not order.size:
        raise InputError("one of the values must be finite")
    answers, errors = np.stack(found, axis=2)[order].transpose(1, 0, 2)
    ax = ax or new_axes()[0]
    lines, hidden = draw_curves(ax, x[order], answers, errors, probability)
    if isinstance(results, Mapping):
        legend(ax, lines, list(map(str, curves)))
    note(ax, skipped.replace("time", "value"), hidden, accuracy(everything, errors))
    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    return ax


def _entries(result: Result) -> np.ndarray:
    """Return a row of value and error for each number in a result."""
    value, error = (np.ravel(download(part)).real for part in (result.value, result.error))
    if error.size not in (1, value.size):
        raise InputError("a sweep draws scalar answers; ask for a reward or a target")
    return np.stack(np.broadcast_arrays(value.astype(float), error), axis=1)


def _state_names(result: Result, names: Sequence[str] | None, shown: list[int]) -> list[str]:
    if names is not None and len(names):
        texts = [str(names[state]) for state in shown]
    elif result.axes:
        texts = [result.axes.states.describe(state) for state in shown]
    else:
        texts = [f"state {state}" for state in shown]
    parts = [text.split(",") for text in texts]
    if max(map(len, texts)) <= _LONG_NAME or not all("=" in text for text in texts):
        return texts
    # States with many variables are told apart by how they differ from the first.
    changes = [", ".join(part for part in each if part not in parts[0]) for each in parts[1:]]
    return [", ".join(parts[0]), *(f"the same but {change}" for change in changes)]
