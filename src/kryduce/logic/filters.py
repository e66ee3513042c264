"""Filters, which make one value of a property's values in a set of states.

The set may itself be undecided in some states. The bounds then hold for every choice of them.
"""

import math
from typing import Any

import numpy as np

from kryduce.expressions import Node
from kryduce.logic.enclosure import Enclosure, apply, concatenate, where


def evaluate(evaluator: Any, tree: Node, states: np.ndarray, rtol: float | None) -> Enclosure:
    """Return a filter's value in a list of states. Only argmin and argmax differ between them."""
    if tree.value.startswith("arg"):
        return _attains(evaluator, tree, states)
    return whole(evaluator, tree, rtol).take(np.zeros(states.size, np.intp))


def whole(evaluator: Any, tree: Node, rtol: float | None) -> Enclosure:
    """Return a filter's one value, or the two of a range, or all that are to be printed."""
    chosen = evaluator.everywhere(tree.args[1])
    states = np.flatnonzero(chosen.high)
    if not states.size and tree.value not in ("count", "forall", "exists", "sum"):
        raise tree.fault(f"no state satisfies the condition of this filter({tree.value}, ...)")
    return Selection(evaluator, tree.args[0], states, chosen.take(states)).reduce(tree, rtol)


class Selection:
    """A property in the states that may belong to a set. `members` says which surely do."""

    def __init__(self, evaluator: Any, tree: Node, states: np.ndarray, members: Enclosure) -> None:
        self._evaluator, self._tree, self._states, self._members = evaluator, tree, states, members

    def reduce(self, filter: Node, rtol: float | None) -> Enclosure:
        """Apply a filter."""
        name, members = filter.value, self._members
        if name in ("min", "max"):
            return self.extreme(name, rtol)
        if name == "range":
            return self.range(rtol)
        if name in ("forall", "exists"):
            return self.quantified(name)
        if name == "count":
            return _total(apply("&", members, self._values(None)))
        if name in ("sum", "avg"):
            found = self._sum(None)
            found = found if found.meets(rtol).all() else self._sum(rtol)
            if name == "sum":
                return found
            values = self._values(None)
            return apply("/", found, _total(members)).clipped(values.low.min(), values.high.max())
        if name == "state" and (count := np.count_nonzero(members.low)) > 1:
            raise filter.fault(f"filter(state, ...) needs one state, but {count:,} satisfy it")
        if name in ("first", "state"):
            return self._first(rtol)
        found = self._values(rtol)
        bounds = np.array([False, True] if found.value.dtype == bool else [-np.inf, np.inf])
        return where(members.low, found, Enclosure(found.value, *bounds))

    def quantified(self, name: str) -> Enclosure:
        """Return whether a condition holds in all of the states, or in some."""
        holds = self._values(None)
        holds = holds if name == "exists" else apply("!", holds)
        found = Enclosure(*(np.array([part.any()]) for part in apply("&", self._members, holds)))
        return found if name == "exists" else apply("!", found)

    def range(self, rtol: float | None) -> Enclosure:
        """Return the least value and the greatest."""
        return concatenate([self.extreme(name, rtol) for name in ("min", "max")])

    def extreme(self, name: str, rtol: float | None) -> Enclosure:
        """Return the least or the greatest value. Only the states that may have it are refined."""
        signed = self._signed(name, slice(None), None)
        found = _least(signed, self._members)
        if not found.meets(rtol).all():
            rows = np.flatnonzero(~(signed.low > found.high))
            found = _least(self._signed(name, rows, rtol), self._members.take(rows))
        return found if name == "min" else apply("neg", found)

    def attains(self, name: str, rtol: float | None) -> Enclosure:
        """Return, for each state, whether it is a member with the least or the greatest value."""
        signed = self._signed(name, slice(None), None)
        rows = np.flatnonzero(~(signed.low > _least(signed, self._members).high))
        if rows.size > 1:
            signed = signed.put(rows, self._signed(name, rows, rtol))
        found = apply("<=", signed, _least(signed, self._members))
        if np.count_nonzero(found.high) == 1:
            found = Enclosure.exact(found.high)
        return apply("&", found, self._members)

    def _values(self, rtol: float | None, rows: Any = slice(None)) -> Enclosure:
        return self._evaluator.evaluate(self._tree, self._states[rows], rtol)

    def _signed(self, name: str, rows: Any, rtol: float | None) -> Enclosure:
        found = self._values(rtol, rows)
        return found if name == "min" else apply("neg", found)

    def _sum(self, rtol: float | None) -> Enclosure:
        found, members = self._values(rtol), self._members
        low = np.where(members.low, found.low, np.minimum(found.low, 0))
        high = np.where(members.low, found.high, np.maximum(found.high, 0))
        return _total(Enclosure(np.where(members.value, found.value, 0), low, high))

    def _first(self, rtol: float | None) -> Enclosure:
        order = self._evaluator.subject.in_order(self._states)
        sure = np.flatnonzero(self._members.low[order])
        candidates = order[: sure[0] + 1] if sure.size else order
        best = candidates[np.argmax(self._members.value[candidates])]
        found = self._values(rtol, rows := np.sort(candidates))
        bounds = found.low.min(keepdims=True), found.high.max(keepdims=True)
        return Enclosure(found.value[rows == best], *bounds)


def _least(values: Enclosure, members: Enclosure) -> Enclosure:
    ceiling = values.high.max()  # what is left to say if no state surely belongs
    best = values.value.min(where=members.value, initial=values.value.max())
    high = values.high.min(where=members.low, initial=ceiling)
    return Enclosure(*np.atleast_1d(best, values.low.min(), high))


def _total(terms: Enclosure) -> Enclosure:
    if terms.value.dtype == bool:
        return Enclosure(*(part.sum(keepdims=True, dtype=np.float64) for part in terms))
    value, low, high = map(_sum, terms)
    is_infinite = np.isinf(terms.value[terms.is_exact]).any() and low == high
    if is_infinite or (terms.is_exact.all() and _sum(np.append(terms.value, -value)) == 0):
        return Enclosure.exact(value)
    return Enclosure(*np.atleast_1d(value, low, high)).widened(math.ulp(0))


def _sum(terms: np.ndarray) -> float:
    """Return the correctly rounded sum."""
    try:
        return math.fsum(terms[terms != 0].tolist())
    except (OverflowError, ValueError):
        with np.errstate(all="ignore"):
            return float(terms.sum())


def _attains(evaluator: Any, tree: Node, states: np.ndarray) -> Enclosure:
    chosen = evaluator.everywhere(tree.args[1])
    listed = np.flatnonzero(chosen.high)
    if listed.size:
        selection = Selection(evaluator, tree.args[0], listed, chosen.take(listed))
        name = tree.value.removeprefix("arg")
        found = evaluator.decided(tree, lambda rows, rtol: selection.attains(name, rtol).take(rows))
        chosen = chosen.put(listed, found)
    if states[0] < 0:
        raise tree.fault(f"filter({tree.value}, ...) tells of a state, not of a distribution")
    return chosen.take(states)
