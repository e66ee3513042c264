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
from typing import Any

from kryduce.errors import InputError

_PICTURE_SUFFIXES = (".png", ".svg", ".pdf")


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
    """

    facts: dict[str, Any]
    columns: list[str] = field(default_factory=list)
    rows: list[tuple] = field(default_factory=list)
    figure: Callable[[], Any] | None = None
    failed: bool = False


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
    table = [[column.replace("_", " ") for column in report.columns]]
    table += [list(map(_for_reading, report.columns, row)) for row in report.rows]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    print()
    for row in table:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


def _for_reading(key: str, value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(_for_reading(key, item) for item in value) or "none"
    if isinstance(value, float):
        if "error" not in key:
            return f"{value:.11g}"
        # Rounded up, so that a printed bound is still one.
        if float(f"{value:.1e}") < value:
            value += 10 ** math.floor(math.log10(value)) / 20
        return f"{value:.1e}"
    if isinstance(value, bool):
        return "yes" if value else "no"
    # Names come from files, and must not steer the terminal.
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


def _for_json(value: Any) -> Any:
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _for_spreadsheet(cell: Any) -> Any:
    """Keep text that a spreadsheet would run as a formula as text, by a leading apostrophe."""
    cell = " ".join(map(str, cell)) if isinstance(cell, list) else cell
    return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell) else cell
