"""Running a command, and turning its outcome into output and an exit status."""

import os
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from difflib import get_close_matches
from importlib import import_module

from kryduce.cli.messages import complain
from kryduce.cli.parser import build_parser
from kryduce.errors import AccuracyWarning, BackendError, InputError

SUCCESS, FAILURE, BAD_INPUT, NOT_CONVERGED = 0, 1, 2, 3
_INTERRUPTED, _CLOSED_PIPE = 130, 141


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    try:
        return _run(_parse(arguments))
    except (InputError, BackendError) as error:
        complain("error", str(error))
        return BAD_INPUT
    except MemoryError as error:
        complain("error", f"out of memory. {error}")
        return FAILURE
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        # Python would otherwise fail again when it flushes the stream at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _CLOSED_PIPE


def _parse(arguments: Sequence[str] | None) -> Namespace:
    options, extra = build_parser().parse_known_args(arguments)
    # Some versions of argparse give up on an optional positional at the first flag.
    if extra and getattr(options, "properties", "") is None and not extra[0].startswith("-"):
        options.properties = extra.pop(0)
    if extra:
        flags = re.findall(r"--[\w-]+", options.parser.format_usage())
        near = get_close_matches(extra[0].partition("=")[0], flags, 1)
        hint = f"did you mean {near[0]}?" if near else "see --help"
        if not extra[0].startswith("-"):
            hint = "join a list with commas, and put an expression in quotes"
        options.parser.error(f"unrecognized arguments: {' '.join(extra)}; {hint}")
    return options


def _run(options: Namespace) -> int:
    from kryduce.cli import output

    output.check_destinations(options)
    options.progress = sys.stderr.isatty()
    module, function = options.run.split(":")
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            report = getattr(import_module(f"kryduce.cli.{module}"), function)(options)
    finally:  # how a file was read may explain the error that follows
        for message in dict.fromkeys(str(warning.message) for warning in caught):
            complain("warning", message)
    missed = any(issubclass(warning.category, AccuracyWarning) for warning in caught)
    try:
        output.draw(report, options)
    except InputError as error:  # the numbers are worth having without their picture
        report.errors.append(f"no picture was drawn: {error}")
    output.deliver(report, options, converged=not (missed or report.unanswered))
    for message in report.errors:
        complain("error", message)
    if report.errors:
        return BAD_INPUT
    return FAILURE if report.failed else NOT_CONVERGED if missed else SUCCESS
