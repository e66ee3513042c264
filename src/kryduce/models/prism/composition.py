"""Parallel composition, hiding and renaming of modules' actions."""

import functools
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from kryduce.expressions import Node, definition_order, unknown_name
from kryduce.markov.exploration import Action, Command
from kryduce.models.prism.parsing import require_distinct
from kryduce.models.prism.syntax import Formula

_MOST_WAYS = 20_000

Way = tuple[Sequence[Command], ...]
"""One way to take an action: the commands of each module that takes part."""


class Process(NamedTuple):
    """Some modules, and the ways to take each of their actions. A blocked action has none."""

    modules: list[Node]
    ways: Mapping[str, list[Way]]


def compose(
    modules: Mapping[str, Process], systems: list[Formula]
) -> tuple[list[Action], set[str]]:
    """Return the actions of the first system, or of all modules in parallel, and every name."""
    alphabet = {"", *(action for process in modules.values() for action in process.ways)}
    if systems:
        require_distinct(system.name for system in systems)
        known = dict(modules)
        trees = {system.name.value: system.value for system in systems}
        for name in definition_order(trees):
            known[name] = _process(trees[name], known, alphabet)
        whole = known[systems[0].name.value]
        if absent := modules.keys() - {module.value for module in whole.modules}:
            raise systems[0].name.fault(f"the system leaves out {', '.join(sorted(absent))}")
    else:
        whole = functools.reduce(_parallel, modules.values())
    actions = [Action(name, way) for name, ways in whole.ways.items() for way in ways]
    for action in actions:
        _require_no_conflict(action)
    return actions, alphabet


def _process(tree: Node, known: Mapping[str, Process], alphabet: set[str]) -> Process:
    if tree.op == "name":
        if tree.value not in known:
            raise tree.fault(unknown_name(tree.value, known, "module"))
        modules, ways = known[tree.value]
        return Process([Node("name", (), each.value, tree.at) for each in modules], ways)
    parts = [_process(arg, known, alphabet) for arg in tree.args]
    require_distinct((module for part in parts for module in part.modules), "composed")
    if tree.op == "||":
        return functools.reduce(_parallel, parts)
    if tree.op == "|||":
        return functools.reduce(lambda left, right: _parallel(left, right, ()), parts)
    listed = list(tree.value) if tree.op == "rename" else [each.value for each in tree.value]
    for action in listed:
        if action not in alphabet:
            raise tree.fault(unknown_name(action, alphabet - {""}, "action"))
    if tree.op == "|[]|":
        return _parallel(parts[0], parts[1], listed)
    new = {old: "" if tree.op == "hide" else tree.value[old].value for old in listed}
    alphabet.update(new.values())
    relabelled: dict[str, list[Way]] = {}
    for action, taken in parts[0].ways.items():
        relabelled.setdefault(new.get(action, action), []).extend(taken)
    return Process(parts[0].modules, relabelled)


def _parallel(left: Process, right: Process, shared: Collection[str] | None = None) -> Process:
    """Synchronise on the `shared` actions: by default, on those that both sides have."""
    if shared is None:
        shared = (left.ways.keys() & right.ways.keys()) - {""}
    ways = {}
    for action in {**left.ways, **right.ways}:
        one, other = left.ways.get(action, []), right.ways.get(action, [])
        if action in shared and len(one) * len(other) > _MOST_WAYS:
            raise right.modules[0].fault(
                f"more than {_MOST_WAYS:,} sets of modules can take the action {action} together"
            )
        ways[action] = [a + b for a in one for b in other] if action in shared else one + other
    return Process(left.modules + right.modules, ways)


def _require_no_conflict(action: Action) -> None:
    updated: set[str] = set()
    for part in action.parts:
        own = {name: new for c in part for b in c.branches for name, new in b.updates.items()}
        for name in sorted(updated & own.keys()):
            raise own[name].fault(f"two modules that synchronise both update the global {name}")
        updated.update(own)
