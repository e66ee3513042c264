"""`check` and `check_all`: from a model and properties to certified answers."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kryduce import checks
from kryduce.backends import Backend, resolve
from kryduce.errors import InputError, warn
from kryduce.logic.constants import Constants
from kryduce.logic.plan import as_properties, plan
from kryduce.logic.properties import Property
from kryduce.logic.result import PropertyResult
from kryduce.logic.session import Session
from kryduce.results import Result


@dataclass(frozen=True)
class Outcome:
    """The answer to one property, at one point of a sweep.

    Attributes
    ----------
    property : Property
    constants : dict
        The values of the constants that are swept.
    result : Result or None
        None if the property was refused.
    form : {"number", "truth", "range", "list"}
        A range's value is the least and the greatest. A list has a value for each state of a set.
    message : str
        Why the property was refused, or why its result has not converged. Otherwise it is empty.
    states : int or None
        The size of the chain, or None if the model was too large to build, and was projected.
    seconds : float
        The time of checking. Work that several properties share counts for the first of them.
    """

    property: Property
    constants: dict[str, Any]
    result: Result | None
    form: str
    message: str
    states: int | None
    seconds: float


def check(
    model: Any,
    property: str | Property,
    *,
    constants: Mapping[str, Any] | None = None,
    rtol: float = 1e-6,
    bounds: Mapping[str, Any] | None = None,
    max_states: int | None = None,
    backend: str | Backend | None = None,
    progress: bool = False,
) -> Result:
    """Check a PCTL or CSL property, written in PRISM's syntax.

    Parameters
    ----------
    model : path, Model or Chain
        A path may name any file that `read_model` or `read_chain` reads.
    property : str or Property
        Text, or an entry of what `read_properties` returns.
    constants : mapping, optional
        Values for the open constants of the model and of the property. A sequence sweeps its
        constant, and adds a leading axis to the answer. A sweep over a time is one computation.
    rtol : float
        The relative error allowed in a number.
    bounds : mapping, optional
        The largest values of some variables, as in `Model.build`. Here a move beyond them is
        blocked. The error leaves that change out, so the result is then not `certified`.
    max_states : int, optional
        Stop if the model has more states. One with an unbounded variable then counts as infinite.
    backend : str, optional
    progress : bool

    Returns
    -------
    Result
        The value of a comparison is a bool. With several initial states, a number's value is the
        pair of the least and the greatest, and a condition must hold in all of them.

    Raises
    ------
    InputError
        With the place of the fault in the model or in the property.

    Warns
    -----
    AccuracyWarning
        If a number misses the tolerance, or if the bounds do not decide a comparison. The value of
        that is then only a guess, and its error is 1.

    Examples
    --------
    >>> import kryduce as kd
    >>> chain = kd.Chain([[-2, 2], [6, -6]], initial=0, labels={"down": [1]})
    >>> round(float(kd.check(chain, 'P=? [ F<=1 "down" ]')), 6)
    0.864665
    >>> kd.check(chain, 'S<0.3 [ "down" ]').value
    True
    """
    properties, given = as_properties(property), Constants(constants)
    if len(properties) != 1:
        raise InputError(
            f"check takes one property, but there are {len(properties)}; pass them one by one, "
            "or all to kryduce.logic.check_all"
        )
    outcomes, results = [], []
    answers = _run(model, properties, given, rtol, bounds, max_states, backend, progress)
    for outcome, used in answers:
        if outcome.result is None:
            raise InputError(outcome.message)
        outcomes.append(outcome)
        chosen = used
        results.append(outcome.result)
    if failed := [each for each in outcomes if each.message]:
        point = ", ".join(f"{name}={value}" for name, value in failed[0].constants.items())
        others = f" (and at {len(failed) - 1} more points)" if len(failed) > 1 else ""
        warn(f"at {point}{others}, {failed[0].message}" if point else failed[0].message)
    result = _on_device(_on_grid(outcomes, results, given) if given.swept else results[0], chosen)
    return PropertyResult(**vars(result), sweep={name: given.values[name] for name in given.swept})


def check_all(
    model: Any,
    properties: Any,
    *,
    constants: Mapping[str, Any] | None = None,
    rtol: float = 1e-6,
    bounds: Mapping[str, Any] | None = None,
    max_states: int | None = None,
    backend: str | Backend | None = None,
    progress: bool = False,
) -> Iterator[Outcome]:
    """Check several properties, which share the built chain and whatever else they can.

    It issues no warnings: an outcome's `message` says what went wrong, and the others go on. Faults
    in the text, the names and the constants raise `InputError` before anything is built.

    Parameters
    ----------
    model : path, Model or Chain
    properties : path, mapping, sequence or str
        A property file, what `read_properties` returns, some of its entries, or texts.
    constants, rtol, bounds, max_states, backend, progress
        As in `check`.

    Yields
    ------
    Outcome
        One for each property at each point of the sweep. Constants that change the chain vary
        slowest, then the property, and then the other constants.
    """
    asked = as_properties(properties), Constants(constants)
    for outcome, chosen in _run(model, *asked, rtol, bounds, max_states, backend, progress):
        result = None if outcome.result is None else _on_device(outcome.result, chosen)
        yield replace(outcome, result=result)


def _run(
    model: Any,
    properties: list[Property],
    constants: Constants,
    rtol: float,
    bounds: Mapping[str, Any] | None,
    max_states: int | None,
    backend: str | Backend | None,
    progress: bool,
) -> Iterator[tuple[Outcome, Backend]]:
    """Yield outcomes with their values on the host, and the back end that computed them."""
    rtol = checks.positive_number("rtol", rtol)
    resolve(backend).require_whole("checking a property")
    for stage in plan(model, properties, constants):
        session = Session(stage, bounds, max_states, backend, progress)
        for task in stage.tasks:
            began = time.perf_counter()
            try:
                result, form, message = session.answer(task.tree, rtol)
            except InputError as error:
                result, form, message = None, "number", str(error)
            seconds = time.perf_counter() - began
            outcome = task.property, task.constants, result, form, message, session.states, seconds
            yield Outcome(*outcome), session.backend
        del session  # before the next chain is built


def _on_grid(outcomes: list[Outcome], results: list[Result], constants: Constants) -> Result:
    """Return one result with an axis for each swept constant, in the order of `constants`."""
    if len({np.shape(each.value) for each in results}) > 1:
        raise InputError(
            "the answers of this sweep differ in shape; give the property a filter such as min, "
            "or use kryduce.logic.check_all"
        )
    known = {tuple(o.constants.values()): r for o, r in zip(outcomes, results, strict=True)}
    grid = [known[tuple(point.values())] for point in constants.points(constants.swept)]
    shape = (*(len(constants.values[name]) for name in constants.swept), *np.shape(grid[0].value))
    return Result(
        np.reshape([each.value for each in grid], shape),
        np.reshape([each.error for each in grid], shape),
        all(each.certified for each in results),
        all(each.converged for each in results),
        sum(each.products for each in results),
        sum(each.factorizations for each in results),
    )


def _on_device(result: Result, backend: Backend) -> Result:
    value, error = result.value, result.error
    with backend.scope():
        if np.ndim(value):
            value = backend.to_device(value, backend.xp.bool if value.dtype == bool else None)
            error = backend.to_device(error)
        elif not isinstance(value, bool):
            value = backend.number(value)
    return replace(result, value=value, error=error)
