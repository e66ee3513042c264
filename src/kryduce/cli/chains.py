"""The commands on Markov chains."""

import math
from argparse import Namespace
from typing import Any

import numpy as np

import kryduce as kd
from kryduce.backends.transfer import download
from kryduce.cli.answers import Answers, require_sensible
from kryduce.cli.output import Report
from kryduce.cli.subject import Subject, chain_facts, read_subject
from kryduce.cli.times import parse_times
from kryduce.errors import InputError, collected_warnings, warn
from kryduce.markov.exploration import TooManyStates

# A model for all time has mixed by then, and its bound grows no further.
_LATE = 1e300
_SETTLED = "To see where such a model settles, ask 'kryduce transient' for a late time"
_FOR_DIGITS = "For its digits, pass --rtol 1e-6."
_FOR_STATE = "For its digits, name the states with --reward, and pass --rtol 1e-6."
_FOR_SAVED = "For its digits, ask 'kryduce transient' with --reward and --rtol 1e-6."


def transient(options: Namespace) -> Report:
    """Answer ``kryduce transient``."""
    if options.rtol is not None and options.reward is None:
        raise InputError(
            "--rtol applies to a number, not to a whole distribution; name a target with "
            "--reward, or use 'kryduce reach'"
        )
    times, subject = parse_times(options.time), read_subject(options, may_project=True)
    start = _start_of_distribution(options, subject)
    result = kd.transient(
        subject.chain,
        start,
        times,
        reward=subject.reward(options.reward),
        cumulative=options.cumulative,
        **_finite_time(options),
    )
    _account_for_truncation(options, subject, start, max(times))
    return _over_time(Answers(options, subject, result, times), _hint(options), _FOR_STATE)


def reach(options: Namespace) -> Report:
    """Answer ``kryduce reach``."""
    times, subject = parse_times(options.time), read_subject(options, may_project=True)
    start, target = subject.start(options.initial), subject.states(options.target, "--target")
    avoid = subject.states(options.avoid, "--avoid")
    result = kd.reachability(
        subject.chain, start, target, times, avoid=avoid, **_finite_time(options)
    )
    _account_for_truncation(options, subject, start, max(times))
    title = f"probability of reaching {' or '.join(options.target)}"
    return Answers(options, subject, result, times).numbers("probability", title, _hint(options))


def steady(options: Namespace) -> Report:
    """Answer ``kryduce steady``."""
    try:
        subject = read_subject(options)
    except TooManyStates as error:
        raise InputError(f"{error}. {_SETTLED}" if "infinite" in str(error) else error) from None
    start = _start_of_distribution(options, subject, needed=False)
    reward = subject.reward(options.reward)
    result = kd.steady_state(
        subject.chain, start, reward=reward, tol=options.tol, **_shared(options)
    )
    _account_for_truncation(options, subject, start, math.inf)
    answers = Answers(options, subject, result)
    if reward is None:
        return answers.distribution("probability", _hint(options))
    return answers.numbers("value", f"long-run mean of {options.reward}", _hint(options))


def until(options: Namespace) -> Report:
    """Answer ``kryduce until``."""
    subject = read_subject(options)
    start, target = subject.start(options.initial), subject.states(options.target, "--target")
    reward = subject.reward(options.reward)
    result = kd.reward_until(subject.chain, start, target, reward=reward, **_shared(options))
    quantity = options.reward or ("steps" if subject.chain.kind == "dtmc" else "time")
    title = f"expected {quantity} until {' or '.join(options.target)}"
    subject.facts["quantity"] = title
    report = Answers(options, subject, result).numbers("value", title, "")
    if np.isinf(download(result.value)).any():
        lost = ", as it is by mass that passes --bounds" if options.bounds else ""
        report.notes.append(
            f"inf: the target may be missed{lost}. 'kryduce reach --time inf' gives the chance of "
            "meeting it."
        )
    return report


def aggregate(options: Namespace) -> Report:
    """Answer ``kryduce aggregate``."""
    subject = read_subject(options)
    if isinstance(start := subject.start(options.initial), str):
        raise InputError("--initial all: an aggregation is built for one start")
    model = kd.aggregate(
        subject.chain,
        start,
        horizon=options.horizon,
        tol=options.tol,
        size=options.size,
        backend=options.backend,
        progress=options.progress,
    )
    if options.output:
        model.save(options.output)
    _account_for_truncation(options, subject, start, model.horizon)
    facts = subject.facts | model_facts(options, model)
    return Report(facts, figure=lambda: kd.plot.convergence(model).figure)


