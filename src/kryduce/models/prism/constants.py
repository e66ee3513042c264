"""The values that a user gives to open constants."""

import math
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from kryduce.errors import InputError
from kryduce.expressions import constant_value, parse

_EXAMPLES = {"int": 1, "double": 0.5, "bool": True}
_WANTED = {"int": "a whole number", "double": "a finite number", "bool": "true or false"}


def given_constants(constants: Any) -> Mapping[str, Any]:
    """Return a `constants` argument as a mapping, or raise `InputError`."""
    if constants is not None and not isinstance(constants, Mapping):
        raise InputError(
            f"constants must map names to values, such as {{'N': 4}}, not {constants!r}"
        )
    return constants or {}


def constant_of_type(name: str, value: Any, type: str) -> Any:
    """Return a number, a bool, or the text of one, as the Python value of a constant's type."""
    given = value
    if isinstance(value, str):
        try:
            value = constant_value(parse(value.lower()), {})
        except InputError:
            value = None
    if isinstance(value, bool | np.bool_):
        if type == "bool":
            return bool(value)
    elif isinstance(value, Real):
        number: Any = value
        small = abs(number) < 2**63 if type == "int" else abs(number) <= np.finfo(float).max.item()
        if small and type == "double":
            return float(number)
        if (
            small
            and type == "int"
            and (isinstance(value, Integral) or number == math.floor(number))
        ):
            return int(number)
    raise InputError(f"the constant {name} must be {_WANTED[type]}, not {given!r}")


def missing_message(types: Mapping[str, str]) -> str:
    """Say that some constants need values, and how to give them."""
    names = ", ".join(types)
    examples = {name: _EXAMPLES[type] for name, type in types.items()}
    flag = ",".join(f"{name}={str(value).lower()}" for name, value in examples.items())
    subject = f"constant {names} has" if len(types) == 1 else f"constants {names} have"
    return (
        f"the {subject} no value; pass, for example, constants={examples} "
        f"(--const {flag} on the command line)"
    )
