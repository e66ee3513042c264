"""`reactions`: a Model from reactions that are typed in."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from kryduce import checks
from kryduce.errors import InputError
from kryduce.expressions import Source, literal, unknown_name
from kryduce.markov.exploration import Model
from kryduce.models.networks.laws import NAME
from kryduce.models.networks.model import NetworkModel, as_number
from kryduce.models.networks.network import Network
from kryduce.models.networks.text import parse_reaction, statements


def reactions(
    lines: str | Iterable[str],
    *,
    initial: Mapping[str, int],
    parameters: Mapping[str, float] | None = None,
    caps: Mapping[str, int] | None = None,
) -> Model:
    """Describe a chemical reaction network, whose state counts the molecules of each species.

    Parameters
    ----------
    lines : sequence of str, or one str with a reaction in each line
        ``"2 P -> D @ c"`` has mass action: c times the ways to choose the reactants, here
        P (P - 1) / 2. ``"M -> M + P; kp * M"`` gives the propensity in full. An empty side is
        ``0``, and ``"A <-> B @ forward, back"`` is two reactions. A reaction never fires if it
        would make a count negative.
    initial : mapping
        Every species, with its count at time 0. This is the order of the model's variables.
    parameters : mapping, optional
        The numbers that the rates use by name.
    caps : mapping, optional
        For some species the largest count. A reaction that would pass it is switched off, which
        changes the model. Without caps, `transient` finds the states that matter.

    Returns
    -------
    Model
        In continuous time. Each species is a variable and a reward.

    Raises
    ------
    InputError
        Naming the reaction at fault.

    Examples
    --------
    >>> import kryduce as kd
    >>> kd.reactions(["0 -> M @ k", "M -> 0 @ 1"], initial={"M": 0}, parameters={"k": 2})
    <Model: ctmc, variables: M>
    """
    counts = _by_name("initial", initial)
    values = _by_name("parameters", {} if parameters is None else parameters)
    if both := counts.keys() & values.keys():
        raise InputError(f"{min(both)} is both a species and a parameter; rename one of them")
    largest = {}
    for name, cap in _by_name("caps", {} if caps is None else caps).items():
        if name not in counts:
            raise InputError(f"caps: {unknown_name(name, counts, 'species')}")
        largest[name] = checks.whole_number(f"caps[{name!r}]", cap, 0)
    found = [
        reaction
        for line in _lines(lines)
        for start, text in statements(Source(line))
        for reaction in parse_reaction(start, text)
    ]
    if not found:
        raise InputError("lines holds no reaction")
    species, constants = ({k: literal(v) for k, v in each.items()} for each in (counts, values))
    return NetworkModel(Network(species, constants, found, caps=largest))


def _lines(lines: Any) -> list[str]:
    listed = list(lines) if isinstance(lines, Iterable) and not isinstance(lines, str) else [lines]
    for line in listed:
        if not isinstance(line, str):
            raise InputError(
                f"lines must hold reactions as text, such as 'A -> B @ 0.5', not {line!r}; "
                "read_model reads a file"
            )
    return listed


def _by_name(argument: str, given: Any) -> dict[str, float]:
    if not hasattr(given, "items"):
        raise InputError(f"{argument} must map names to numbers, such as {{'A': 2}}, not {given!r}")
    numbers = {}
    for name, value in given.items():
        if not isinstance(name, str) or not re.fullmatch(NAME, name) or name in ("true", "false"):
            raise InputError(
                f"{argument} has the key {name!r}, but a name is made of letters, digits and _, "
                "and begins with no digit"
            )
        try:
            numbers[name] = as_number(name, value)
        except InputError:
            message = f"{argument}[{name!r}] must be a finite number, not {value!r}"
            raise InputError(message) from None
    return numbers
