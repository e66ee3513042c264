"""What a command found, and its three printed forms."""

import csv
import json
import math
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from kryduce.errors import InputError
from kryduce.results import rounded_up

_PICTURE_SUFFIXES = (".png", ".svg", ".pdf")


class Shown(NamedTuple):
    """A cell that the table shows as `text`, while JSON and CSV keep its `value`."""

    value: Any
    text: str


@dataclass
class Report:
    """Facts about a run, and a table of its answers.

    Attributes
    ----------
    facts : dict
    columns : list of str
    rows : list of tuple
    figure : callable, optional
        Draws the picture for ``--plot``, and returns its matplotlib figure.
    failed : bool
        Whether a self-test failed.
    unanswered : bool
        Whether some question got no answer.
    errors : list of str
        Faults in the input that left the other answers standing.
    notes : list of str
        Printed below the table.
    hidden, verbatim : set of str
        The columns that only JSON and CSV have, and those whose headings are the user's names.
    """

    facts: dict[str, Any]
    columns: list[str] = field(default_factory=list)
    rows: list[tuple] = field(default_factory=list)
    figure: Callable[[], Any] | None = None
    failed: bool = False
    unanswered: bool = False
    errors: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    hidden: set[str] = field(default_factory=set)
    verbatim: set[str] = field(default_factory=set)

    def mark_unresolved(self, column: str, hint: str, errors: str | None = None) -> None:
        """Show no digits for an answer that is smaller than its error, in the last column."""
        place, marked = self.columns.index(column), False
        error_place = self.columns.index(errors) if errors else -1
        for number, row in enumerate(self.rows):
            value, error = row[place], row[error_place]
            is_start = self.columns[0] == "time" and row[0] == value == 0  # that zero is exact
            if error and abs(value) < error < math.inf and not is_start:
                # The truth may lie a whole error beyond the value.
                cell = Shown(value, f"below {rounded_up(abs(value) + error)}")
                self.rows[number], marked = (*row[:place], cell, *row[place + 1 :]), True
        if marked:
            self.notes.append(
                f"below: the answer is smaller in size than its error. {hint}".strip()
            )


def error_column(certified: bool) -> str:
    """Return the heading that tells a bound from an estimate."""
    return "error_bound" if certified else "error_estimate"


def check_destinations(options: Namespace) -> None:
    """Refuse, before any work is done, an output file that exists or cannot be made."""
    paths = [Path(name) for name in (options.plot, options.output) if name]
    if len(paths) == 2 and paths[0].resolve() == paths[1].resolve():
        raise InputError("--plot and --output name the same file")
    for path in paths:
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"{path} cannot be written: it is a folder, or its folder is missing")
        if (path.exists() or path.is_symlink()) and not options.force:
            raise InputError(f"{path} exists; pass --force to overwrite it")
    if options.plot and Path(options.plot).suffix.lower() not in _PICTURE_SUFFIXES:
        raise InputError(f"--plot {options.plot} must end in one of {', '.join(_PICTURE_SUFFIXES)}")
    if options.plot and find_spec("matplotlib") is None:
        raise InputError("--plot needs kryduce installed with the 'plot' extra")


def draw(report: Report, options: Namespace) -> None:
    """Write the picture, if one was asked for."""
    if options.plot and report.figure:
        from kryduce.archive import replacing

        with warnings.catch_warnings(), replacing(options.plot) as stream:
            warnings.simplefilter("ignore")  # a missing glyph is no reason to doubt the numbers
            report.figure().savefig(stream, format=Path(options.plot).suffix[1:].lower(), dpi=150)


def deliver(report: Report, options: Namespace, converged: bool) -> None:
    """Print a report in the form that was asked for."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    if options.json:
        rows = [dict(zip(report.columns, map(_for_json, row), strict=True)) for row in report.rows]
        facts = {key: _for_json(value) for key, value in report.facts.items()}
        print(json.dumps({**facts, "converged": converged, "results": rows}, indent=2))
    elif options.csv:
        table = (
            [report.columns, *report.rows]
            if report.columns
            else [report.facts, report.facts.values()]
        )
        writer = csv.writer(sys.stdout, lineterminator="\n")
        writer.writerows([_for_spreadsheet(cell) for cell in row] for row in table)
    else:
        _print_table(report)
    sys.stdout.flush()


def _print_table(report: Report) -> None:
    width = max(map(len, report.facts), default=0) + 1
    for key, value in report.facts.items():
        print(f"{key.replace('_', ' ') + ':':{width}} {_for_reading(key, value)}")
    if not report.columns:
        return
    columns = []
    for place, name in enumerate(report.columns):
        if name not in report.hidden:
            key, heading = ("", name) if name in report.verbatim else (name, name.replace("_", " "))
            columns.append([heading, *(_for_reading(key, row[place]) for row in report.rows)])
    widths = [max(map(len, column)) for column in columns]
    print()
    for row in zip(*columns, strict=True):
        print("  ".join(map(str.ljust, row, widths)).rstrip())
    if report.notes:
        print("", *report.notes, sep="\n")


def _for_reading(key: str, value: Any) -> str:
    if isinstance(value, Shown):
        return value.text
    if isinstance(value, list):
        return ", ".join(_for_reading(key, item) for item in value) or "none"
    if isinstance(value, float):
        return rounded_up(value) if "error" in key or key == "lost_probability" else f"{value:.11g}"
    if isinstance(value, bool):
        return "yes" if value else "no"
    # Names come from files, and must not steer the terminal.
    text = "" if value is None else str(value)
    return text if text.isprintable() else "".join(map(_escaped, text))


def _escaped(character: str) -> str:
    return character if character.isprintable() else repr(character)[1:-1]


def _for_json(value: Any) -> Any:
    value = value.value if isinstance(value, Shown) else value
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _for_spreadsheet(cell: Any) -> Any:
    """Keep text that a spreadsheet would run as a formula as text, by a leading apostrophe."""
    cell = cell.value if isinstance(cell, Shown) else cell
    cell = " ".join(map(str, cell)) if isinstance(cell, list) else cell
    if not isinstance(cell, str):
        return cell
    # Where the separator is a semicolon or a tab, a spreadsheet starts a new cell after one.
    return re.sub(r"""(?:^(?=[\t\r])|(?:^|(?<=[;\t\r\n]))(?=[\s"]*[=+\-@]))""", "'", cell)
