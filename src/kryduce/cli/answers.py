"""A result about a chain as a table and a picture."""

from argparse import Namespace
from dataclasses import dataclass
from typing import Any

import numpy as np

import kryduce as kd
from kryduce.backends.transfer import download
from kryduce.cli.output import Report, error_column
from kryduce.cli.subject import Subject
from kryduce.errors import InputError
from kryduce.plot.curves import accuracy
from kryduce.plot.figures import literal, new_axes, note, spans_decades
from kryduce.plot.variables import moments

_LIKELIEST = 10
_MOST_BARS = 20
# The steady state's relative tolerance holds for entries above 1e-280, and so for sums above this.
_SMALLEST_RELATIVE = 1e-250


@dataclass
class Answers:
    """A result, and the question behind it.

    Attributes
    ----------
    options : Namespace
    subject : Subject
    result : Result
    times : list or None
        None for the long run, whose table has no column of times.
    """

    options: Namespace
    subject: Subject
    result: kd.Result
    times: list[float] | None = None

    def numbers(self, column: str, title: str, hint: str) -> Report:
        """Tabulate one number for each time, and for each start if all were asked for."""
        values, errors = self._by_time()
        if self.result.axes and self.result.axes.by_start:
            report = self._by_state(values, errors, column, self.options.top)
        else:
            report = self._report([column], list(zip(values[:, 0], errors[:, 0], strict=True)))
        report.figure = lambda: self._picture(title, values, errors)
        report.mark_unresolved(column, hint if self.result.converged else "")
        return report

    def distribution(self, column: str, hint: str) -> Report:
        """Tabulate the likeliest states, a marginal, or the variables' means."""
        options = self.options
        if options.means is not None:
            return self._means(options.means)
        if options.marginal is not None:
            report = self._marginal(options.marginal, column)
        else:
            values, errors = self._by_time()
            errors = self._entrywise(values, errors)
            top = _LIKELIEST if options.top is None else options.top
            report = self._by_state(values, errors, column, top)
            report.figure = lambda: self._picture(column.replace("_", " "), values, errors)
            # Single states of an unbounded model are too many, and too unlikely, to say much.
            if self.subject.model and not self.subject.model.bounded and column == "probability":
                report.figure = lambda: self._picture_of_means([])
                report.notes.append("--means and --marginal NAME sum the states up by variable.")
        report.mark_unresolved(column, hint if self.result.converged else "")
        return report

    def _by_time(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the values and their errors, with a row for each time."""
        count = len(self.times or [0])
        values = np.reshape(download(self.result.value), (count, -1))
        errors = np.reshape(download(self.result.error), (count, -1))
        return values, np.broadcast_to(errors, values.shape)

    def _entrywise(self, chances: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Sharpen a distribution's error in the 1-norm by a relative tolerance that was met."""
        rtol = self.options.rtol
        if rtol is None or rtol >= 1 or not self.result.converged:
            return errors
        return np.minimum(errors, np.maximum(chances, _SMALLEST_RELATIVE) * rtol / (1 - rtol))

    def _report(self, columns: list[str], rows: list[tuple], places: Any = None) -> Report:
        """Put the time before each row. `places` index the times, if those have several rows."""
        facts = {**self.subject.facts, "products": self.result.products}
        columns = [*columns, error_column(self.result.certified)]
        rows = [tuple(c.item() if isinstance(c, np.generic) else c for c in row) for row in rows]
        if self.times is None:
            return Report(facts, columns, rows)
        times = self.times if places is None else [self.times[place] for place in places]
        rows = [(time, *row) for time, row in zip(times, rows, strict=True)]
        return Report(facts, ["time", *columns], rows)

    def _by_state(self, values: Any, errors: Any, column: str, top: int | None) -> Report:
        """List each time's largest entries, or with no `top` all of them in their own order."""
        states = self.result.axes.states
        # The numbers of a projection's states change with the question, and so are left out.
        numbered, named = self.subject.is_built, bool(states.names or states.variables)
        rows, places = [], []
        for place, vector in enumerate(values):
            order = np.arange(vector.size) if top is None else np.argsort(-vector, kind="stable")
            for state in order[: top or None].tolist():
                who = [state] * numbered + ([states.describe(state)] if named else [])
                rows.append((*who, vector[state], errors[place, state]))
                places.append(place)
        return self._report(["state"] * numbered + ["name"] * named + [column], rows, places)

    def _marginal(self, name: str, column: str) -> Report:
        values, chances = self.result.marginal(name)
        chances = np.atleast_2d(chances)
        errors = self._entrywise(chances, np.broadcast_to(self._by_time()[1][:, :1], chances.shape))
        rows: list[tuple] = []
        places: list[int] = []
        for place, vector in enumerate(chances):
            kept = np.sort(np.argsort(-vector, kind="stable")[: self.options.top or None])
            rows += zip(values[kept], vector[kept], errors[place, kept], strict=True)
            places += [place] * kept.size
        report = self._report(["value", column], rows, places)
        report.facts["marginal"] = name
        report.figure = lambda: kd.plot.marginal(self.result, name).figure
        return report

    def _means(self, given: list[str]) -> Report:
        names = [part for word in given for part in ([word] if "(" in word else word.split(","))]
        found = self._moments(names)
        errors = self._by_time()[1][:, 0]
        rows = [
            (name, mean[place], deviation[place], error)
            for place, error in enumerate(errors)
            for name, (mean, deviation) in found.items()
        ]
        places = np.repeat(np.arange(errors.size), len(found))
        report = self._report(["variable", "mean", "deviation"], rows, places)
        # The tail that a variable without a bound leaves out could move its mean by any amount.
        report.columns[-1] = f"distribution_{report.columns[-1]}"
        report.figure = lambda: self._picture_of_means(names)
        if any(np.isnan(mean).any() for mean, _ in found.values()):
            report.notes.append("nan: no probability is left to take a mean of.")
        return report

    def _moments(self, names: list[str]) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Return means and standard deviations at each time, of the mass that is left."""
        states = self.result.axes.states
        for name in names:
            states.variable("--means", name)  # so that a fault is put down to this flag
        return {name: moments(*self.result.marginal(name)) for name in names or states.variables}

    def _picture_of_means(self, names: list[str]) -> Any:
        if len(self.times or ()) > 1:
            return kd.plot.means(self.result, names or None).figure
        found = self._moments(names)
        means, deviations = np.array(list(found.values()))[:, :, 0].T
        texts = [f"{mean:.4g} ± {each:.2g}" for mean, each in zip(means, deviations, strict=True)]
        title = "mean and standard deviation"
        return _bars(
            list(found), means, deviations, texts, title, self._accuracy("distribution's ")
        )

    def _picture(self, title: str, values: np.ndarray, errors: np.ndarray) -> Any:
        times = self.times or [np.inf]
        if min(times) < np.inf and (len(times) > 1 or values.size == 1):
            return kd.plot.over_time(times, self.result, ylabel=title).figure
        shown, count = np.argsort(-values[0], kind="stable")[:_MOST_BARS], values.shape[1]
        names = [self.result.axes.states.describe(i) if count > 1 else "" for i in shown.tolist()]
        title += f" at time {times[0]:g}" * (times[0] < np.inf)
        title += f" (the largest {shown.size} of {count:,})" * (count > shown.size)
        values, errors = values[0, shown], errors[0, shown]
        values, unsure = np.where(abs(values) < errors, 0, values), abs(values) < errors
        texts = np.where(unsure, "within the error of 0", [f"{value:.6g}" for value in values])
        return _bars(names, values, errors * ~unsure, texts, title, self._accuracy(""))

    def _accuracy(self, mark: str) -> str:
        return accuracy([self.result], self._by_time()[1], mark)


def require_sensible(options: Namespace, subject: Subject) -> None:
    """Refuse, before the work, a request for a distribution that cannot be answered."""
    if options.reward is not None:
        return
    if options.means is not None and getattr(options, "cumulative", False):
        raise InputError("--means takes no --cumulative; total a variable with --reward")
    if options.means == [] and subject.is_built and not subject.chain.variables:
        raise InputError(f"--means: {options.file} has no variables; name a reward or a label")
    if options.marginal is not None and subject.is_built:
        subject.chain.axes().states.variable("--marginal", options.marginal)


def _bars(names: Any, values: Any, spreads: Any, texts: Any, title: str, remark: str) -> Any:
    """Draw a bar for each name. An infinite value has only its text."""
    values, ax = np.asarray(values), new_axes()[0]
    finite = np.isfinite(values)
    lengths, spreads = np.where(finite, values, 0), np.where(finite, spreads, 0)
    ax.barh(range(values.size), lengths, xerr=spreads, log=spans_decades(values))
    ax.margins(x=0.25)
    for place, (end, text) in enumerate(zip(np.maximum(lengths + spreads, 0), texts, strict=True)):
        at = max(end, ax.get_xlim()[0]), place
        ax.annotate(text, at, (4, 0), textcoords="offset points", va="center", fontsize="small")
    note(ax, remark)
    ax.set_yticks(range(values.size), [literal(name) for name in names], fontsize="small")
    ax.set_xlabel(literal(title))
    ax.invert_yaxis()
    ax.figure.set_size_inches(6 + 0.07 * max(map(len, names)), 1.5 + 0.25 * values.size)
    return ax.figure
