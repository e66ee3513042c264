"""The command that checks properties."""

import textwrap
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np

import kryduce as kd
from kryduce import logic
from kryduce.backends.transfer import download
from kryduce.cli.assignments import parse_bounds, parse_constants
from kryduce.cli.output import Report, Shown, error_column
from kryduce.cli.subject import Subject, chain_facts, holds_rules, read_chain, read_model
from kryduce.errors import InputError, warn
from kryduce.expressions import unknown_name
from kryduce.progress import Progress

_PROPERTY_SUFFIXES = (".props", ".pctl", ".csl", ".prctl")
_DETAILS = ["formula", "states", "certified", "converged", "seconds"]
_OWN_COLUMNS = {"property", "part", "value", "error_bound", "error_estimate", *_DETAILS}
_MOST_PANELS = 8


def check(options: Namespace) -> Report:
    """Answer ``kryduce check``."""
    if options.file.lower().endswith(_PROPERTY_SUFFIXES):
        raise InputError(f"{options.file} is a file of properties; the model comes first")
    constants = parse_constants(options.const, sweeps=True)
    swept = {name: values for name, values in constants.items() if isinstance(values, list)}
    if options.plot and not swept:
        raise InputError("--plot draws a sweep; give a constant a range, as in --const T=0:100:10")
    model, properties = _model(options), _chosen(options)
    if options.plot and len(properties) > _MOST_PANELS:
        raise InputError(f"--plot draws up to {_MOST_PANELS} properties; choose with --property")
    points = int(np.prod([len(values) for values in swept.values()], dtype=float))
    outcomes, errors = _outcomes(options, model, properties, constants, points * len(properties))
    for outcome in outcomes:
        if outcome.result is None:
            errors.append(f"{_place(outcome)}: {outcome.message}")
        elif outcome.message:
            warn(f"{_place(outcome)}: {outcome.message}")
    if options.bounds and not all(each.result.certified for each in outcomes if each.result):
        warn(
            "the answers and their errors are those of the chain that --bounds leaves, in which "
            "a move past them is blocked",
            UserWarning,
        )
    report = _report(chain_facts(options, model), outcomes, list(swept))
    report.errors, report.unanswered = errors, bool(errors)
    report.figure = lambda: _picture(outcomes, swept)
    return report


def _model(options: Namespace) -> Any:
    is_program = holds_rules(options.file)
    model = read_model(options, {}) if is_program else read_chain(options)
    if options.initial is None:
        return model
    start = None if is_program else Subject(model).start(options.initial)
    if not isinstance(start, np.ndarray):
        raise InputError(
            "--initial gives a start to a matrix or a table. Here, choose the states with a "
            "filter, as in 'filter(max, P=? [ F x=0 ], x>1)'"
        )
    model.initial = start
    return model


def _chosen(options: Namespace) -> list[logic.Property]:
    """Return the file's properties, or those that ``--property`` names or spells out."""
    if options.properties is None and not options.property:
        raise InputError("name a file of properties, or give one with --property 'P=? [ F x=0 ]'")
    if options.properties and "[" in options.properties and "=" in options.properties:
        raise InputError(f"{options.properties} is taken for a file; put --property before it")
    in_file = logic.read_properties(options.properties) if options.properties else {}
    by_word = {str(place): each for place, each in enumerate(in_file.values(), 1)}
    by_word |= {name: each for name, each in in_file.items() if isinstance(name, str)}
    chosen = []
    for text in options.property or []:
        words = [text] if text in by_word else [word.strip() for word in text.split(",")]
        if all(word in by_word for word in words):
            chosen += [by_word[word] for word in words]
        elif in_file and all(word.replace("_", "").isalnum() for word in words):
            word = next(word for word in words if word not in by_word)
            raise InputError(f"--property: {unknown_name(word, by_word, 'property')}")
        else:
            chosen += logic.parse_properties(text, beside=in_file).values()
    return list(dict.fromkeys(chosen or in_file.values()))


