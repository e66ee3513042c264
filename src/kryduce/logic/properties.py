"""`read_properties`: properties, and the declarations that their file gives them."""

import os
import re
from collections.abc import Container, Mapping
from dataclasses import dataclass, field

from kryduce.errors import InputError
from kryduce.expressions import Node, Source, definition_order, names_in
from kryduce.io.programs import read_text
from kryduce.logic.parsing import Statement, parse_statements
from kryduce.models.prism.parsing import require_distinct

MAX_TEXT_LENGTH = 1_000_000
"""How many characters a text of properties may have."""


class Declarations:
    """What the properties of one file can name. Labels and properties keep their quotes.

    Attributes
    ----------
    definitions : dict
        The statements of the constants, formulas and labels.
    properties : dict
        The statements of the properties that have a name.
    """

    def __init__(self, statements: list[Statement]) -> None:
        self.statements = statements
        self.definitions: dict[str, Statement] = {}
        self.properties: dict[str, Statement] = {}
        for is_property, table in ((False, self.definitions), (True, self.properties)):
            named = [
                (each.name, each)
                for each in statements
                if each.name is not None and (each.kind == "property") == is_property
            ]
            require_distinct(name for name, _ in named)
            table.update((name.value, each) for name, each in named)
        definition_order({k: each.tree for k, each in self.definitions.items() if each.tree})

    @property
    def open_constants(self) -> dict[str, str]:
        """The types of the constants that have no value."""
        return {name: each.type for name, each in self.definitions.items() if each.tree is None}

    def behind(self, tree: Node, taken: Container[str]) -> tuple[dict[str, Statement], list[Node]]:
        """Return the statements that a tree rests on, and its uses of names that have no tree here.

        A label of the model, whose names are `taken`, hides a property of the same name.
        """
        used: dict[str, Statement] = {}
        others, waiting = [], [tree]
        while waiting:
            for node in names_in(waiting.pop()):
                found = self.definitions.get(node.value)
                if found is None and node.value not in taken:
                    found = self.properties.get(node.value)
                if found is None or found.tree is None:
                    others.append(node)
                elif node.value not in used:
                    used[node.value] = found
                    waiting.append(found.tree)
        return used, others


@dataclass(frozen=True, eq=False)
class Property:
    """A property, together with the constants, labels and other properties of its file.

    Attributes
    ----------
    name : str or int
        The name that the file gives it, or else its place among the file's properties, from 1.
    text : str
        As it is written, on one line and without comments.
    """

    name: str | int
    text: str
    tree: Node = field(repr=False)
    declarations: Declarations = field(repr=False)

    def __str__(self) -> str:
        return self.text


def read_properties(path: str | os.PathLike[str]) -> dict[str | int, Property]:
    """Read a file of PCTL or CSL properties in PRISM's syntax.

    Parameters
    ----------
    path : str or path
        The file may be compressed.

    Returns
    -------
    dict
        The properties in the file's order. The key is a property's name, or if it has none its
        place in the file, from 1.

    Raises
    ------
    InputError
        With the file, the line and the column of the fault.
    """
    return _properties(read_text(path), [])


def parse_properties(
    text: str, *, beside: Mapping[str | int, Property] | None = None
) -> dict[str | int, Property]:
    """Do as `read_properties` for text.

    Parameters
    ----------
    text : str
    beside : mapping, optional
        The properties of a file, whose constants, labels and names the text may then use.

    Examples
    --------
    >>> from kryduce.logic import parse_properties
    >>> parse_properties('"down": S=? [ x=0 ]; P=? [ F x=0 ]')
    {'down': Property(name='down', text='S=? [ x=0 ]'), 2: Property(name=2, text='P=? [ F x=0 ]')}
    """
    if not isinstance(text, str):
        raise InputError(f"properties must be given as text, not as {type(text).__name__}")
    files = dict.fromkeys(each.declarations for each in (beside or {}).values())
    source = Source(re.sub("\r\n?", "\n", text.removeprefix("\ufeff")))
    return _properties(source, [each for file in files for each in file.statements])


def _properties(source: Source, earlier: list[Statement]) -> dict[str | int, Property]:
    subject = source.name or "the text"
    if len(source.text) > MAX_TEXT_LENGTH:
        raise InputError(f"{subject} has over {MAX_TEXT_LENGTH:,} characters")
    statements = parse_statements(source)
    declarations = Declarations(earlier + statements)
    found: dict[str | int, Property] = {}
    for each in statements:
        if each.kind == "property" and each.tree is not None:
            name = len(found) + 1 if each.name is None else each.name.value[1:-1]
            found[name] = Property(name, each.text, each.tree, declarations)
    if not found:
        raise InputError(f"{subject} holds no property; one looks like P=? [ F<=10 x=0 ]")
    return found
