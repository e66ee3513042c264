"""The options that several commands share."""

from argparse import ArgumentParser, RawDescriptionHelpFormatter
from typing import Any

BACKENDS = "numpy (the default), cupy, cupy:1 or auto"
_EXIT_STATUS = "exit status: 0 success, 2 bad input, 3 tolerance not met, 1 any other failure"


def epilog(example: str) -> str:
    return f"example:\n  kryduce {example}\n\n{_EXIT_STATUS}"


def add_command(
    commands: Any, name: str, module: str, summary: str, example: str
) -> ArgumentParser:
    parser: ArgumentParser = commands.add_parser(
        name,
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}.",
        epilog=epilog(f"{name} {example}"),
        formatter_class=RawDescriptionHelpFormatter,
    )
    parser.set_defaults(run=f"{module}:{name}", plot=None, output=None, force=False)
    style = parser.add_mutually_exclusive_group()
    style.add_argument("--json", action="store_true", help="print JSON instead of a table")
    style.add_argument("--csv", action="store_true", help="print CSV instead of a table")
    return parser


def computes(parser: ArgumentParser, tol: float | None = 1e-8) -> None:
    default = f" (default {tol:g})" if tol else ""
    parser.add_argument("--tol", type=float, default=tol, help=f"the error allowed{default}")
    parser.add_argument("--backend", help=BACKENDS)


def reads(parser: ArgumentParser, what: str) -> None:
    parser.add_argument("file", help=what)
    parser.add_argument("--variable", help="the variable or sheet to read, if the file has several")
    parser.add_argument(
        "--layout", choices=("matrix", "edges"), help="how to read an ambiguous table"
    )


def reads_chain(parser: ArgumentParser, start: bool = True) -> None:
    reads(parser, "PRISM, Storm, MRMC, UMB, Matrix Market, .npz, .mat, CSV or .xlsx")
    parser.add_argument(
        "--kind", type=str.lower, choices=("dtmc", "ctmc"), help="discrete or continuous time"
    )
    if start:
        parser.add_argument(
            "--initial",
            metavar="STATE",
            help="a state's name or number, or a label (default: the file's)",
        )


def takes_times(parser: ArgumentParser, required: bool = True) -> None:
    parser.add_argument(
        "--time",
        nargs="+",
        action="extend",
        required=required,
        metavar="T",
        help="steps or times: numbers, and ranges FIRST:LAST:STEP that include LAST",
    )


def shows_states(parser: ArgumentParser, times_required: bool = True) -> None:
    takes_times(parser, times_required)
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


def writes(parser: ArgumentParser, picture: str, model: str | None = None) -> None:
    parser.add_argument("--plot", metavar="FILE", help=f"draw {picture} (.png, .svg or .pdf)")
    if model:
        parser.add_argument("-o", "--output", metavar="FILE", help=f"save {model} as one .npz")
    parser.add_argument("--force", action="store_true", help="overwrite output files")
