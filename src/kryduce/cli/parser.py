"""The commands and their options."""

from argparse import ArgumentParser, RawDescriptionHelpFormatter
from typing import Any

from kryduce import __version__

_EXIT_STATUS = "exit status: 0 success, 2 bad input, 3 tolerance not met, 1 any other failure"


def build_parser() -> ArgumentParser:
    """Return the parser of the whole command line."""
    parser = ArgumentParser(
        prog="kryduce",
        description="Krylov subspace answers for large Markov chains and matrices, "
        "with their errors.",
        epilog=_epilog("transient model.tra --initial 0 --time 100000"),
        formatter_class=RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"kryduce {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    _add_chain_commands(commands)
    _add_machine_commands(commands)
    return parser


def _epilog(example: str) -> str:
    return f"example:\n  kryduce {example}\n\n{_EXIT_STATUS}"


def _command(commands: Any, name: str, module: str, summary: str, example: str) -> ArgumentParser:
    parser: ArgumentParser = commands.add_parser(
        name,
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}.",
        epilog=_epilog(f"{name} {example}"),
        formatter_class=RawDescriptionHelpFormatter,
    )
    parser.set_defaults(run=f"{module}:{name}", plot=None, output=None, force=False)
    style = parser.add_mutually_exclusive_group()
    style.add_argument("--json", action="store_true", help="print JSON instead of a table")
    style.add_argument("--csv", action="store_true", help="print CSV instead of a table")
    return parser


def _computes(parser: ArgumentParser, tol: float | None = 1e-8) -> None:
    default = f" (default {tol:g})" if tol else ""
    parser.add_argument("--tol", type=float, default=tol, help=f"the error allowed{default}")
    parser.add_argument("--backend", help="numpy (the default), cupy, cupy:1 or auto")


def _reads(parser: ArgumentParser, what: str) -> None:
    parser.add_argument("file", help=what)
    parser.add_argument("--variable", help="the variable or sheet to read, if the file has several")
    parser.add_argument(
        "--layout", choices=("matrix", "edges"), help="how to read an ambiguous table"
    )


def _reads_chain(parser: ArgumentParser, start: bool = True) -> None:
    _reads(parser, "PRISM, Storm, MRMC, UMB, Matrix Market, .npz, .mat, CSV or .xlsx")
    parser.add_argument(
        "--kind", type=str.lower, choices=("dtmc", "ctmc"), help="discrete or continuous time"
    )
    if start:
        parser.add_argument(
            "--initial",
            metavar="STATE",
            help="a state's name or number, or a label (default: the file's)",
        )


def _takes_times(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--time",
        nargs="+",
        action="extend",
        required=True,
        metavar="T",
        help="steps or times: numbers, and ranges FIRST:LAST:STEP that include LAST",
    )


def _shows_states(parser: ArgumentParser) -> None:
    _takes_times(parser)
    parser.add_argument(
        "--top",
        type=int,
        default=10,
        metavar="N",
        help="the likeliest states to show; 0 for all (default 10)",
    )
    parser.add_argument(
        "--reward",
        metavar="NAME",
        help="show this reward's expectation, or this label's probability",
    )
    parser.add_argument("--cumulative", action="store_true", help="total it from time 0 on")


def _add_chain_commands(commands: Any) -> None:
    transient = _command(
        commands,
        "transient",
        "chains",
        "the distribution or a reward at given times",
        "model.tra --initial 0 --time 100000",
    )
    _reads_chain(transient)
    _shows_states(transient)
    transient.add_argument(
        "--method", choices=("auto", "aggregation", "krylov", "uniformization"), default="auto"
    )
    _computes(transient)


def _add_machine_commands(commands: Any) -> None:
    demo = _command(
        commands,
        "demo",
        "machine",
        "aggregate a built-in model, and time it against stepping",
        "--model cluster",
    )
    demo.add_argument("--model", choices=("lotka", "rsvp", "cluster", "gene"), default="lotka")
    demo.add_argument("--steps", type=int, default=100_000, help="the horizon (default 100000)")
    _computes(demo)
