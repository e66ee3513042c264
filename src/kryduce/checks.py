"""Checks on the plain arguments that many routines share."""

import math
from collections.abc import Collection
from numbers import Real
from typing import Any

from kryduce.errors import InputError


def positive_number(name: str, value: Any, *, or_zero: bool = False) -> float:
    """Return `value` as a finite float above zero, or raise `InputError`."""
    if not isinstance(value, bool) and isinstance(value, Real):
        number = float(value)
        if math.isfinite(number) and (number > 0 or (or_zero and number == 0)):
            return number
    wanted = "zero or a positive number" if or_zero else "a positive number"
    raise InputError(f"{name} must be {wanted}, not {value!r}")


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int of at least `least`. Floats such as 1e6 count as whole."""
    if not isinstance(value, bool) and isinstance(value, Real):
        number: Any = value
        if math.isfinite(number) and number == int(number) and number >= least:
            return int(number)
    raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value` if it is among `choices`, or raise an `InputError` that lists them."""
    if isinstance(value, str) and value in choices:
        return value
    raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
