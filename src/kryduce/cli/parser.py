"""The commands and their options."""

from argparse import ArgumentParser, RawDescriptionHelpFormatter
from typing import Any

from kryduce import __version__

_BACKENDS = "numpy (the default), cupy, cupy:1 or auto"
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
    _add_matrix_commands(commands)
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
    parser.add_argument("--backend", help=_BACKENDS)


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


def _takes_times(parser: ArgumentParser, required: bool = True) -> None:
    parser.add_argument(
        "--time",
        nargs="+",
        action="extend",
        required=required,
        metavar="T",
        help="steps or times: numbers, and ranges FIRST:LAST:STEP that include LAST",
    )


def _shows_states(parser: ArgumentParser, times_required: bool = True) -> None:
    _takes_times(parser, times_required)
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


def _writes(parser: ArgumentParser, picture: str, model: str | None = None) -> None:
    parser.add_argument("--plot", metavar="FILE", help=f"draw {picture} (.png, .svg or .pdf)")
    if model:
        parser.add_argument("-o", "--output", metavar="FILE", help=f"save {model} as one .npz")
    parser.add_argument("--force", action="store_true", help="overwrite output files")


def _add_chain_commands(commands: Any) -> None:
    info = _command(commands, "info", "describe", "say what a file holds", "model.tra")
    _reads_chain(info, start=False)

    summary = "the distribution or a reward at given times"
    transient = _command(
        commands, "transient", "chains", summary, "model.tra --initial 0 --time 100000"
    )
    _reads_chain(transient)
    _shows_states(transient)
    transient.add_argument(
        "--method", choices=("auto", "aggregation", "krylov", "uniformization"), default="auto"
    )
    _computes(transient)
    _writes(transient, "the answers over time")

    summary = "the probability of reaching states by given times, or ever (--time inf)"
    reach = _command(
        commands, "reach", "chains", summary, "model.tra --target '!minimum' --time 0:100:10"
    )
    _reads_chain(reach)
    _takes_times(reach)
    states: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "STATE"}
    reach.add_argument(
        "--target", required=True, help="labels, !labels, state names or numbers", **states
    )
    reach.add_argument("--avoid", help="states that end a path without success", **states)
    _computes(reach)
    _writes(reach, "the probability over time")

    summary = "build a small model of a chain, to query later"
    aggregate = _command(
        commands, "aggregate", "chains", summary, "model.tra --horizon 1000 --output model.npz"
    )
    _reads_chain(aggregate)
    aggregate.add_argument(
        "--horizon", type=float, help="the latest time (default: as late as rounding allows)"
    )
    aggregate.add_argument("--size", type=int, help="build exactly this many basis vectors")
    _computes(aggregate)
    _writes(aggregate, "the convergence", "the model")

    summary = "ask a saved aggregation for times, or a saved reduced model for frequencies"
    query = _command(
        commands, "query", "describe", summary, "model.npz --reward cost --time 0:1000:100"
    )
    query.add_argument("file", help="what 'aggregate' or 'reduce' saved")
    _shows_states(query, times_required=False)
    query.add_argument(
        "--frequency",
        nargs="+",
        action="extend",
        metavar="W",
        help="angular frequencies, written like times",
    )
    query.add_argument("--backend", help=_BACKENDS)
    _writes(query, "the answers")


def _add_matrix_commands(commands: Any) -> None:
    system = "A, B, C and perhaps D and E: a .mat or .npz file, or Matrix Market's NAME.A"
    reduce = _command(
        commands,
        "reduce",
        "systems",
        "reduce the order of a linear system",
        "rail.mat --order 20 --output small.npz",
    )
    reduce.add_argument("file", help=system)
    reduce.add_argument(
        "--order", type=int, help="the order wanted; without it, --tol defaults to 1e-4"
    )
    reduce.add_argument(
        "--method", choices=("auto", "arksm", "greedy1", "greedy2", "irka", "aaa"), default="auto"
    )
    _computes(reduce, None)
    _writes(reduce, "the reduced model's Bode plot", "the reduced model")

    h2 = _command(commands, "h2", "systems", "the H2 norm of a linear system", "rail.mat")
    h2.add_argument("file", help=system)
    _computes(h2)

    matrix = "Matrix Market, .mat, .npz, a table or a list of edges"
    logdet = _command(
        commands,
        "logdet",
        "systems",
        "the log-determinant of a positive definite matrix",
        "covariance.mtx",
    )
    _reads(logdet, matrix)
    logdet.add_argument("--method", choices=("auto", "exact", "stochastic"), default="auto")
    logdet.add_argument("--seed", type=int, help="for the random probes")
    _computes(logdet, 1e-2)

    centrality = _command(
        commands,
        "centrality",
        "systems",
        "the subgraph centrality of a network's nodes",
        "edges.txt --nodes 3 17",
    )
    _reads(centrality, matrix)
    centrality.add_argument(
        "--nodes",
        nargs="+",
        action="extend",
        metavar="NODE",
        help="as the file names them (default: the ten of highest degree)",
    )
    _computes(centrality)


def _add_machine_commands(commands: Any) -> None:
    backends = _command(
        commands,
        "backends",
        "machine",
        "list the back ends, and whether they can run here",
        "--check",
    )
    backends.add_argument(
        "--check", action="store_true", help="run a short self-test on each usable one"
    )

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
