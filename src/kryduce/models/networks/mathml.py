"""Turning the MathML that libsbml has parsed into expression trees."""

import functools
import math
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from kryduce.errors import InputError
from kryduce.expressions import Node, literal, rewrite

_CONSTANTS = {
    "CONSTANT_E": math.e,
    "CONSTANT_PI": math.pi,
    "CONSTANT_TRUE": True,
    "CONSTANT_FALSE": False,
    "NAME_AVOGADRO": 6.02214179e23,  # as SBML defines it
}
# Operators of any number of operands, each with its value for none.
_RUNS = {
    "PLUS": ("+", 0.0),
    "TIMES": ("*", 1.0),
    "LOGICAL_AND": ("&", True),
    "LOGICAL_OR": ("|", False),
    "FUNCTION_MIN": ("min", math.inf),
    "FUNCTION_MAX": ("max", -math.inf),
}
_RELATIONS = {
    f"RELATIONAL_{name}": op
    for name, op in {"EQ": "=", "NEQ": "!=", "LT": "<", "LEQ": "<=", "GT": ">", "GEQ": ">="}.items()
}
_SAME_IN_NUMPY = "abs exp floor sin cos tan sinh cosh tanh arcsin arccos arctan"
_UFUNCS = {f"FUNCTION_{name.upper()}": getattr(np, name) for name in _SAME_IN_NUMPY.split()}
_UFUNCS |= {"FUNCTION_LN": np.log, "FUNCTION_CEILING": np.ceil}
_REFUSED = {
    "FUNCTION_DELAY": "delays are",
    "NAME_TIME": "rates that depend on time (the csymbol time) are",
    "FUNCTION_RATE_OF": "rateOf is",
}


def _factorial(x: Node) -> Node:
    from scipy.special import gamma

    return Node("ufunc", [Node("+", [x, literal(1.0)])], gamma)


def _power(base: Node, exponent: Node) -> Node:
    return Node("pow", [Node("*", [literal(1.0), base]), exponent])


_BY_ARITY: dict[tuple[str, int], Callable[..., Node]] = {
    ("MINUS", 1): lambda x: Node("neg", [x]),
    ("MINUS", 2): lambda x, y: Node("+", [x, Node("neg", [y])]),
    ("DIVIDE", 2): lambda x, y: Node("/", [x, y]),
    ("POWER", 2): _power,
    ("FUNCTION_POWER", 2): _power,
    ("FUNCTION_ROOT", 2): lambda degree, x: _power(x, Node("/", [literal(1.0), degree])),
    ("FUNCTION_LOG", 2): lambda base, x: Node("log", [x, base]),
    ("FUNCTION_FACTORIAL", 1): _factorial,
    ("FUNCTION_REM", 2): lambda x, y: Node("ufunc", [x, y], np.fmod),
    ("FUNCTION_QUOTIENT", 2): lambda x, y: Node("ufunc", [Node("/", [x, y])], np.trunc),
    ("LOGICAL_NOT", 1): lambda x: Node("!", [x]),
    ("LOGICAL_IMPLIES", 2): lambda x, y: Node("=>", [x, y]),
    ("LOGICAL_XOR", 2): lambda x, y: Node("!=", [x, y]),
}


@functools.cache
def _kinds() -> dict[int, str]:
    import libsbml

    return {code: name[4:] for name, code in vars(libsbml).items() if name.startswith("AST_")}


class MathReader:
    """Translates formulas, and writes out the calls of a model's function definitions."""

    def __init__(self, model: Any) -> None:
        self._definitions = {each.getId(): each for each in model.getListOfFunctionDefinitions()}
        self._bodies: dict[str, Node | None] = {}

    def tree(self, ast: Any, meanings: Mapping[str, Node]) -> Node:
        """Return a formula's unchecked tree, with some names replaced by their `meanings`."""
        if ast is None:
            raise InputError("it has no formula")
        kind = _kinds().get(ast.getType(), "")
        if kind in _REFUSED:
            raise InputError(f"{_REFUSED[kind]} not supported")
        if kind in _CONSTANTS:
            return literal(_CONSTANTS[kind])
        if ast.isNumber():
            return literal(float(ast.getValue()))
        if kind == "NAME":
            return meanings.get(ast.getName()) or Node("name", (), ast.getName())
        args = [self.tree(child, meanings) for child in _operands(ast, kind)]
        if kind == "FUNCTION":
            return self._call(ast.getName(), args)
        if node := _applied(kind, args):
            return node
        name = ast.getName() or ast.getOperatorName() or kind.lower()
        raise InputError(f"the function {name} with {len(args)} argument(s) is not supported")

    def _call(self, name: str, args: list[Node]) -> Node:
        if name not in self._definitions:
            raise InputError(f"there is no function definition named {name!r}")
        definition = self._definitions[name]
        if len(args) != (count := definition.getNumArguments()):
            raise InputError(f"the function {name} takes {count} argument(s), not {len(args)}")
        if name not in self._bodies:
            self._bodies[name] = None
            places = {
                definition.getArgument(i).getName(): Node("argument", (), i) for i in range(count)
            }
            self._bodies[name] = self.tree(definition.getBody(), places)
        if (body := self._bodies[name]) is None:
            raise InputError(f"the function {name} calls itself")
        return rewrite(body, lambda node: args[node.value] if node.op == "argument" else None)


def _operands(ast: Any, kind: str) -> list[Any]:
    """Return the children. libsbml nests a long sum or product to the left, which is undone."""
    later: list[Any] = []
    while True:
        children = [ast.getChild(i) for i in range(ast.getNumChildren())]
        if kind not in _RUNS or not children or children[0].getType() != ast.getType():
            return children + later[::-1]
        ast = children[0]
        later += children[:0:-1]


def _applied(kind: str, args: list[Node]) -> Node | None:
    if kind in _RUNS:
        op, neutral = _RUNS[kind]
        return Node(op, args) if len(args) > 1 else args[0] if args else literal(neutral)
    if kind in _RELATIONS and len(args) > 1:
        return _applied("LOGICAL_AND", [Node(_RELATIONS[kind], pair) for pair in pairwise(args)])
    if kind in _UFUNCS and len(args) == 1:
        return Node("ufunc", args, _UFUNCS[kind])
    if kind == "FUNCTION_PIECEWISE":
        otherwise = args[-1] if len(args) % 2 else literal(math.nan)
        cases = [part for pair in zip(args[1::2], args[::2], strict=False) for part in pair]
        return Node("?", [*cases, otherwise]) if cases else otherwise
    make = _BY_ARITY.get((kind, len(args)))
    return make(*args) if make else None
