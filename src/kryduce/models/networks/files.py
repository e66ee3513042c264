"""Telling the files of reaction networks from others, and from each other."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from kryduce.errors import InputError
from kryduce.expressions import Source
from kryduce.markov.exploration import Model
from kryduce.models.networks.model import NetworkModel
from kryduce.models.networks.sbml import parse_sbml
from kryduce.models.networks.text import parse_reaction_file

NETWORK_SUFFIXES = (".reactions", ".rxn", ".crn", ".sbml", ".xml")

_SPECIES_LINE = re.compile(r"^[^\S\n]*species[:\s]+\w+\s*=", re.MULTILINE | re.IGNORECASE)


def is_network(source: Source) -> bool:
    """Whether a file's name or its text says that it is SBML or a list of reactions."""
    suffixes = [suffix.lower() for suffix in Path(source.name).suffixes[-2:]]
    named = any(suffix in NETWORK_SUFFIXES for suffix in suffixes)
    return (
        _is_xml(source)
        or bool(_SPECIES_LINE.search(source.text))
        or (named and "endmodule" not in source.text)
    )


def parse_network(source: Source, constants: Mapping[str, Any] | None = None) -> Model:
    """Return the model of a text for which `is_network` holds."""
    network = (parse_sbml if _is_xml(source) else parse_reaction_file)(source)
    try:
        return NetworkModel(network, constants)
    except InputError as error:
        raise error if source.name in str(error) else network.fault(str(error)) from None


def _is_xml(source: Source) -> bool:
    return source.text.lstrip().startswith("<")
