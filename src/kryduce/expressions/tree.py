"""The syntax tree of an expression."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from kryduce.errors import InputError
from kryduce.expressions.source import Position, fault

MAX_DEPTH = 150
"""How deep brackets, and operators, may nest. A run such as ``a + b - c`` is one level."""

MAX_SIZE = 1_000_000
"""How many operators and operands an expression may have, with its formulas written out."""

LARGEST_INTEGER = 2**63 - 1


class Node:
    """An operator and its operands. A node is never changed once it is made.

    Attributes
    ----------
    op : str
        "literal" and "name" have a `value` and no operands; a label's name keeps its quotes.
        ``+ * & | min max`` take two operands or more, and ``a - b`` is ``a + neg(b)``. "?" takes
        condition, value, condition, value and so on, and last the value if none holds. The others
        are ``neg ! / < <= > >= = != <=> => floor ceil round pow mod log``, and "ufunc", which
        has no syntax and applies the real NumPy function in `value`.
    args : tuple of Node
    value : object
    at : Position or None
        Where it was written.
    type : {"bool", "int", "double"} or None
        None until the tree is checked.
    """

    __slots__ = ("args", "at", "depth", "op", "size", "type", "value")

    def __init__(
        self,
        op: str,
        args: Iterable["Node"] = (),
        value: Any = None,
        at: Position | None = None,
        type: str | None = None,
    ) -> None:
        self.op, self.args, self.value, self.at, self.type = op, tuple(args), value, at, type
        self.depth: int = 1 + max((arg.depth for arg in self.args), default=0)
        self.size: int = 1 + sum(arg.size for arg in self.args)
        if self.depth > MAX_DEPTH:
            raise self.fault(f"the expression is nested more than {MAX_DEPTH} deep")
        if self.size > MAX_SIZE:
            raise self.fault(f"written out, the expression has more than {MAX_SIZE:,} parts")

    def __repr__(self) -> str:
        if self.op in ("literal", "name"):
            return str(self.value)
        return f"({self.op} {' '.join(map(repr, self.args))})"

    def fault(self, message: str) -> InputError:
        """Return an error that points at this node."""
        return fault(self.at, message)


def literal(value: Any, at: Position | None = None) -> Node:
    """Return the checked node of a bool, an integer or a real number."""
    if isinstance(value, bool | np.bool_):
        return Node("literal", (), bool(value), at, "bool")
    if not isinstance(value, int | np.integer):
        return Node("literal", (), float(value), at, "double")
    if abs(int(value)) > LARGEST_INTEGER:
        raise fault(at, "the integer does not fit in 64 bits; write it as a real number")
    return Node("literal", (), int(value), at, "int")


def variable(name: str, type: str, at: Position | None = None) -> Node:
    """Return the checked node of a name that has a value in each state."""
    return Node("name", (), name, at, type)


def subtrees(tree: Node, *closed: str) -> Iterator[Node]:
    """Yield each distinct node from left to right, but none below a node whose op is `closed`."""
    waiting, seen = [tree], set()
    while waiting:
        node = waiting.pop()
        if node not in seen:
            seen.add(node)
            yield node
            if node.op not in closed:
                waiting.extend(reversed(node.args))


def names_in(tree: Node) -> Iterator[Node]:
    """Yield the nodes of the names in a tree, from left to right."""
    return (node for node in subtrees(tree) if node.op == "name")


def rewrite(node: Node, replace: Callable[[Node], Node | None]) -> Node:
    """Return the tree with subtrees replaced, from the top. `replace` gives None to look deeper."""
    done: dict[int, Node] = {}

    def visit(old: Node) -> Node:
        if id(old) not in done:
            new = replace(old)
            if new is None and old.args:
                new = Node(old.op, map(visit, old.args), old.value, old.at, old.type)
            done[id(old)] = new or old
        return done[id(old)]

    return visit(node)
