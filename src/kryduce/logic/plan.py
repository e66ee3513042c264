"""Reading the model and binding every property at every point of a sweep, before any is solved."""

import os
import re
from collections.abc import Container, Mapping, Sequence
from typing import Any, NamedTuple

from kryduce.errors import InputError
from kryduce.expressions import Node, literal
from kryduce.io import read_chain
from kryduce.io.programs import is_program, read_model
from kryduce.logic import constants as rules
from kryduce.logic.binding import Subtrees, Vocabulary, bind
from kryduce.logic.constants import Constants
from kryduce.logic.properties import Property, parse_properties, read_properties
from kryduce.logic.subjects import chain_vocabulary, model_vocabulary
from kryduce.markov.chains.chain import Chain
from kryduce.markov.chains.conversion import as_chain
from kryduce.markov.exploration import Model
from kryduce.models.networks import NetworkModel


class Task(NamedTuple):
    """A property, the values of the swept constants, and the checked tree that they give."""

    property: Property
    constants: dict[str, Any]
    tree: Node


class Stage(NamedTuple):
    """The tasks that share a chain."""

    model: Model | Chain
    tasks: list[Task]


def as_properties(given: Any) -> list[Property]:
    """Return the properties that an argument stands for."""
    if isinstance(given, Property):
        return [given]
    if isinstance(given, os.PathLike) or _names_a_file(given):
        return list(read_properties(given).values())
    if isinstance(given, str):
        return list(parse_properties(given).values())
    items = list(given.values()) if isinstance(given, Mapping) else given
    if not isinstance(items, list | tuple) or not all(isinstance(x, Property | str) for x in items):
        raise InputError(
            "a property is text, such as 'P=? [ F<=10 x=0 ]', or an entry of what read_properties "
            f"returns, not {type(given).__name__}"
        )
    return [each for item in items for each in as_properties(item)]


def _names_a_file(given: Any) -> bool:
    return (
        isinstance(given, str)
        and bool(re.search(r"\.[A-Za-z]\w+$", given))
        and os.path.isfile(given)
    )


def plan(model: Any, properties: Sequence[Property], constants: Constants) -> list[Stage]:
    """Return a stage for each chain that the constants give. Raises the faults of the input."""
    if isinstance(model, str | os.PathLike):
        model = read_model(model) if is_program(model) else read_chain(model)
    if isinstance(model, Model):
        return _model_stages(model, properties, constants)
    chain = as_chain(model, None, None)
    vocabulary = chain_vocabulary(chain, set(rules.free_names(properties, {})))
    fixed = {
        name: tree.value
        for name, tree in chain.formulas.items()
        if isinstance(tree, Node) and tree.op == "literal"
    }
    _settle(properties, constants, vocabulary, _types_of(fixed))
    for name in fixed.keys() & constants.values.keys():
        if any(value != fixed[name] for value in constants.values[name]):
            raise InputError(
                f"the chain was built with {name}={fixed[name]}; to change that, check its model"
            )
    points = [(point, vocabulary) for point in constants.points(list(constants.values))]
    return [Stage(chain, _tasks(properties, constants, points))]


def _model_stages(
    model: Model, properties: Sequence[Property], constants: Constants
) -> list[Stage]:
    types = _types_of(model.constants) | model.open_constants
    if isinstance(model, NetworkModel):  # it declares no types, and a species takes a count
        for name in constants.values.keys() & model.settable:
            types[name] = rules.type_of_values(name, constants.values[name])
    own = [name for name in constants.values if name in types]
    # A constant that only properties use does not change the chain.
    unneeded = model.open_constants.keys() - model.missing_constants
    outer = [name for name in own if name not in unneeded]
    inner = [name for name in constants.values if name not in outer]
    constants.require_types(types)
    if set(model.missing_constants) - set(own):
        used = rules.free_names(properties, {}) | dict.fromkeys(model.missing_constants)
        open = model.open_constants | rules.declared_types(properties, constants)
        rules.require_declared(constants, [*types, *open], used)
        rules.require_given(open, constants, used)
    stages: list[Stage] = []
    for fixed in constants.points(outer):
        built = model.with_constants(fixed)
        vocabulary = model_vocabulary(built)
        if not stages:
            _settle(properties, constants, vocabulary, types, built)
        points = []
        for point in constants.points(inner):
            late = {name: value for name, value in point.items() if name in own}
            known = model_vocabulary(built.with_constants(late)) if late else vocabulary
            points.append((fixed | point, known))
        stages.append(Stage(built, _tasks(properties, constants, points, own)))
    return stages


def _types_of(values: Mapping[str, Any]) -> dict[str, str]:
    return {name: str(literal(value).type) for name, value in values.items()}


def _settle(
    properties: Sequence[Property],
    constants: Constants,
    vocabulary: Vocabulary,
    of_model: Mapping[str, str],
    model: Model | None = None,
) -> None:
    """Check that the constants given are those that are needed, and give them their types."""
    rules.require_no_clash(properties, vocabulary.names, of_model)
    of_files = rules.declared_types(properties, constants)
    types = of_files | dict(of_model)
    used = rules.free_names(properties, vocabulary.names)
    rules.require_declared(constants, list(types), used.keys() - vocabulary.names.keys())
    open = {name: type for name, type in of_files.items() if name not in of_model}
    rules.require_given(open | (model.open_constants if model else {}), constants, used)
    guessed = {name: rules.type_of_values(name, each) for name, each in constants.values.items()}
    constants.require_types(guessed | types)


def _tasks(
    properties: Sequence[Property],
    constants: Constants,
    points: list[tuple[dict[str, Any], Vocabulary]],
    of_model: Container[str] = (),
) -> list[Task]:
    """Bind each property at each point. The model itself says what its own names mean."""
    subtrees, tasks = Subtrees(), []
    for each in properties:
        for point, known in points:
            others = {name: value for name, value in point.items() if name not in of_model}
            swept = {name: point[name] for name in constants.swept}
            tasks.append(Task(each, swept, bind(each, known, others, subtrees)))
    return tasks
