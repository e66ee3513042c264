"""From a property as it is written to its checked form, given a model's names and constants."""

import math
from collections import ChainMap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from kryduce.expressions import (
    Names,
    Node,
    check,
    combine,
    constant_value,
    definition_order,
    literal,
    names_in,
    rewrite,
    unknown_name,
)
from kryduce.logic.properties import Property
from kryduce.logic.queries import VECTOR_FILTERS, Query, is_plain

MAX_NESTING = 20
"""How deep operators and filters may nest."""

_TRUE = literal(True)
_ON_CONDITIONS = {"count": "int", "forall": "bool", "exists": "bool"}
_ON_NUMBERS = {"avg": "double", "argmin": "bool", "argmax": "bool"} | dict.fromkeys(
    ("min", "max", "sum", "range"), ""
)
_REWARD_KINDS = {
    ("F", ""): "reach",
    ("C", ""): "total",
    ("C", "<="): "cumulative",
    ("I", "="): "instant",
    ("S", ""): "average",
}


class Vocabulary(NamedTuple):
    """What a model offers to properties: its kind of time, its names, and its rewards in order."""

    kind: str
    names: Names
    rewards: Sequence[str]


class Subtrees:
    """Keeps one object for all trees that are equal, so that their answers are shared."""

    def __init__(self) -> None:
        self._known: dict[Any, Node] = {}
        self._nesting: dict[Node, int] = {}

    def shared(self, tree: Node) -> Node:
        """Return the object that stands for a checked tree."""
        done: dict[Node, Node] = {}

        def visit(node: Node) -> Node:
            if node in self._nesting:
                return node
            if node not in done:
                done[node] = self._one(node, tuple(map(visit, node.args)))
            return done[node]

        return visit(tree)

    def _one(self, node: Node, args: tuple[Node, ...]) -> Node:
        key = node.op, node.value, node.type, args
        if key not in self._known:
            nesting = max((self._nesting[arg] for arg in args), default=0)
            nesting += node.op in ("query", "filter")
            if nesting > MAX_NESTING:
                raise node.fault(f"operators are nested more than {MAX_NESTING} deep")
            for arg in args:
                if arg.op == "filter" and arg.value in VECTOR_FILTERS:
                    raise arg.fault(f"filter({arg.value}, ...) must be the whole property")
            self._known[key] = Node(node.op, args, node.value, node.at, node.type)
            self._nesting[self._known[key]] = nesting
        return self._known[key]


def bind(
    written: Property, model: Vocabulary, constants: Mapping[str, Any], subtrees: Subtrees
) -> Node:
    """Return the checked tree of a property. `constants` has the values that the model lacks."""
    own: dict[str, Node | str] = {name: literal(value) for name, value in constants.items()}
    # Names that the property does not use are there to be offered for one that is mistyped.
    declared = [*written.declarations.definitions, *written.declarations.properties]
    names = ChainMap[str, Any](own, dict(model.names), dict.fromkeys(declared, ""))
    binder = _Binder(model, names, subtrees)
    used, _ = written.declarations.behind(written.tree, model.names)
    trees = {name: each.tree for name, each in used.items() if each.tree is not None}
    for name in definition_order(trees):
        if used[name].kind == "constant":
            own[name] = literal(binder.constant(trees[name], used[name].type))
        else:
            is_label = used[name].kind == "formula" and name.startswith('"')
            own[name] = binder.checked(trees[name], "bool" if is_label else None)
    return binder.checked(written.tree)


