"""The commands and their options."""

from argparse import ArgumentParser, RawDescriptionHelpFormatter
from typing import Any

from kryduce import __version__
from kryduce.cli.options import (
    BACKENDS,
    add_command,
    computes,
    epilog,
    limits_rows,
    reads,
    reads_chain,
    relative,
    shows_states,
    solves_finite_time,
    solves_long_run,
    takes_states,
    takes_times,
    writes,
)


def build_parser() -> ArgumentParser:
    """Return the parser of the whole command line."""
    parser = ArgumentParser(
        prog="kryduce",
        description="Krylov subspace answers for large Markov chains and matrices, "
        "with their errors.",
        epilog=epilog("check model.prism model.props --const N=8,T=1000"),
        formatter_class=RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"kryduce {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    _add_file_commands(commands)
    _add_finite_time_commands(commands)
    _add_long_run_commands(commands)
    _add_saving_commands(commands)
    _add_matrix_commands(commands)
    _add_machine_commands(commands)
    return parser


def _add_file_commands(commands: Any) -> None:
    info = add_command(commands, "info", "describe", "say what a file holds", "model.tra")
    reads_chain(info, start=False)

    summary = "check PCTL or CSL properties, as PRISM writes them"
    check = add_command(
        commands, "check", "properties", summary, "model.prism model.props --const N=8,T=0:100:10"
    )
    reads_chain(check, sweeps=True)
    check.add_argument("properties", nargs="?", help="a file of properties")
    check.add_argument(
        "-p",
        "--property",
        action="append",
        metavar="TEXT",
        help="a property, or the name or number of one in the file; may be repeated",
    )
    relative(check, 1e-6)
    writes(check, "the sweep")


def _add_finite_time_commands(commands: Any) -> None:
    summary = "the distribution or a reward at given times"
    transient = add_command(
        commands, "transient", "chains", summary, "model.tra --initial 0 --time 100000"
    )
    reads_chain(transient)
    takes_times(transient)
    shows_states(transient)
    solves_finite_time(transient)
    writes(transient, "the answers over time")

    summary = "the probability of reaching states by given times, or ever (--time inf)"
    reach = add_command(
        commands, "reach", "chains", summary, "model.tra --target '!minimum' --time 0:100:10"
    )
    reads_chain(reach)
    takes_times(reach)
    takes_states(reach, "--target", "the states to reach")
    takes_states(reach, "--avoid", "states that end a path without success", required=False)
    limits_rows(reach)
    solves_finite_time(reach)
    writes(reach, "the probability over time")


def _add_long_run_commands(commands: Any) -> None:
    summary = "the distribution or a reward's mean in the long run"
    steady = add_command(commands, "steady", "chains", summary, "model.tra --reward down")
    reads_chain(steady)
    shows_states(steady, cumulative=False)
    solves_long_run(steady)
    computes(steady)
    relative(steady)
    writes(steady, "the answers")

    summary = "the expected time or reward until states are reached"
    until = add_command(commands, "until", "chains", summary, "model.tra --target down")
    reads_chain(until)
    takes_states(until, "--target", "the states to reach")
    until.add_argument(
        "--reward", metavar="NAME", help="a reward or an expression to total, in place of the time"
    )
    limits_rows(until)
    solves_long_run(until)
    relative(until, 1e-8)
    writes(until, "the answers")


def _add_saving_commands(commands: Any) -> None:
    summary = "build a small model of a chain, to query later"
    aggregate = add_command(
        commands, "aggregate", "chains", summary, "model.tra --horizon 1000 --output model.npz"
    )
    reads_chain(aggregate)
    aggregate.add_argument(
        "--horizon",
        type=float,
        help="the latest time, or inf for all time (default: as late as rounding allows)",
    )
    aggregate.add_argument("--size", type=int, help="build exactly this many basis vectors")
    computes(aggregate)
    writes(aggregate, "the convergence", "the model")

    summary = "ask a saved aggregation for times, or a saved reduced model for frequencies"
    query = add_command(
        commands, "query", "describe", summary, "model.npz --reward cost --time 0:1000:100"
    )
    query.add_argument("file", help="what 'aggregate' or 'reduce' saved")
    takes_times(query, required=False)
    shows_states(query)
    query.add_argument(
        "--frequency",
        nargs="+",
        action="extend",
        metavar="W",
        help="angular frequencies, written like times",
    )
    query.add_argument("--backend", help=BACKENDS)
    writes(query, "the answers")


def _add_matrix_commands(commands: Any) -> None:
    system = "A, B, C and perhaps D and E: a .mat or .npz file, or Matrix Market's NAME.A"
    reduce = add_command(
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
    computes(reduce, None)
    writes(reduce, "the reduced model's Bode plot", "the reduced model")

    h2 = add_command(commands, "h2", "systems", "the H2 norm of a linear system", "rail.mat")
    h2.add_argument("file", help=system)
    computes(h2)

    matrix = "Matrix Market, .mat, .npz, a table or a list of edges"
    logdet = add_command(
        commands,
        "logdet",
        "systems",
        "the log-determinant of a positive definite matrix",
        "covariance.mtx",
    )
    reads(logdet, matrix)
    logdet.add_argument("--method", choices=("auto", "exact", "stochastic"), default="auto")
    logdet.add_argument("--seed", type=int, help="for the random probes")
    computes(logdet, 1e-2)

    centrality = add_command(
        commands,
        "centrality",
        "systems",
        "the subgraph centrality of a network's nodes",
        "edges.txt --nodes 3 17",
    )
    reads(centrality, matrix)
    centrality.add_argument(
        "--nodes",
        nargs="+",
        action="extend",
        metavar="NODE",
        help="as the file names them (default: the ten of highest degree)",
    )
    computes(centrality)


def _add_machine_commands(commands: Any) -> None:
    backends = add_command(
        commands,
        "backends",
        "machine",
        "list the back ends, and whether they can run here",
        "--check",
    )
    backends.add_argument(
        "--check", action="store_true", help="run a short self-test on each usable one"
    )

    demo = add_command(
        commands,
        "demo",
        "machine",
        "aggregate a built-in model, and time it against stepping",
        "--model cluster",
    )
    demo.add_argument("--model", choices=("lotka", "rsvp", "cluster", "gene"), default="lotka")
    demo.add_argument("--steps", type=int, default=100_000, help="the horizon (default 100000)")
    computes(demo)
