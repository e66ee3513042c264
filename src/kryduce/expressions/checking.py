"""Resolving names, checking types and folding constants."""

import difflib
import graphlib
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np

from kryduce.errors import InputError
from kryduce.expressions.frame import Frame
from kryduce.expressions.operations import magnitude, operation
from kryduce.expressions.tree import Node, literal, names_in

Names = Mapping[str, Node | str]
"""What each name stands for: a checked tree, or a message that says why it cannot be used."""

_NOUNS = {"bool": "true or false", "int": "an integer", "double": "a real number"}
_LOGICAL = ("!", "&", "|", "=>", "<=>")
_ORDERING = ("<", "<=", ">", ">=")
_CLOSED = ("neg", "+", "*", "min", "max", "pow")
_RESULTS = dict.fromkeys(("/", "log", "ufunc"), "double") | dict.fromkeys(
    ("floor", "ceil", "round"), "int"
)
_MOST_LISTED = 12


def check(node: Node, names: Names, wanted: str | None = None) -> Node:
    """Return the tree with its names replaced, its types set and its constant parts computed.

    `wanted` is the type that it must have: "bool", "int", or "double", which admits integers.
    """
    done: dict[int, Node] = {}

    def visit(old: Node) -> Node:
        if id(old) not in done:
            if old.op == "name":
                done[id(old)] = _resolved(old, names)
            elif old.op == "literal":
                done[id(old)] = old
            else:
                args = list(map(visit, old.args))
                done[id(old)] = _folded(old, args, _result_type(old, args))
        return done[id(old)]

    checked = visit(node)
    if wanted is not None:
        _require(checked, wanted)
    return checked


def combine(op: str, *operands: Node | float, value: Any = None) -> Node:
    """Return the checked node of an operator, given checked trees and numbers as its operands."""
    args = [each if isinstance(each, Node) else literal(each) for each in operands]
    node = Node(op, args, value, next((arg.at for arg in args if arg.at), None))
    return _folded(node, args, _result_type(node, args))


def constant_value(node: Node, names: Names, wanted: str | None = None) -> Any:
    """Return the bool, int or float that an expression over constants stands for."""
    checked = check(node, names, wanted)
    for name in names_in(checked):
        raise name.fault(f"{name.value} depends on the state, but a constant is needed here")
    value = _computed(checked)
    return float(value) if wanted == "double" else value


def definition_order(definitions: Mapping[str, Node]) -> Iterator[str]:
    """Order names so that each comes after those that its tree uses. Refuses a circle."""
    uses = {
        name: [used.value for used in names_in(tree) if used.value in definitions]
        for name, tree in definitions.items()
    }
    try:
        return iter(list(graphlib.TopologicalSorter(uses).static_order()))
    except graphlib.CycleError as error:
        circle = error.args[1][::-1]
        shown = circle if len(circle) <= _MOST_LISTED else [*circle[:3], "...", circle[-1]]
        message = f"the definition of {circle[0]} is circular: {' -> '.join(shown)}"
        raise definitions[circle[0]].fault(message) from None


def unknown_name(name: str, known: Collection[str], noun: str = "name") -> str:
    """Say that a name is unknown, and which known ones are nearest to it."""
    spellings: dict[str, list[str]] = {}
    for other in known:
        spellings.setdefault(other.strip('"').lower(), []).append(other)
    close = difflib.get_close_matches(name.strip('"').lower()[:100], spellings, cutoff=0.5)
    message = f"unknown {noun} {_quoted(name[:100])}"
    if close:
        nearest = [_quoted(min(spellings[key], key=len)) for key in close]
        return f"{message}; did you mean {' or '.join(nearest)}?"
    listed = [_quoted(min(group, key=len)) for group in spellings.values()]
    if not listed:
        return f"{message}; none is defined"
    more = ", ..." if len(listed) > _MOST_LISTED else ""
    return f"{message}; the known ones are {', '.join(listed[:_MOST_LISTED])}{more}"


def _quoted(name: str) -> str:
    return name if name.startswith('"') else repr(name)


def _resolved(node: Node, names: Names) -> Node:
    meaning = names.get(node.value)
    if meaning is None:
        noun = "label" if node.value.startswith('"') else "name"
        raise node.fault(unknown_name(node.value, names, noun))
    if isinstance(meaning, str):
        raise node.fault(meaning)
    return Node(meaning.op, meaning.args, meaning.value, node.at or meaning.at, meaning.type)


def _require(node: Node, wanted: str) -> None:
    if node.type != wanted and (node.type, wanted) != ("int", "double"):
        noun = {"bool": "a condition", "int": "an integer", "double": "a number"}[wanted]
        raise node.fault(f"{noun} is needed here, but this is {_NOUNS[str(node.type)]}")


def _common_type(args: list[Node]) -> str:
    wanted = "bool" if args[0].type == "bool" else "double"
    for arg in args:
        _require(arg, wanted)
    return "int" if all(arg.type == "int" for arg in args) else wanted


def _result_type(node: Node, args: list[Node]) -> str:
    op = node.op
    if op == "?":
        for condition in args[:-1:2]:
            _require(condition, "bool")
        return _common_type([*args[1::2], args[-1]])
    if op in ("=", "!="):
        _common_type(args)
        return "bool"
    if op not in (*_LOGICAL, *_ORDERING, *_CLOSED, *_RESULTS, "mod"):
        raise node.fault(f"{op} cannot be used here")
    for arg in args:
        _require(arg, "bool" if op in _LOGICAL else "int" if op == "mod" else "double")
    return "bool" if op in _ORDERING else _RESULTS.get(op) or _common_type(args)


def _folded(old: Node, args: list[Node], type: str) -> Node:
    if old.op in ("+", "*", "&", "|") and (args[0].op, args[0].type) == (old.op, type):
        args = [*args[0].args, *args[1:]]
    if old.op in ("&", "|"):
        neutral = old.op == "&"
        args = [a for a in args if a.op != "literal" or a.value != neutral] or args[:1]
        if len(args) == 1 or args[0].op == "literal":
            return args[0]
    node = Node(old.op, args, old.value, old.at, type)
    if any(arg.op != "literal" for arg in args):
        return node
    try:
        return literal(_computed(node), node.at)
    except InputError:  # a fault only if some state needs the value
        return node


def _computed(node: Node) -> Any:
    """Compute a tree that has no names."""

    def runner(part: Node) -> Callable[..., Any]:
        if part.op == "literal":
            return lambda frame, path: part.value
        bound = magnitude(part, [2**63] * len(part.args)) if part.type == "int" else 0
        if part.op not in ("+", "*", "pow"):
            bound = min(bound, 2**63 - 1)
        return operation(part, list(map(runner, part.args)), bound, [part.op] * len(part.args))

    with np.errstate(all="ignore"):
        return np.asarray(runner(node)(Frame({}, 1, lambda row: ""), None)).item()
