"""The options that several commands share."""

import re
from argparse import ArgumentParser, ArgumentTypeError, RawDescriptionHelpFormatter
from typing import Any

BACKENDS = "numpy (the default), cupy, cupy:1, torch (the CPU), torch:0 (a GPU) or auto"
_UNITS = "kmgt"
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
    parser.set_defaults(run=f"{module}:{name}", parser=parser)
    parser.set_defaults(plot=None, output=None, force=False, rtol=None, initial=None)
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
    parser.add_argument("--encoding", metavar="NAME", help="a table's code page, such as cp1251")
    parser.add_argument(
        "--layout", choices=("matrix", "edges"), help="how to read an ambiguous table"
    )


def reads_chain(parser: ArgumentParser, start: bool = True, sweeps: bool = False) -> None:
    reads(
        parser,
        "a PRISM program, SBML or reactions; or a matrix from PRISM, Storm, MRMC, UMB, "
        "Matrix Market, .npz, .mat, CSV or .xlsx",
    )
    parser.add_argument(
        "--kind", type=str.lower, choices=("dtmc", "ctmc"), help="discrete or continuous time"
    )
    parser.add_argument(
        "--normalize", action="store_true", help="divide each row by its sum, as for counts"
    )
    parser.add_argument(
        "--const",
        action="append",
        metavar="NAME=VALUE,...",
        help="a program's constants, or a network's parameters and initial counts"
        + "; FIRST:LAST:STEP sweeps one" * sweeps,
    )
    parser.add_argument(
        "--bounds",
        action="append",
        metavar="NAME=LARGEST,...",
        help=f"truncate a model's variables; a move past them is {'blocked' if sweeps else 'lost'}",
    )
    parser.add_argument(
        "--max-states", type=count, metavar="N", help="build a model whole, up to so many states"
    )
    if start:
        parser.add_argument(
            "--initial",
            metavar="STATE",
            help="a state's name or number, or a label or condition to start evenly on"
            + "; 'all' answers from every state" * (not sweeps)
            + " (default: the file's)",
        )


def count(text: str) -> int:
    """Read a whole number, which may be written 1e6."""
    try:
        if (number := float(text)) >= 0 and number.is_integer():
            return int(number)
    except ValueError:
        pass
    raise ArgumentTypeError(f"must be a whole number, 0 or more, not {text!r}")


def size_in_bytes(text: str) -> float:
    """Read a size such as 500MB, 2GiB or 1e9."""
    match = re.fullmatch(rf"(\d+\.?\d*(?:e\+?\d+)?) *(?:([{_UNITS}])(i?))?b?", text.lower())
    if not match:
        raise ArgumentTypeError(f"must be a size such as 500MB or 2GiB, not {text!r}")
    power = _UNITS.index(match[2]) + 1 if match[2] else 0
    return float(match[1]) * (1024 if match[3] else 1000) ** power


def relative(parser: ArgumentParser, rtol: float | None = None) -> None:
    """Add --rtol: beside --tol, or with a default as the only tolerance."""
    meaning = f" (default {rtol:g})" if rtol else ", in place of --tol; for rare events"
    parser.add_argument(
        "--rtol", type=float, default=rtol, help=f"the relative error allowed{meaning}"
    )
    if rtol:
        parser.add_argument("--backend", help=BACKENDS)


def solves_finite_time(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--method",
        choices=("auto", "aggregation", "krylov", "rational", "uniformization"),
        default="auto",
        help="'rational' is for stiff chains; the default chooses",
    )
    parser.add_argument(
        "--max-memory", type=size_in_bytes, metavar="SIZE", help="for the solver, such as 2GB"
    )
    parser.add_argument(
        "--max-products", type=count, metavar="N", help="stop after so many, with an honest error"
    )
    computes(parser)
    relative(parser)


def solves_long_run(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--method",
        choices=("auto", "elimination", "iteration"),
        default="auto",
        help="the default takes the cheaper, and the other if that cannot certify",
    )


def takes_states(parser: ArgumentParser, flag: str, meaning: str, required: bool = True) -> None:
    parser.add_argument(
        flag,
        nargs="+",
        action="extend",
        required=required,
        metavar="STATE",
        help=f"{meaning}: labels, !labels, names, numbers or conditions such as 'x > 5'",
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


def limits_rows(parser: ArgumentParser, default: str = "all") -> None:
    parser.add_argument(
        "--top",
        type=count,
        metavar="N",
        help=f"show the N largest entries; 0 for all (default: {default})",
    )


def shows_states(parser: ArgumentParser, cumulative: bool = True) -> None:
    limits_rows(parser, "10 of a distribution, otherwise all")
    instead = parser.add_mutually_exclusive_group()
    instead.add_argument(
        "--reward",
        metavar="NAME",
        help="show the expectation of a reward or an expression, or the probability of a label, "
        "a condition or a list of states a,b",
    )
    instead.add_argument(
        "--marginal", metavar="NAME", help="show the distribution of a variable or an expression"
    )
    instead.add_argument(
        "--means",
        nargs="*",
        metavar="NAME",
        help="show the means and standard deviations of variables (default: all)",
    )
    if cumulative:
        parser.add_argument("--cumulative", action="store_true", help="total it from time 0 on")


def writes(parser: ArgumentParser, picture: str, model: str | None = None) -> None:
    parser.add_argument("--plot", metavar="FILE", help=f"draw {picture} (.png, .svg or .pdf)")
    if model:
        parser.add_argument("-o", "--output", metavar="FILE", help=f"save {model} as one .npz")
    parser.add_argument("--force", action="store_true", help="overwrite output files")