def query(options: Namespace, model: kd.Aggregation) -> Report:
    """Answer ``kryduce query`` for an aggregation."""
    if not options.time or options.frequency:
        raise InputError(f"{options.file} holds an aggregation, which takes --time")
    times, chain = parse_times(options.time), model.chain
    subject = Subject(chain, None, chain_facts(options, chain))
    require_sensible(options, subject)
    if math.inf in times and (options.cumulative or model.horizon < math.inf):
        raise InputError("--time inf needs a model built with --horizon inf, and no --cumulative")
    if math.inf in times and _is_periodic(model):
        raise InputError(
            "--time inf: the chain is periodic, so its distribution does not settle; "
            "'kryduce steady' gives the long-run average"
        )
    asked = [min(time, _LATE) for time in times]
    if options.reward is not None:
        ask = model.cumulative if options.cumulative else model.expectation
        result = ask(subject.reward(options.reward), asked)
    elif options.cumulative:
        raise InputError("--cumulative needs --reward here")
    else:
        errors = model.error_bound(asked)
        converged = bool(download(errors).max() <= model.tol)
        result = kd.Result(model.distribution(asked), errors, True, converged)
    answers = Answers(options, subject, result.labelled(chain, times), times)
    return _over_time(answers, _FOR_SAVED, _FOR_SAVED)


def model_facts(options: Namespace, model: kd.Aggregation) -> dict[str, Any]:
    """Describe an aggregation."""
    facts = {name: getattr(model, name) for name in ("size", "stride", "products", "horizon")}
    bound = model.error_bound(min(model.horizon, _LATE))
    return {**chain_facts(options, model.chain), **facts, "error_bound": bound}


def _is_periodic(model: kd.Aggregation) -> bool:
    """Whether a model for all time still moves from one step to the next, long after mixing."""
    if model.chain.kind != "dtmc":
        return False
    now, then = download(model.distribution([2**62, 2**62 + 1]))
    return not np.array_equal(now, then)


def _shared(options: Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in ("rtol", "method", "backend", "progress")}


def _finite_time(options: Namespace) -> dict[str, Any]:
    limits = {name: getattr(options, name) for name in ("tol", "max_memory", "max_products")}
    return _shared(options) | limits


def _hint(options: Namespace) -> str:
    return _FOR_DIGITS if options.rtol is None else ""


def _start_of_distribution(options: Namespace, subject: Subject, needed: bool = True) -> Any:
    """Read the start of a command whose answer is a distribution unless it has a reward."""
    require_sensible(options, subject)
    start = subject.start(options.initial, needed)
    if isinstance(start, str) and options.reward is None:
        raise InputError(
            "--initial all gives one number from each state; name a reward or a set of states "
            "with --reward"
        )
    return start


def _over_time(answers: Answers, number_hint: str, state_hint: str) -> Report:
    options = answers.options
    if options.reward is None:
        column = "time_spent" if options.cumulative else "probability"
        return answers.distribution(column, state_hint)
    title = f"{'cumulative' if options.cumulative else 'expected'} {options.reward}"
    return answers.numbers("value", title, number_hint)


def _account_for_truncation(options: Namespace, subject: Subject, start: Any, time: float) -> None:
    """Report the mass that passes ``--bounds``, which the truncated chain's errors leave out."""
    chain = subject.chain
    if not (options.bounds and chain.leaky):
        return
    asked: dict[str, Any] = {"reward": np.ones(chain.states), "tol": options.tol}
    limits: Any = {name: getattr(options, name, None) for name in ("max_memory", "max_products")}
    with collected_warnings():  # a poor answer only raises the bound below
        if math.isinf(time):
            left = kd.steady_state(chain, start, backend=options.backend, **asked)
        else:
            left = kd.transient(chain, start, time, backend=options.backend, **asked, **limits)
    gone, error = 1 - download(left.value), download(left.error)
    subject.facts["lost_probability"] = lost = float(np.clip(np.max(gone + error), 0, 1))
    if np.max(gone - error) > options.tol or options.rtol is not None:
        when = "in the long run" if math.isinf(time) else f"by time {time:g}"
        advice = f". {_SETTLED}" if math.isinf(time) else "; widen or drop --bounds"
        warn(
            f"up to {lost:.2g} of the probability passes --bounds {when}, and is lost. The "
            f"answers and their errors are those of the truncated chain{advice}",
            UserWarning,
        )
