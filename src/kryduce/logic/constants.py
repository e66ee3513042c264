"""Sorting the constants that a user gives between the model and the properties."""

import itertools
from collections.abc import Collection, Container, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from kryduce.errors import InputError
from kryduce.expressions import Node, unknown_name
from kryduce.logic.properties import Property
from kryduce.models.prism import constant_of_type, given_constants, missing_message

MAX_POINTS = 100_000
"""How many combinations of values a sweep may have."""


class Constants:
    """Values for constants, some of which are swept.

    Attributes
    ----------
    values : dict
        A list of values for each name.
    swept : list of str
        The names that were given a sequence.
    """

    def __init__(self, given: Mapping[str, Any] | None) -> None:
        self.values: dict[str, list[Any]] = {}
        self.swept: list[str] = []
        points = 1
        for name, value in given_constants(given).items():
            value = value.tolist() if hasattr(value, "tolist") else value
            if isinstance(value, Sequence) and not isinstance(value, str | bytes):
                if not value:
                    raise InputError(f"the constant {name} is swept over no values")
                if (points := points * len(value[: MAX_POINTS + 1])) > MAX_POINTS:
                    raise InputError(f"the sweep has over {MAX_POINTS:,} points; take fewer")
                self.swept.append(name)
            self.values[name] = list(value) if name in self.swept else [value]

    def require_types(self, types: Mapping[str, str]) -> None:
        """Convert the values of declared constants."""
        for name in self.values.keys() & types.keys():
            self.values[name] = [constant_of_type(name, v, types[name]) for v in self.values[name]]

    def points(self, names: Sequence[str]) -> Iterator[dict[str, Any]]:
        """Yield each combination of some constants' values."""
        for values in itertools.product(*(self.values[name] for name in names)):
            yield dict(zip(names, values, strict=True))


def free_names(properties: Sequence[Property], taken: Mapping[str, Any]) -> dict[str, Node]:
    """Return the names that properties use and their files do not define, with a use of each."""
    found: dict[str, Node] = {}
    for each in properties:
        for node in each.declarations.behind(each.tree, taken)[1]:
            found.setdefault(node.value, node)
    return found


def declared_types(properties: Sequence[Property], constants: Constants) -> dict[str, str]:
    """Return the types of the property files' open constants, and refuse values for the others."""
    types: dict[str, str] = {}
    for declarations in dict.fromkeys(each.declarations for each in properties):
        types |= declarations.open_constants
        for name, each in declarations.definitions.items():
            if each.name and each.tree and name in constants.values:
                raise each.name.fault(
                    f"{name} has a value in the file; to give it another, leave it open there"
                )
    return types


def require_no_clash(
    properties: Sequence[Property], taken: Mapping[str, Any], model_constants: Mapping[str, Any]
) -> None:
    """Refuse a declaration of a name that the model has. A constant may be left open in both."""
    for declarations in dict.fromkeys(each.declarations for each in properties):
        for name, each in declarations.definitions.items():
            is_shared = each.tree is None and name in model_constants
            is_bare_label = taken.get(name) is taken.get(f'"{name}"')
            if each.name and name in taken and not is_shared and not is_bare_label:
                raise each.name.fault(f"{name} is declared in the model already")


def require_given(open: Mapping[str, str], constants: Constants, used: Mapping[str, Any]) -> None:
    """Name at once all the open constants that are needed and have no value."""
    missing = {k: type for k, type in open.items() if k in used and k not in constants.values}
    if missing:
        use, message = used[next(iter(missing))], missing_message(missing)
        raise use.fault(message) if use else InputError(message)


def require_declared(constants: Constants, declared: Collection[str], used: Container[str]) -> None:
    """Refuse a constant that nothing declares, unless it fills a free name of a property."""
    for name in constants.values:
        if name not in declared and name not in used:
            message = unknown_name(str(name), declared, "constant")
            raise InputError(f"{message}\nNeither the model nor the properties declare it")


def type_of_values(name: str, values: list[Any]) -> str:
    """Return the narrowest type that holds the values of a constant."""
    for type in ("bool", "int"):
        with suppress(InputError):
            for value in values:
                constant_of_type(name, value, type)
            return type
    return "double"
