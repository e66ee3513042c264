"""The answers to queries: remembered, computed together where they can be, and refined on demand.

One state is answered forward from it, with a relative tolerance. Many are answered by one backward
computation, first roughly; the few that then need more are answered forward.
"""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from kryduce.expressions import Node, subtrees
from kryduce.logic.enclosure import Enclosure, concatenate
from kryduce.logic.queries import is_plain

FINEST = 1e-14
"""The least relative tolerance that is ever asked of a solver."""

ROUGH = 1e-9
"""The absolute tolerance of a rough answer."""

_MARGIN = 0.9  # leaves room for rounding outward
_FEW_STATES = 4
_KEPT_BYTES = 2**29
_VALUES_AT_ONCE = 2**23


def tolerance(rtol: float | None, scale: float = 1.0) -> dict[str, Any]:
    """Return a solver's arguments for a relative tolerance, or for a rough answer of some scale."""
    return {"tol": ROUGH * scale} if rtol is None else {"rtol": _MARGIN * rtol}


@dataclass
class Evidence:
    """The work that the solvers have done, and what they said of the last computation."""

    products: int = 0
    factorizations: int = 0
    certified: bool = True
    causes: list[str] = field(default_factory=list)

    def add(self, result: Any) -> None:
        """Record a solver's `Result`."""
        self.products += result.products
        self.factorizations += result.factorizations
        self.certified &= bool(result.certified)


class Recent:
    """A store of long vectors, which forgets those that were used longest ago."""

    def __init__(self) -> None:
        self._entries: dict[Hashable, tuple[Any, int]] = {}
        self._bytes = 0

    def get(self, key: Hashable) -> Any:
        """Return an entry, or None."""
        if key not in self._entries:
            return None
        self._entries[key] = self._entries.pop(key)
        return self._entries[key][0]

    def put(self, key: Hashable, entry: Any, size: int) -> None:
        """Keep an entry of so many bytes."""
        self._bytes += size - self._entries.pop(key, (None, 0))[1]
        while self._entries and self._bytes > _KEPT_BYTES:
            self._bytes -= self._entries.pop(next(iter(self._entries)))[1]
        self._entries[key] = entry, size


class _Known(NamedTuple):
    found: Enclosure
    asked: float | None

    def can_improve(self, rows: Any, rtol: float | None) -> bool:
        """Whether to ask again. A solver that missed one tolerance will miss a tighter one."""
        if rtol is None or (self.asked is not None and self.asked <= rtol):
            return False
        found = self.found.take(rows)
        return bool(np.any(~found.meets(rtol) & found.meets(self.asked)))


class Answers:
    """The values of queries on one subject.

    Attributes
    ----------
    estimated : set
        The queries whose errors are estimates and not bounds.
    causes : dict
        For a query whose solver missed a tolerance, what the solver said.
    """

    def __init__(self, solver: Any, size: int | None) -> None:
        self.solver, self._size = solver, size or 1
        self.estimated: set[Node] = set()
        self.causes: dict[Node, str] = {}
        self._known = Recent()
        self._families: dict[Hashable, dict[Node, None]] = {}

    def expect(self, trees: Iterable[Node]) -> None:
        """Learn which properties will be asked, so that kindred queries are solved together."""
        for tree in trees:
            outermost = set(subtrees(tree, "query", "filter"))
            for node in subtrees(tree):
                if node.op == "query":
                    for family in {_family(node, False), _family(node, node in outermost)}:
                        self._families.setdefault(family, {})[node] = None

    def values(self, query: Node, states: np.ndarray, rtol: float | None) -> Enclosure:
        """Return a query's values in a list of states."""
        if states.size == 1:
            return self._from(query, int(states[0]), rtol)
        found = self._solved(query, None, states, None)
        missing = np.flatnonzero(~found.meets(rtol))
        if missing.size > _FEW_STATES:
            found = self._solved(query, None, states, rtol)
            missing = np.flatnonzero(~found.meets(rtol))
        if 0 < missing.size <= _FEW_STATES:
            singly = concatenate([self._from(query, int(each), rtol) for each in states[missing]])
            found = found.put(missing, singly)
        return found

    def grades(self, query: Node, states: np.ndarray) -> Enclosure | None:
        """Return 0 or 1 where a probability is that, and else 1/2. None if the graph can't tell."""
        return self.solver.grades(query, states)

    def _from(self, query: Node, state: int, rtol: float | None) -> Enclosure:
        whole = self._known.get((query, None)) if state >= 0 else None
        if whole is None:
            return self._solved(query, state, [0], rtol)
        found = whole.found.take([state])
        return (
            found if found.meets(rtol)[0] else found.narrowed(self._solved(query, state, [0], rtol))
        )

    def _solved(self, query: Node, state: int | None, rows: Any, rtol: float | None) -> Enclosure:
        """Return rows of the answer from a state, or from all if that is None."""
        known = self._known.get((query, state))
        if known is not None and not known.can_improve(rows, rtol):
            return known.found.take(rows)
        queries = self._batch(query, state, rtol)
        evidence = self.solver.evidence
        for each in queries:  # inner queries first, so that their evidence is kept apart
            self.solver.prepare(each)
        evidence.certified, evidence.causes = True, []
        answers = self.solver.solve(queries, state, rtol)
        for each, found in reversed(list(zip(queries, answers, strict=True))):
            if (earlier := self._known.get((each, state))) is not None:
                found = earlier.found.narrowed(found)
            self._known.put((each, state), _Known(found, rtol), 3 * found.value.nbytes)
            if not evidence.certified:
                self.estimated.add(each)
            if evidence.causes and not found.meets(rtol or 0.0).all():
                self.causes[each] = evidence.causes[-1]
        return found.take(rows)

    def _batch(self, query: Node, state: int | None, rtol: float | None) -> list[Node]:
        """Return a query, and those of its family that are in the same need and fit in memory."""
        known = self._known.get((query, state))
        batch, vectors = [query], {_long_vector(query, state)}
        for other in self._families.get(_family(query, state is not None), ()):
            its = self._known.get((other, state))
            if other is query or (its is None) != (known is None):
                continue
            if its is None or its.can_improve(slice(None), rtol):
                vector = _long_vector(other, state)
                if vector in vectors or (len(vectors) + 1) * self._size <= _VALUES_AT_ONCE:
                    batch.append(other)
                    vectors.add(vector)
        return batch


def _family(node: Node, forward: bool) -> Hashable:
    """Return what the queries have in common that one computation can answer."""
    query = node.value
    if forward and all(map(is_plain, node.args)):  # these read one distribution
        if query.kind in ("at", "instant"):
            return "instant"
        if query.kind in ("steady", "average"):
            return "average"
        if query.kind == "cumulative":
            return "cumulative"
    if query.delay is not None:
        return node.args, query._replace(time=0, delay=0)
    return node.args, query._replace(time=query.time == math.inf)


def _long_vector(node: Node, state: int | None) -> Hashable:
    """Return a key for the vector with an entry for each state that a query needs held."""
    query = node.value
    if state is None:
        return node
    return node.args, query.reward, None if query.delay is None else query.time
