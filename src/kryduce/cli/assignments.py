"""Constants and bounds as they are typed: NAME=VALUE, separated by commas."""

from typing import Any

from kryduce.cli.times import parse_times
from kryduce.errors import InputError


def parse_constants(words: list[str] | None, sweeps: bool = False) -> dict[str, Any]:
    """Return each value of ``--const`` as text, and each range as a list of numbers."""
    constants: dict[str, Any] = _pairs(words, "--const", "N=8,rate=0.5")
    for name, text in constants.items():
        if ":" in text and not sweeps:
            raise InputError(
                f"--const {name}={text}: only 'kryduce check' sweeps a constant; give one value"
            )
        if ":" in text:
            constants[name] = _sweep(name, text)
    return constants


def parse_bounds(words: list[str] | None) -> dict[str, Any] | None:
    """Return the largest value of each variable in ``--bounds``, or its least and largest."""
    bounds: dict[str, Any] = {}
    for name, text in _pairs(words, "--bounds", "mrna=40,protein=100:900").items():
        try:
            ends = tuple(int(end) for end in text.split(":", 1))
        except ValueError:
            raise InputError(
                f"--bounds {name}={text}: give the largest value, or LEAST:LARGEST, "
                "in whole numbers"
            ) from None
        bounds[name] = ends if len(ends) == 2 else ends[0]
    return bounds or None


def _pairs(words: list[str] | None, option: str, example: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for item in filter(str.strip, ",".join(words or []).split(",")):
        name, _, value = map(str.strip, item.partition("="))
        if not (name and value):
            raise InputError(
                f"{option}: {item!r} is not NAME=VALUE; write, for example, {option} {example}"
            )
        if name in pairs:
            raise InputError(f"{option} gives {name} twice")
        pairs[name] = value
    return pairs


def _sweep(name: str, text: str) -> list[float]:
    option = f"--const {name} ="
    try:
        first, last, step = map(float, text.split(":"))
    except ValueError:
        return parse_times([text], option)
    # PRISM puts the step in the middle. Read our way, its range would be one value or none.
    if 0 < last < step and first < step and first + step > last:
        swapped = "{0}:{2}:{1}".format(*text.split(":"))
        raise InputError(
            f"--const {name}={text}: a range is FIRST:LAST:STEP; did you mean {name}={swapped}?"
        )
    return parse_times([text], option)
