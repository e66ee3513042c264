"""Running a command, and turning its outcome into output and an exit status."""

import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from importlib import import_module

from kryduce.cli.parser import build_parser
from kryduce.errors import AccuracyWarning, BackendError, InputError

SUCCESS, FAILURE, BAD_INPUT, NOT_CONVERGED = 0, 1, 2, 3
_INTERRUPTED, _CLOSED_PIPE = 130, 141


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    try:
        return _run(build_parser().parse_args(arguments))
    except (InputError, BackendError) as error:
        print(f"kryduce: error: {error}", file=sys.stderr)
        return BAD_INPUT
    except MemoryError as error:
        print(f"kryduce: error: out of memory. {error}", file=sys.stderr)
        return FAILURE
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        # Python would otherwise fail again when it flushes the stream at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _CLOSED_PIPE


def _run(options: Namespace) -> int:
    from kryduce.cli import output

    output.check_destinations(options)
    options.progress = sys.stderr.isatty()
    module, function = options.run.split(":")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        report = getattr(import_module(f"kryduce.cli.{module}"), function)(options)
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        print(f"kryduce: warning: {message}", file=sys.stderr)
    missed = any(issubclass(warning.category, AccuracyWarning) for warning in caught)
    output.draw(report, options)
    output.deliver(report, options, converged=not missed)
    return FAILURE if report.failed else NOT_CONVERGED if missed else SUCCESS
