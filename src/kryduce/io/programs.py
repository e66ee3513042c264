"""`read_model`: files that give a chain by rules instead of by its matrix."""

import os
from collections.abc import Mapping
from typing import Any

from kryduce import expressions
from kryduce.expressions.parsing import MAX_FILE_LENGTH
from kryduce.io.source import Source, uncompressed
from kryduce.models import Model
from kryduce.models.jani import JaniModel
from kryduce.models.networks import NETWORK_SUFFIXES, is_network, parse_network
from kryduce.models.prism import parse_model

_SUFFIXES = (".prism", ".pm", ".sm", ".nm", ".jani", *NETWORK_SUFFIXES)


def read_model(
    path: str | os.PathLike[str], *, constants: Mapping[str, Any] | None = None
) -> Model:
    """Read a PRISM program, an SBML file or a file of reactions, without exploring its states.

    Parameters
    ----------
    path : str or path
        It may be compressed. A ``.jani`` file is read through stormpy, from the ``jani`` extra.
    constants : mapping, optional
        Values for the constants that the program leaves open: numbers, bools, or their text. Those
        that are left out can be given later, with `Model.with_constants`. For a reaction network,
        new values for parameters and for species' initial counts.

    Returns
    -------
    Model

    Raises
    ------
    InputError
        With the file, the line and the column of the fault.
    """
    source = read_text(path)
    if _suffix(path) == ".jani":
        return JaniModel(source, constants)
    return (parse_network if is_network(source) else parse_model)(source, constants)


def is_program(path: Any) -> bool:
    """Whether a file's name says that it gives a chain by rules."""
    return _suffix(path) in _SUFFIXES


def read_text(path: str | os.PathLike[str]) -> expressions.Source:
    """Return the text of a program or a property file, in whichever encoding it was saved."""
    source, parts, length = Source(path), [], 0
    with source.lines() as lines:
        while (line := lines.raw()) is not None:
            parts.append(line.rstrip("\r\n"))
            if (length := length + len(line)) > MAX_FILE_LENGTH:
                raise source.error(f"it has over {MAX_FILE_LENGTH:,} characters")
    return expressions.Source("\n".join(parts), str(source.path))


def _suffix(path: Any) -> str:
    return uncompressed(path).suffix.lower() if isinstance(path, str | os.PathLike) else ""
