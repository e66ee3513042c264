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


def reach(options: Namespace) -> Report:
    """Answer ``kryduce reach``."""
    times, chain = parse_times(options.time), _read(options)
    result = kd.reachability(
        chain,
        _start(chain, options.initial),
        _states(chain, options.target, "--target"),
        times,
        avoid=_states(chain, options.avoid or [], "--avoid"),
        tol=options.tol,
        backend=options.backend,
        progress=options.progress,
    )
    title = f"probability of reaching {' or '.join(options.target)}"
    return _numbers(options, chain, times, result, "probability", title)


def aggregate(options: Namespace) -> Report:
    """Answer ``kryduce aggregate``."""
    chain = _read(options)
    model = kd.aggregate(
        chain,
        _start(chain, options.initial),
        horizon=options.horizon,
        tol=options.tol,
        size=options.size,
        backend=options.backend,
        progress=options.progress,
    )
    if options.output:
        model.save(options.output)
    return Report(model_facts(options, model), figure=lambda: kd.plot.convergence(model).figure)


def query(options: Namespace, model: kd.Aggregation) -> Report:
    """Answer ``kryduce query`` for an aggregation."""
    if not options.time or options.frequency:
        raise InputError(f"{options.file} holds an aggregation, which takes --time")
    times = parse_times(options.time)
    if options.reward:
        ask = model.cumulative if options.cumulative else model.expectation
        result = ask(options.reward, times)
    elif options.cumulative:
        raise InputError("--cumulative needs --reward here")
    else:
        result = kd.Result(model.distribution(times), model.error_bound(times), True, True)
    return _answers(options, model.chain, times, result)


def model_facts(options: Namespace, model: kd.Aggregation) -> dict[str, Any]:
    """Describe an aggregation."""
    facts = {name: getattr(model, name) for name in ("size", "stride", "products", "horizon")}
    bound = model.error_bound(model.horizon if np.isfinite(model.horizon) else 0)
    return {**chain_facts(options, model.chain), **facts, "error_bound": bound}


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


def chain_facts(options: Namespace, chain: kd.Chain) -> dict[str, Any]:
    """Say which file was read, and as what."""
    kind = chain.kind if options.json or options.csv else _TIME[chain.kind]
    return {"file": options.file, "kind": kind, "states": chain.states}


def _numbers(
    options: Namespace,
    chain: kd.Chain,
    times: list[float],
    result: kd.Result,
    column: str,
    title: str,
) -> Report:
    """Tabulate one number per time."""
    rows = zip(times, download(result.value).tolist(), download(result.error).tolist(), strict=True)
    return Report(
        {**chain_facts(options, chain), "products": result.products},
        ["time", column, error_column(result.certified)],
        list(rows),
        lambda: kd.plot.over_time(times, result, ylabel=title).figure,
    )


def _answers(options: Namespace, chain: kd.Chain, times: list[float], result: kd.Result) -> Report:
    """Tabulate a reward, or the likeliest states at each time."""
    if options.reward:
        title = f"{'cumulative' if options.cumulative else 'expected'} {options.reward}"
        return _numbers(options, chain, times, result, "value", title)
    if options.top < 0:
        raise InputError(f"--top must be 0 or more, not {options.top}")
    quantity = "time_spent" if options.cumulative else "probability"
    report = Report(
        {**chain_facts(options, chain), "products": result.products},
        ["time", "state", *["name"] * bool(chain.names), quantity, error_column(result.certified)],
        figure=lambda: (
            kd.plot.over_time(
                times, result, names=chain.names, ylabel=quantity.replace("_", " ")
            ).figure
        ),
    )
    for time, vector, error in zip(
        times, download(result.value), download(result.error).tolist(), strict=True
    ):
        for state in np.argsort(-vector, kind="stable")[: options.top or None].tolist():
            name = [chain.names[state]] if chain.names else []
            report.rows.append((time, state, *name, float(vector[state]), error))
    return report