def _outcomes(
    options: Namespace, model: Any, properties: list, constants: dict[str, Any], count: int
) -> tuple[list[logic.Outcome], list[str]]:
    """Return the outcomes, and the fault that ended a sweep early, which must not lose them."""
    settings = {name: getattr(options, name) for name in ("rtol", "max_states", "backend")}
    settings |= {"bounds": parse_bounds(options.bounds), "progress": options.progress}
    outcomes = []
    try:
        with Progress(options.progress, "checking", count, "answers") as bar:
            for outcome in logic.check_all(model, properties, constants=constants, **settings):
                outcomes.append(outcome)
                bar.advance()
    except InputError as error:
        if not outcomes:
            raise
        return outcomes, [f"the sweep stopped after {len(outcomes)} of {count} answers: {error}"]
    return outcomes, []


def _title(property: logic.Property) -> str:
    return property.name if isinstance(property.name, str) else property.text


def _point(constants: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value:.11g}" for name, value in constants.items())


def _place(outcome: logic.Outcome) -> str:
    return " at ".join(filter(None, [_title(outcome.property), _point(outcome.constants)]))


def _entries(outcome: logic.Outcome) -> Iterator[tuple[Any, Any, float | None]]:
    """Yield the part, the value and the error of each number or truth in an outcome."""
    result = outcome.result
    if result is None:
        yield None, Shown(None, "refused"), None
        return
    values, errors = (np.ravel(download(part)).tolist() for part in (result.value, result.error))
    parts: Any = {"range": ["least", "greatest"], "list": range(len(values))}
    for part, value, error in zip(parts.get(outcome.form, [None]), values, errors, strict=True):
        if isinstance(value, bool):
            yield (
                part,
                Shown(None, "undecided") if error else Shown(value, str(value).lower()),
                None,
            )
        else:
            yield part, value, error


def _report(facts: dict[str, Any], outcomes: list[logic.Outcome], swept: list[str]) -> Report:
    certified = all(each.result.certified for each in outcomes if each.result)
    names = [f"const {name}" if name in _OWN_COLUMNS else name for name in swept]
    columns = ["property", *names, "part", "value", error_column(certified), *_DETAILS]
    report = Report(facts, columns, hidden={"part", *_DETAILS}, verbatim=set(names))
    for each in outcomes:
        result = each.result
        status = (result.certified, result.converged) if result else (False, False)
        details = each.property.text, each.states, *status, round(each.seconds, 4)
        question = _title(each.property), *(each.constants[name] for name in swept)
        report.rows += [(*question, *entry, *details) for entry in _entries(each)]
    if any(each.form in ("range", "list") for each in outcomes):
        report.hidden.remove("part")
    if not certified:
        report.hidden.remove("certified")
    if len(sizes := {each.states for each in outcomes}) > 1:
        report.hidden.remove("states")
    else:
        facts["states"] = sizes.pop() or Shown(None, "perhaps infinitely many")
    report.mark_unresolved("value", "", error_column(certified))
    return report


def _picture(outcomes: list[logic.Outcome], swept: dict[str, list]) -> Any:
    """Draw a panel for each property, against the constant that has the most values."""
    from kryduce.plot.figures import new_axes

    across = max(swept, key=lambda name: len(swept[name]))
    panels: dict[logic.Property, dict[str, dict[float, kd.Result]]] = {}
    for each in outcomes:
        others = _point({name: v for name, v in each.constants.items() if name != across})
        for part, value, error in _entries(each):
            if each.result and error is not None:
                name = ", ".join(str(word) for word in (others, part) if word not in ("", None))
                curve = panels.setdefault(each.property, {}).setdefault(name, {})
                status = each.result.certified, each.result.converged
                curve[each.constants[across]] = kd.Result(value, error, *status)
    if not panels:
        raise InputError("--plot draws numbers, but no property gave one; ask with =?")
    axes, missing = new_axes(len(panels)), kd.Result(np.nan, 0.0, True, True)
    for ax, (property, curves) in zip(axes, panels.items(), strict=True):
        rows = {k: [curve.get(x, missing) for x in swept[across]] for k, curve in curves.items()}
        results = rows[""] if list(rows) == [""] else rows
        xlabel = across if ax is axes[-1] else ""
        kd.plot.sweep(swept[across], results, xlabel=xlabel, ylabel=_folded(property), ax=ax)
    axes[0].figure.set_figheight(1.4 + 2.2 * len(axes))
    return axes[0].figure


def _folded(property: logic.Property) -> str:
    return textwrap.fill(_title(property), 26, max_lines=3)
