"""What each operator computes on arrays.

Integers are exact. Each result has a bound on its magnitude, from those of its operands, and is
computed in a type that holds it. Only a result that might pass 64 bits is checked as it is made.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from kryduce.expressions.frame import Frame, Path
from kryduce.expressions.tree import LARGEST_INTEGER, Node

Run = Callable[[Frame, Path], Any]

_OVERFLOW = "the integer result does not fit in 64 bits"
# Slightly less than 2**63, to allow for the rounding of the estimate that is compared with it.
_NEAR_OVERFLOW = 2.0**63 * (1 - 2.0**-40)
_PLAIN: dict[str, Any] = {
    "!": np.logical_not,
    "/": np.true_divide,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "=": np.equal,
    "!=": np.not_equal,
    "<=>": np.equal,
    "log": lambda x, base: np.log(x, dtype=np.float64) / np.log(base, dtype=np.float64),
}
_ARITHMETIC: dict[str, Any] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "min": np.minimum,
    "max": np.maximum,
    "pow": np.power,
    "mod": np.mod,
}


def magnitude(node: Node, operands: Sequence[int]) -> int:
    """Bound an integer node and its partial results, given bounds on its operands."""
    if node.op == "+":
        return sum(operands)
    if node.op == "*":
        bound = 1
        for operand in operands:
            bound = min(bound * max(operand, 1), 2**64)
        return bound
    if node.op == "pow":
        return max(max(operands[0], 1) ** min(operands[1], 64), *operands)
    return LARGEST_INTEGER if node.op in ("floor", "ceil", "round") else max(operands)


def operation(node: Node, operands: Sequence[Run], bound: int, signs: Sequence[str]) -> Run:
    """Return the function that computes a node. `signs` has the operator before each operand."""
    op, first = node.op, operands[0]
    if op in _PLAIN:
        apply, last = _PLAIN[op], operands[-1]
        if op == "!":
            return lambda frame, path: apply(first(frame, path))
        return lambda frame, path: apply(first(frame, path), last(frame, path))
    if op == "ufunc":
        return lambda frame, path: node.value(
            *(operand(frame, path) for operand in operands), dtype=np.float64
        )
    if op in ("&", "|", "=>"):
        return _connective(op, operands)
    if op in ("floor", "ceil", "round"):
        return _rounding(node, first)
    dtype = _dtype(node, bound)
    if op == "?":
        return _conditional(operands, dtype)
    if op == "neg":
        return lambda frame, path: np.negative(_widened(first(frame, path), dtype))
    return _arithmetic(node, operands, signs, dtype, bound > LARGEST_INTEGER)


def signed_type(bound: int) -> np.dtype:
    """Return the narrowest type that holds the integers from -bound to bound."""
    return np.min_scalar_type(-min(bound, LARGEST_INTEGER) - 1)


def _dtype(node: Node, bound: int) -> np.dtype:
    if node.type == "int":
        return signed_type(bound)
    return np.dtype(np.float64 if node.type == "double" else np.bool_)


def _widened(value: Any, dtype: np.dtype) -> Any:
    if not isinstance(value, np.ndarray):
        return dtype.type(value)
    if value.dtype.kind == dtype.kind and value.itemsize >= dtype.itemsize:
        return value
    return value.astype(dtype)


def _connective(op: str, operands: Sequence[Run]) -> Run:
    first, *others = operands
    join = np.logical_and if op == "&" else np.logical_or
    undecided, negate = op == "&", op == "=>"

    def run(frame: Frame, path: Path) -> Any:
        value = np.logical_not(first(frame, path)) if negate else first(frame, path)
        for operand in others:
            value = join(value, operand(frame, (path, value, undecided)))
        return value

    return run


def _conditional(operands: Sequence[Run], dtype: np.dtype) -> Run:
    cases = list(zip(operands[:-1:2], operands[1::2], strict=True))

    def run(frame: Frame, path: Path) -> Any:
        chosen = []
        for condition, branch in cases:
            holds = condition(frame, path)
            chosen.append((holds, _widened(branch(frame, (path, holds, True)), dtype)))
            path = (path, holds, False)
        value = _widened(operands[-1](frame, path), dtype)
        for holds, taken in reversed(chosen):
            value = np.where(holds, taken, value)
        return value

    return run


def _rounding(node: Node, operand: Run) -> Run:
    if node.args[0].type == "int":
        return operand

    def run(frame: Frame, path: Path) -> Any:
        real = operand(frame, path)
        whole = np.ceil(real) if node.op == "ceil" else np.floor(real)
        if node.op == "round":  # halves go up; floor(real + 0.5) would round twice
            whole = whole + (real - whole >= 0.5)
        fits = np.abs(whole) < 2.0**63
        if not fits.all():
            message = f"the argument of {node.op} is too large or not a number"
            frame.refuse(node, ~fits, path, message)
            whole = np.where(fits, whole, 0)
        return whole.astype(np.int64)

    return run


def _arithmetic(
    node: Node, operands: Sequence[Run], signs: Sequence[str], dtype: np.dtype, may_overflow: bool
) -> Run:
    first = operands[0]
    steps = list(zip(map(_ARITHMETIC.__getitem__, signs[1:]), operands[1:], strict=True))
    partial = node.type == "int" and node.op in ("mod", "pow")

    def run(frame: Frame, path: Path) -> Any:
        value = _widened(first(frame, path), dtype)
        for apply, operand in steps:
            other = operand(frame, path)
            if partial:
                other = _within_domain(node, other, frame, path)
            if may_overflow:
                estimate = apply(value, other, dtype=np.float64)
                frame.refuse(node, np.abs(estimate) >= _NEAR_OVERFLOW, path, _OVERFLOW)
            value = apply(value, other)
        return value

    return run


def _within_domain(node: Node, second: Any, frame: Frame, path: Path) -> Any:
    if node.op == "mod":
        least, message = 1, "the second argument of mod is not positive"
    else:
        least, message = 0, "an integer is raised to a negative power; make the base real"
    outside = np.less(second, least)
    if not outside.any():
        return second
    frame.refuse(node, outside, path, message)
    return np.maximum(second, least)
