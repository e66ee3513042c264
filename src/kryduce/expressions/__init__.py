"""Expressions in PRISM's syntax: parsed to a tree, checked, and evaluated on arrays of states.

The text is data throughout. None of it is ever run as code.
"""

from kryduce.expressions.checking import (
    Names,
    check,
    combine,
    constant_value,
    definition_order,
    unknown_name,
)
from kryduce.expressions.evaluation import Compiler, evaluate
from kryduce.expressions.frame import Frame
from kryduce.expressions.parsing import GRAMMAR, MAX_LENGTH, Builder, Parser, parse
from kryduce.expressions.source import Position, Source
from kryduce.expressions.tree import MAX_DEPTH, Node, literal, names_in, rewrite, subtrees, variable

__all__ = [
    "GRAMMAR",
    "MAX_DEPTH",
    "MAX_LENGTH",
    "Builder",
    "Compiler",
    "Frame",
    "Names",
    "Node",
    "Parser",
    "Position",
    "Source",
    "check",
    "combine",
    "constant_value",
    "definition_order",
    "evaluate",
    "literal",
    "names_in",
    "parse",
    "rewrite",
    "subtrees",
    "unknown_name",
    "variable",
]
