"""Evaluating a checked property in a list of states, with bounds on every value."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from kryduce.expressions import Node
from kryduce.logic import filters
from kryduce.logic.answers import FINEST, Answers, Recent
from kryduce.logic.enclosure import Enclosure, apply, hull, where
from kryduce.logic.queries import PROBABILITIES, is_plain

# The tolerances that are tried on the states which a comparison has left undecided.
_TIGHTER = (1e-3, 1e-8, 1e-11, FINEST)
_COMPARISONS = ("<", "<=", ">", ">=", "=", "!=")
_LARGE_TREE = 32


class Evaluator:
    """Evaluates properties on one subject. A tolerance of None asks only for a rough answer.

    Parameters
    ----------
    subject : ChainSubject or InfiniteSubject
    solver : callable
        Makes the solver of queries, given the function that evaluates a condition in every state.
    """

    def __init__(self, subject: Any, solver: Callable[[Callable[[Node], Enclosure]], Any]) -> None:
        self.subject, self._conditions = subject, Recent()
        self.answers = Answers(solver(self.everywhere), subject.size)
        self.undecided: set[Node] = set()
        self._repeated: dict[Any, tuple[np.ndarray, Enclosure]] = {}

    def within(self, evaluate: Callable[[float], Enclosure], rtol: float) -> Enclosure:
        """Evaluate, and ask more of the parts while the whole misses a relative tolerance."""
        asked, found = rtol, evaluate(rtol)
        while found.value.dtype != bool and asked > FINEST and not found.meets(rtol).all():
            shortfall = min(float(found.relative_error.max()) / rtol, 1e4)
            asked = max(asked / max(4 * shortfall, 30), FINEST)
            found = found.narrowed(evaluate(asked))
        self._repeated.clear()
        return found

    def everywhere(self, condition: Node) -> Enclosure:
        """Return a condition in every state, decided wherever that is possible."""
        found = self._conditions.get(condition)
        if found is None:
            found = self.evaluate(condition, np.arange(self.subject.size), None)
            found = Enclosure.exact(found.value) if found.is_exact.all() else found
            self._conditions.put(condition, found, 3 * found.value.nbytes)
        return found

    def evaluate(self, tree: Node, states: np.ndarray, rtol: float | None) -> Enclosure:
        """Return a tree's values in a rising list of states, asking `rtol` of each query."""
        if not states.size:
            return Enclosure.exact(np.zeros(0, bool if tree.type == "bool" else np.float64))
        if is_plain(tree):
            return Enclosure.exact(self.subject.values(tree, states))
        if tree.size < _LARGE_TREE:
            return self._evaluate(tree, states, rtol)
        # Properties that name each other can repeat one subtree exponentially often.
        key = tree, rtol, states.size, hash(states.tobytes())
        if key not in self._repeated or not np.array_equal(self._repeated[key][0], states):
            self._repeated[key] = states, self._evaluate(tree, states, rtol)
        return self._repeated[key][1]

    def _evaluate(self, tree: Node, states: np.ndarray, rtol: float | None) -> Enclosure:
        if tree.op == "query":
            return self.answers.values(tree, states, rtol)
        if tree.op == "filter":
            return filters.evaluate(self, tree, states, rtol)
        if tree.op in ("&", "|", "=>"):
            return self._connective(tree, states)
        if tree.op == "?":
            return self._conditional(tree.args, states, rtol)
        if tree.op in _COMPARISONS and tree.args[0].type != "bool":
            return self._comparison(tree, states)
        return apply(tree.op, *(self.evaluate(arg, states, rtol) for arg in tree.args))

    def _connective(self, tree: Node, states: np.ndarray) -> Enclosure:
        """Evaluate each operand only where those before it leave the answer open."""
        op = "&" if tree.op == "&" else "|"
        found = self.evaluate(tree.args[0], states, None)
        found = apply("!", found) if tree.op == "=>" else found
        for operand in tree.args[1:]:
            rows = np.flatnonzero(found.high if op == "&" else ~found.low)
            other = self.evaluate(operand, states[rows], None)
            found = found.put(rows, apply(op, found.take(rows), other))
        return found

    def _conditional(self, args: Sequence[Node], states: np.ndarray, rtol: Any) -> Enclosure:
        cases, rows = [], np.arange(states.size)
        for condition, branch in zip(args[:-1:2], args[1::2], strict=True):
            holds = self.evaluate(condition, states[rows], None)
            cases.append((holds, self.evaluate(branch, states[rows[holds.high]], rtol)))
            rows = rows[~holds.low]
        found = self.evaluate(args[-1], states[rows], rtol)
        for holds, taken in reversed(cases):
            blank = Enclosure.exact(np.zeros(holds.value.size, found.value.dtype))
            taken, found = blank.put(holds.high, taken), blank.put(~holds.low, found)
            best = where(holds.value, taken, found)
            found = where(holds.is_exact, best, hull(best, hull(taken, found)))
        return found

    def _comparison(self, tree: Node, states: np.ndarray) -> Enclosure:
        def compared(rows: Any, rtol: float | None) -> Enclosure:
            return apply(tree.op, *(self.evaluate(arg, states[rows], rtol) for arg in tree.args))

        found = self._by_graph(tree, states)
        return self.decided(tree, compared) if found is None else found

    def decided(self, tree: Node, attempt: Callable[[Any, float | None], Enclosure]) -> Enclosure:
        """Try a condition roughly, and then ever more tightly in the rows that are undecided."""
        found = attempt(slice(None), None)
        for rtol in _TIGHTER:
            rows = np.flatnonzero(~found.is_exact)
            if not rows.size:
                break
            found = found.put(rows, attempt(rows, rtol))
        if not found.is_exact.all():
            self.undecided.add(tree)
        return found

    def _by_graph(self, tree: Node, states: np.ndarray) -> Enclosure | None:
        """Compare a probability with 0 or 1, or return None if this is no such comparison."""
        queries = [a for a in tree.args if a.op == "query" and a.value.kind in PROBABILITIES]
        bounds = [a for a in tree.args if a.op == "literal" and a.value in (0, 1)]
        if not (queries and bounds) or (grades := self.answers.grades(queries[0], states)) is None:
            return None
        sides = (grades if a.op == "query" else Enclosure.exact(a.value) for a in tree.args)
        return apply(tree.op, *sides)
