"""Interval arithmetic on expressions, which tells whether a reward is bounded."""

import functools
import math
from collections.abc import Iterable

import numpy as np

from kryduce.expressions import Node
from kryduce.markov.exploration import Definition, RewardStructure

Range = tuple[float, float]

_EVERYTHING = (-math.inf, math.inf)


def expression_range(node: Node, definition: Definition) -> Range:
    """Enclose a checked tree's values in all states. An end is infinite where none is known."""
    variables = {each.name: each for each in definition.variables}

    @functools.cache
    def visit(part: Node) -> Range:
        if part.op == "literal":
            return float(part.value), float(part.value)
        if part.type == "bool":
            return 0.0, 1.0
        if part.op == "name":
            _, least, most, _ = variables[part.value]
            return -math.inf if least is None else least, math.inf if most is None else most
        with np.errstate(all="ignore"):
            low, high = _apply(part, list(map(visit, part.args)))
        return (float(low), float(high)) if low <= high else _EVERYTHING

    return visit(node)


def structure_range(structure: RewardStructure, definition: Definition, moves: bool) -> Range:
    """Enclose what a reward structure earns in states and, if asked, by their `moves`."""
    parts = [(0.0, 0.0)]
    for item in structure.items:
        if item.action is None or moves:
            often = 1.0 if item.action is None else _largest_rate(item.action, definition)
            parts.append(_product((0.0, often), expression_range(item.value, definition)))
    return _sum(parts)


def _largest_rate(name: str, definition: Definition) -> float:
    if definition.kind == "dtmc":
        return 1.0
    total = 0.0
    for action in definition.actions:
        if action.name == name:
            rates = (
                [b.rate for command in part for b in command.branches] for part in action.parts
            )
            sums = (sum(max(expression_range(r, definition)[1], 0) for r in part) for part in rates)
            total += functools.reduce(_product, ((0.0, most) for most in sums), (1.0, 1.0))[1]
    return total


def _apply(node: Node, args: list[Range]) -> Range:
    op, (low, high) = node.op, args[0]
    if op == "+":
        return _sum(args)
    if op == "neg":
        return -high, -low
    if op == "*":
        return functools.reduce(_product, args)
    if op == "/" and (args[1][0] > 0 or args[1][1] < 0):
        return _product(args[0], (1 / args[1][1], 1 / args[1][0]))
    if op in ("min", "max"):
        lows, highs = zip(*args, strict=True)
        return (min(lows), min(highs)) if op == "min" else (max(lows), max(highs))
    if op == "?":
        return _hull(end for value in (*args[1::2], args[-1]) for end in value)
    if op in ("floor", "ceil", "round"):
        return np.floor(low), np.ceil(high)
    if op == "mod":
        return 0.0, args[1][1] - 1
    if op == "pow" and low >= 0:
        return _hull(np.power(float(x), float(y)) for x in args[0] for y in args[1])
    if op == "ufunc" and node.value in (np.exp, np.sqrt, np.log, np.tanh):  # these rise
        return node.value(low), node.value(high)
    return _EVERYTHING


def _sum(parts: list[Range]) -> Range:
    return sum(low for low, _ in parts), sum(high for _, high in parts)


def _product(one: Range, other: Range) -> Range:
    return _hull(x * y if x and y else 0.0 for x in one for y in other)


def _hull(values: Iterable[float]) -> Range:
    listed = list(values)
    return min(listed), max(listed)
