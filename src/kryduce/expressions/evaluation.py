"""Evaluating checked trees on arrays of states."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from kryduce.errors import InputError
from kryduce.expressions.checking import check
from kryduce.expressions.frame import Frame, Path
from kryduce.expressions.operations import Run, magnitude, operation, signed_type
from kryduce.expressions.parsing import parse
from kryduce.expressions.tree import LARGEST_INTEGER, Node, literal, names_in, variable

_TYPES = {"b": "bool", "i": "int", "u": "int", "f": "double"}
_MAY_FAULT = ("floor", "ceil", "round", "mod", "pow")


class _Term:
    """A subexpression, which is computed once in a frame however often it is written."""

    def __init__(self, compute: Run, bound: Callable[[], int], leaf: bool) -> None:
        self.compute, self.bound, self.uses = compute, bound, 0
        self.run: Run = compute if leaf else self._remembered

    def _remembered(self, frame: Frame, path: Path) -> Any:
        if self.uses < 2:
            return self.compute(frame, path)
        value = frame.known.get(self)
        if value is None:
            excused = frame.excused
            value = self.compute(frame, path)
            if frame.excused == excused:  # a fault that is harmless here may matter elsewhere
                frame.known[self] = value
        return value


class Compiler:
    """Turns checked trees into functions of a `Frame`, which share their common parts.

    Parameters
    ----------
    largest : callable
        Given the name of an integer variable, bounds its magnitude.
    """

    def __init__(self, largest: Callable[[str], int]) -> None:
        self._largest = largest
        self._by_structure: dict[Any, _Term] = {}
        self._by_identity: dict[int, tuple[Node, _Term]] = {}

    def compile(self, node: Node) -> Callable[[Frame], Any]:
        """Return a function that gives a vector, not to be changed, or a scalar for a constant.

        Call it under ``np.errstate(all="ignore")``: real arithmetic may give infinities and NaN.
        """
        run = self._term(node).run
        return lambda frame: run(frame, None)

    def _term(self, node: Node) -> _Term:
        if id(node) not in self._by_identity:
            self._by_identity[id(node)] = node, self._new_term(node)
        term = self._by_identity[id(node)][1]
        term.uses += 1
        return term

    def _new_term(self, node: Node) -> _Term:
        value = node.value
        if not node.args:
            if node.op == "literal":
                term = _Term(lambda frame, path: value, lambda: abs(value), True)
            else:
                term = _Term(lambda frame, _: frame.load(value), lambda: self._largest(value), True)
            return self._by_structure.setdefault((node.op, node.type, repr(value)), term)
        args, signs = list(node.args), [node.op] * len(node.args)
        for i, arg in enumerate(args):
            if i and node.op == "+" and arg.op == "neg":
                args[i], signs[i] = arg.args[0], "-"
        terms = list(map(self._term, args))
        bound = 0
        if node.type == "int":
            pairs = zip(args, terms, strict=True)
            bound = magnitude(node, [t.bound() if a.type == "int" else 0 for a, t in pairs])
        # A fault is reported where it is written, so such nodes are not merged with their like.
        may_fault = node.op in _MAY_FAULT or bound > LARGEST_INTEGER
        key = (node.type, value, *signs, *terms, id(node) if may_fault else None)
        if key not in self._by_structure:
            compute = operation(node, [term.run for term in terms], bound, signs)
            self._by_structure[key] = _Term(compute, lambda: min(bound, LARGEST_INTEGER), False)
        return self._by_structure[key]


def evaluate(
    expression: str | Node,
    values: Mapping[str, Any],
    size: int,
    wanted: str | None = None,
    describe: Callable[[int], str] = "state {}".format,
) -> np.ndarray:
    """Return an expression's value in each of `size` states.

    Parameters
    ----------
    expression : str or Node
    values : mapping
        For each name a NumPy vector, a Python scalar, a checked tree, or a message that says why
        it cannot be used. A label that is to be written in quotes has them in its key.
    size : int
    wanted : {"bool", "int", "double"}, optional
        The type that the expression must have. An integer counts as a double.
    describe : callable
        Given the index of a state, says which it is, for messages.

    Returns
    -------
    ndarray
        A new vector: of bool, of float64, or of a signed integer type that holds the values.
    """
    tree = parse(expression) if isinstance(expression, str) else expression
    tree = check(tree, {name: _meaning(name, value) for name, value in values.items()}, wanted)
    columns = {node.value: _column(node, values[node.value]) for node in names_in(tree)}
    run = Compiler(functools.cache(lambda name: _largest(name, columns[name]))).compile(tree)
    with np.errstate(all="ignore"):
        value = run(Frame(columns, size, describe))
    dtype = np.float64 if wanted == "double" else None
    if np.ndim(value) == 0:
        return np.full(size, value, dtype)
    borrowed = any(value is column for column in columns.values())
    return np.array(value, dtype, copy=borrowed or None)


def _meaning(name: str, value: Any) -> Node | str:
    if isinstance(value, Node | str):
        return value
    if not isinstance(value, np.ndarray):
        return literal(value)
    if value.dtype.kind not in _TYPES:
        return f"{name} holds neither real numbers nor truth values"
    return variable(name, _TYPES[value.dtype.kind])


def _largest(name: str, column: np.ndarray) -> int:
    largest = max(-int(column.min(initial=0)), int(column.max(initial=0)))
    if largest > LARGEST_INTEGER:
        raise InputError(f"{name} has values whose magnitude does not fit in 63 bits")
    return largest


def _column(node: Node, column: np.ndarray) -> np.ndarray:
    if column.dtype.kind == "f":
        return column.astype(np.float64, copy=False)
    if column.dtype.kind != "u":
        return column
    return column.astype(signed_type(_largest(node.value, column)))
