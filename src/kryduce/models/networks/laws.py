"""Parsing rate laws: PRISM's expressions, with real powers and a few more functions."""

import re
from typing import Any

import numpy as np

from kryduce.errors import InputError
from kryduce.expressions import (
    GRAMMAR,
    MAX_LENGTH,
    Builder,
    Node,
    Parser,
    Position,
    Source,
    literal,
)

NAME = r"[^\W\d]\w*"

_FUNCTIONS = {"exp": np.exp, "ln": np.log, "sqrt": np.sqrt, "abs": np.abs}
# As in mathematics, -x^2 is -(x^2) and a^b^c is a^(b^c).
_GRAMMAR = r"""
%override !?power: signed
%override !?signed: atom | atom "^" signed -> binary | "-" signed -> prefix
%extend atom: REAL_FUNCTION "(" expression ")" -> real_call
REAL_FUNCTION.2: /(exp|ln|sqrt|abs)(?=\s*\()/
"""
_FACTOR = re.compile(rf"\s*(?:([0-9]{{1,9}})|([0-9]{{1,20}}\.?[0-9]*(?:e-[0-9]+)?)|({NAME}))\s*")


class _LawBuilder(Builder):
    def real_call(self, children: list[Any]) -> Node:
        name, argument = children
        return Node("ufunc", [argument], _FUNCTIONS[name], self.at(name))


_PARSER = Parser(GRAMMAR + _GRAMMAR, _LawBuilder(), "expression")


def parse_law(start: Position, stop: int) -> Node:
    """Return the unchecked tree of the text from `start` up to an offset in the same line."""
    source, text = start.source, start.source.text[start.offset : stop]
    if len(text) > MAX_LENGTH:
        raise start.fault(f"the expression has over {MAX_LENGTH:,} characters")
    if not text.strip():
        raise start.fault("a number or an expression is missing here")
    if product := _plain_product(text, start):
        return product
    try:
        return _placed(_PARSER.parse(Source(text)), start)
    except InputError:
        # Again with blanks for all that comes before, so that the message has the true place.
        _PARSER.parse(
            Source("\n" * (start.line - 1) + " " * (start.column - 1) + text, source.name)
        )
        raise


def _plain_product(text: str, start: Position) -> Node | None:
    """Read a product of names and numbers. Most laws are one, and need not wait for the parser."""
    factors, offset = [], start.offset
    for part in text.split("*"):
        match = _FACTOR.fullmatch(part)
        if not match or match[3] in ("true", "false"):
            return None
        at = Position(start.source, offset + len(part) - len(part.lstrip()))
        number = int(part) if match[1] else float(match[2] or 0)
        factors.append(Node("name", (), match[3], at) if match[3] else literal(number, at))
        offset += len(part) + 1
    return Node("*", factors, at=factors[0].at) if len(factors) > 1 else factors[0]


def _placed(node: Node, start: Position) -> Node:
    """Move a tree to its place in the whole text, and make its powers real: counts overflow."""
    at = Position(start.source, start.offset + (node.at.offset if node.at else 0))
    args = [_placed(arg, start) for arg in node.args]
    if node.op == "pow":
        args[0] = Node("*", [literal(1.0), args[0]], at=at)
    return Node(node.op, args, node.value, at, node.type)
