"""The commands on Markov chains."""

from argparse import Namespace
from typing import Any

import numpy as np

import kryduce as kd
from kryduce.backends.transfer import download
from kryduce.cli.output import Report, error_column
from kryduce.cli.times import parse_times
from kryduce.errors import InputError

_TIME = {"dtmc": "discrete time (dtmc)", "ctmc": "continuous time (ctmc)"}


def transient(options: Namespace) -> Report:
    """Answer ``kryduce transient``."""
    times, chain = parse_times(options.time), _read(options)
    result = kd.transient(
        chain,
        _start(chain, options.initial),
        times,
        reward=options.reward,
        cumulative=options.cumulative,
        tol=options.tol,
        method=options.method,
        backend=options.backend,
        progress=options.progress,
    )
    return _answers(options, chain, times, result)


def _read(options: Namespace) -> kd.Chain:
    return kd.read_chain(
        options.file, kind=options.kind, layout=options.layout, variable=options.variable
    )


def _start(chain: kd.Chain, text: str | None) -> Any:
    """Read ``--initial`` as a state's name, its number, or a label to start evenly on."""
    if text is None:
        if chain.initial is None:
            raise InputError("the file names no initial state; choose one with --initial")
        return None
    mask = _states(chain, [text], "--initial")
    if not mask.any():
        raise InputError(f"--initial {text}: no state has this label")
    return mask / np.count_nonzero(mask)


def _states(chain: kd.Chain, words: list[str], option: str) -> np.ndarray:
    """Return the union of states given by name, by number or by label."""
    mask = np.zeros(chain.states, dtype=bool)
    for word in words:
        if word in (chain.names or ()) or not word.lstrip("-").isdecimal():
            mask |= chain.mask(word, option)
        elif chain.names and all(map(str.isdecimal, chain.names)):
            raise InputError(f"{option} {word}: the file has no state of that number")
        else:
            mask |= chain.mask(int(word), option)
    return mask


def _facts(options: Namespace, chain: kd.Chain) -> dict[str, Any]:
    kind = chain.kind if options.json or options.csv else _TIME[chain.kind]
    return {"file": options.file, "kind": kind, "states": chain.states}


def _answers(options: Namespace, chain: kd.Chain, times: list[float], result: kd.Result) -> Report:
    """Tabulate a number per time, or the likeliest states at each time."""
    values, errors = download(result.value), download(result.error).tolist()
    report = Report({**_facts(options, chain), "products": result.products})
    error = error_column(result.certified)
    if values.ndim == 1:
        report.columns = ["time", "value", error]
        report.rows = list(zip(times, values.tolist(), errors, strict=True))
        return report
    if options.top < 0:
        raise InputError(f"--top must be 0 or more, not {options.top}")
    names = ["name"] if chain.names else []
    report.columns = [
        "time",
        "state",
        *names,
        "time_spent" if options.cumulative else "probability",
        error,
    ]
    for time, vector, bound in zip(times, values, errors, strict=True):
        for state in np.argsort(-vector, kind="stable")[: options.top or None].tolist():
            name = [chain.names[state]] if chain.names else []
            report.rows.append((time, state, *name, float(vector[state]), bound))
    return report