class _Binder:
    def __init__(self, model: Vocabulary, names: ChainMap[str, Any], subtrees: Subtrees) -> None:
        self._model, self._names, self._subtrees = model, names, subtrees
        self._depth = 0

    def checked(self, tree: Node, wanted: str | None = None) -> Node:
        """Return the checked tree. Operators pass through `check` as names for their own trees."""
        bound: dict[str, Any] = {}

        def named(node: Node) -> Node | None:
            if node.op == "path":
                raise node.fault(f"{node.value} must stand directly inside P [ ] or R [ ]")
            if node.op not in ("operator", "filter", "threshold"):
                return None
            self._depth += 1
            if self._depth > MAX_NESTING:
                raise node.fault(f"operators are nested more than {MAX_NESTING} deep")
            bound[key := f"#{len(bound)}"] = getattr(self, f"_{node.op}")(node)
            self._depth -= 1
            return Node("name", (), key, node.at)

        return self._subtrees.shared(
            check(rewrite(tree, named), self._names.new_child(bound), wanted)
        )

    def constant(self, tree: Node, wanted: str) -> Any:
        for node in names_in(tree):
            if (name := node.value) not in self._names and not name.startswith('"'):
                raise node.fault(
                    f"{unknown_name(name, self._names)}\nIf it is a constant, pass "
                    f"constants={{{name!r}: ...}} (--const {name}=... on the command line)"
                )
        checked = self.checked(tree, wanted)
        if not is_plain(checked):
            raise tree.fault("a constant is needed here, not the result of a property")
        return constant_value(tree, self._names, wanted)

    def _threshold(self, node: Node) -> Node:
        bound = self.constant(node.args[0], "double")
        if math.isnan(bound) or (node.value in "PS" and not 0 <= bound <= 1):
            rule = "lie between 0 and 1" if node.value in "PS" else "be a number"
            raise node.fault(f"the bound of {node.value} must {rule}, but it is {bound:g}")
        return literal(bound, node.at)

    def _filter(self, node: Node) -> Node:
        name = node.value
        wanted = "bool" if name in _ON_CONDITIONS else "double" if name in _ON_NUMBERS else None
        values, states = self.checked(node.args[0], wanted), self.checked(node.args[1], "bool")
        type = (_ON_CONDITIONS | _ON_NUMBERS).get(name) or values.type
        return Node("filter", [values, states], name, node.at, type)

    def _operator(self, node: Node) -> Node:
        body = node.args[0]
        if node.value == "P":
            query, conditions = self._probability(body)
        elif node.value == "S":
            query, conditions = Query("steady"), [self.checked(body, "bool")]
        else:
            query, conditions = self._expectation(node)
        return Node("query", conditions, query, node.at, "double")

    def _probability(self, path: Node) -> tuple[Query, list[Node]]:
        negated = False
        while path.op == "!":
            negated, path = not negated, path.args[0]
        if path.op != "path":
            raise path.fault("P takes one path formula, such as F a, G<=10 a, a U b or X a")
        *operands, window = path.args
        *left, right = (self.checked(operand, "bool") for operand in operands)
        stay, goal = left[0] if left else _TRUE, right
        if path.value == "X":
            if window.value:
                raise window.fault("X takes no time bound")
            return Query("next"), [combine("!", goal) if negated else goal]
        if path.value in "GWR":
            negated, goal = not negated, combine("!", right)
        if path.value == "R":
            stay = combine("!", stay)
        elif path.value == "W":
            stay, goal = combine("&", stay, goal), combine("&", combine("!", stay), goal)
        delay, time = self._window(window)
        if time == 0 and (delay is None or (stay.op == "literal" and stay.value)):
            return Query("at", delay or 0), [combine("!", goal) if negated else goal]
        return Query("until", time, delay, negated), [stay, goal]

    def _window(self, window: Node) -> tuple[float | None, float]:
        """Return the delay, if there is one, and the time that is allowed after it."""
        relation, times = window.value, list(map(self._time, window.args))
        first = times[0] if relation in (">", ">=", "=", "[]") else 0
        last = times[-1] if relation in ("<", "<=", "=", "[]") else math.inf
        if self._model.kind == "dtmc":
            first, last = first + (relation == ">"), last - (relation == "<")
        if first > last or first == math.inf or (relation == "<" and times[0] == 0):
            raise window.fault("no time lies within this bound")
        return first if first or relation == ">" else None, last - first

    def _time(self, tree: Node) -> float:
        time = self.constant(tree, "double")
        if not time >= 0:
            raise tree.fault(f"a time bound must be zero or more, but this is {time:g}")
        if self._model.kind == "ctmc" or time == math.inf:
            return time
        if not time.is_integer():
            raise tree.fault(f"time is discrete, so a bound counts steps, but this is {time!r}")
        return int(self.checked(tree).value)

    def _expectation(self, node: Node) -> tuple[Query, list[Node]]:
        path = node.args[0]
        kind = _REWARD_KINDS.get((path.value, path.args[-1].value)) if path.op == "path" else None
        if kind is None or (node.value == "T" and kind != "reach"):
            forms = "F a" if node.value == "T" else "one of F a, C<=t, C, I=t and S"
            raise path.fault(f"{node.value} takes {forms}")
        *operands, window = path.args
        time = self._time(window.args[0]) if window.args else math.inf
        if window.args and time == math.inf:
            raise window.fault("the time must be finite; for the long run, ask for C or S")
        query = Query(kind, time, reward=None if node.value == "T" else self._reward(node))
        return query, [self.checked(operand, "bool") for operand in operands]

    def _reward(self, node: Node) -> str:
        known, chosen = self._model.rewards, node.args[-1]
        if not known:
            raise node.fault("the model has no rewards")
        if len(node.args) == 1:
            return known[0]
        if chosen.op == "reward":
            if chosen.value not in known:
                raise chosen.fault(unknown_name(chosen.value, known, "reward"))
            return chosen.value
        number = self.constant(chosen, "int")
        if not 1 <= number <= len(known):
            raise chosen.fault(f"the rewards are numbered 1 to {len(known)}, but this is {number}")
        return known[number - 1]
