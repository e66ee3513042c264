"""The initial states of a model."""

import math
from collections.abc import Collection

import numpy as np

from kryduce.errors import InputError
from kryduce.expressions import Node, combine, literal, names_in
from kryduce.markov.exploration.definition import UNBOUNDED, Definition
from kryduce.markov.exploration.limits import Limits
from kryduce.markov.exploration.packing import Packing

_ENTRIES_AT_ONCE = 2**21
_MOST_CANDIDATES = 2**30
_MIRRORED = {"=": "=", "<": ">", "<=": ">=", ">": "<", ">=": "<="}


def initial_states(definition: Definition, packing: Packing, limits: Limits) -> np.ndarray:
    """Return the initial states, sorted. All of them must lie within the packing's bounds."""
    if isinstance(definition.start, Node):
        states = _satisfying(definition.start, Packing(definition.variables), limits)
    else:
        states = np.array(definition.start, np.int64).reshape(-1, 1)
    inside = packing.holds(states)
    if not inside.all():
        state = packing.describe(states[:, np.argmin(inside)])
        raise InputError(f"the initial {state} lies outside the bounds; widen them")
    return states


def _satisfying(condition: Node, packing: Packing, limits: Limits) -> np.ndarray:
    """Choose values for one variable after another, and drop what cannot be completed."""
    states = np.empty((0, 1), np.int64)
    for i, each in enumerate(packing.variables):
        low, high = _interval(condition, each.name, *each.limits)
        size = max(high - low + 1, 0)
        candidates = states.shape[1] * size
        if candidates > _MOST_CANDIDATES or (size and each.high is None and high == UNBOUNDED):
            raise condition.fault(
                f"too many states may be initial; compare {each.name} with constants here"
            )
        last = i + 1 == len(packing.variables)
        relaxed = _relaxed(condition, set(list(packing.index)[: i + 1]), True)
        holds = packing.compiler().compile(relaxed)
        kept, count, step = [np.empty((i + 1, 0), np.int64)], 0, _ENTRIES_AT_ONCE // (i + 1)
        for first in range(0, candidates, step):
            old, value = np.divmod(np.arange(first, min(first + step, candidates)), size)
            block = np.vstack([states[:, old], value + low])
            with np.errstate(all="ignore"):
                mask = np.broadcast_to(holds(packing.frame(block, strict=last)), old.shape)
            kept.append(block[:, mask])
            count += kept[-1].shape[1]
            if not limits.fits(count, 0):
                raise limits.out_of_memory(count)
            if last:
                limits.check(count, 0)
        states = np.hstack(kept)
    if not states.shape[1] or (condition.op == "literal" and not condition.value):
        raise condition.fault("no state satisfies the condition on initial states")
    return states


def _relaxed(node: Node, known: Collection[str], otherwise: bool) -> Node:
    """Replace the parts that need other variables than the `known`, in favour of `otherwise`."""
    if all(name.value in known for name in names_in(node)):
        return node
    if node.op in ("&", "|"):
        return combine(node.op, *(_relaxed(arg, known, otherwise) for arg in node.args))
    if node.op == "!":
        return combine("!", _relaxed(node.args[0], known, not otherwise))
    return literal(otherwise)


def _interval(node: Node, name: str, low: int, high: int) -> tuple[int, int]:
    """Narrow a variable's range to where a condition's comparisons with constants allow it."""
    if node.op in ("&", "|"):
        lows, highs = zip(*(_interval(arg, name, low, high) for arg in node.args), strict=True)
        return (max(lows), min(highs)) if node.op == "&" else (min(lows), max(highs))
    if node.op in _MIRRORED:
        for op, (one, other) in ((node.op, node.args), (_MIRRORED[node.op], node.args[::-1])):
            compared = (one.op, one.value, other.op) == ("name", name, "literal")
            if compared and math.isfinite(other.value):
                if op in ("=", ">", ">="):
                    low = max(low, math.floor(other.value))
                if op in ("=", "<", "<="):
                    high = min(high, math.ceil(other.value))
    return low, high
