"""What the names of a program stand for: constants, formulas, labels, and renamed copies."""

from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from kryduce.expressions import (
    Names,
    Node,
    check,
    constant_value,
    definition_order,
    literal,
    names_in,
    unknown_name,
    variable,
)
from kryduce.models.prism.constants import missing_message
from kryduce.models.prism.parsing import require_distinct
from kryduce.models.prism.syntax import Declaration, Module, Program, RenamedModule

_BUILT_IN_LABELS = ('"init"', '"deadlock"')
_RESERVED = ("true", "false")


class Scope:
    """A program's names, given values for some of its open constants.

    Attributes
    ----------
    modules : list of Module
        With each renamed module written as the module that it copies.
    names : dict
        The checked tree of every name, or the message for one that needs an open constant.
    open : dict
        The types of the constants that have no value.
    missing : list of str
        Those of them that the model itself needs.
    """

    def __init__(self, program: Program, given: Mapping[str, Any]) -> None:
        self.modules = _resolved(program.modules)
        variables = [(each.name, each.type) for each in program.globals] + [
            (renamed(each.name, module), each.type)
            for module in self.modules
            for each in module.variables
        ]
        declared = [c.name for c in program.constants] + [f.name for f in program.formulas]
        _require_free([*declared, *(name for name, _ in variables)])
        self._types = {each.name.value: each.type for each in program.constants}
        self._formulas = {each.name.value: each.value for each in program.formulas}
        defined = {c.name.value: c.value for c in program.constants if c.value is not None}
        self._trees = defined | self._formulas
        self._order = list(definition_order(self._trees))
        self.open = {k: v for k, v in self._types.items() if k not in defined and k not in given}
        self._needs = {name: {name} for name in self.open}
        self.names: dict[str, Node | str] = {n.value: variable(n.value, t) for n, t in variables}
        self.names |= {name: literal(value) for name, value in given.items()}
        self.names |= {name: self._lacking([name]) for name in self.open}
        self._define()
        needed = set().union(*(self._needs.get(name, ()) for name in self._used(program)))
        self.missing = [name for name in self.open if name in needed]

    @property
    def constants(self) -> dict[str, Any]:
        """The values of the constants that have one."""
        meanings = {name: self.names[name] for name in self._types}
        return {name: node.value for name, node in meanings.items() if isinstance(node, Node)}

    def within(self, module: Module) -> Names:
        """Return what names mean in a module's text. Formulas are expanded before renaming."""
        if not module.renaming:
            return self.names
        own: dict[str, Node | str] = {}
        used = self._expanded(_trees_of(module))
        for old, new in module.renaming.items():
            if old in used and old not in self._formulas:
                own[old] = check(new, self.names)
        names = ChainMap(own, self.names)
        for name in self._order:
            if name in used and name in self._formulas:
                own[name] = check(self._formulas[name], names)
                other = module.renaming.get(name)
                if other and repr(check(other, self.names)) != repr(own[name]):
                    raise other.fault(
                        f"{name} is a formula, and is expanded before renaming, so it cannot "
                        f"become {other.value}; rename the variables and constants in it"
                    )
        return names

    def _define(self) -> None:
        # A name may be mistyped before those near it are defined, and they should be offered.
        self.names |= dict.fromkeys(self._order, "")
        for name in self._order:
            tree = self._trees[name]
            needs = set().union(*(self._needs.get(each.value, ()) for each in names_in(tree)))
            if needs:
                self._needs[name] = needs
                self.names[name] = self._lacking(needs)
            elif name in self._types:
                self.names[name] = literal(constant_value(tree, self.names, self._types[name]))
            else:
                self.names[name] = check(tree, self.names, "bool" if is_label(name) else None)

    def _lacking(self, names: Iterable[str]) -> str:
        return missing_message({name: self.open[name] for name in sorted(names)})

    def _expanded(self, trees: Iterable[Node]) -> set[str]:
        """Return the names in some trees, and in the formulas that those use."""
        found: set[str] = set()
        waiting = list(trees)
        while waiting:
            for name in {each.value for each in names_in(waiting.pop())} - found:
                found.add(name)
                if name in self._formulas:
                    waiting.append(self._formulas[name])
        return found

    def _used(self, program: Program) -> set[str]:
        trees = [tree for each in program.globals for tree in _declared_trees(each)]
        trees += [each.name for each in program.formulas if is_label(each.name.value)]
        trees += [t for r in program.rewards for item in r.items for t in (item.guard, item.value)]
        used = self._expanded(trees + ([program.start] if program.start else []))
        for module in self.modules:
            for name in self._expanded(_trees_of(module)) - self._formulas.keys():
                used.add(module.renaming[name].value if name in module.renaming else name)
        return used


def is_label(name: str) -> bool:
    """Whether a name is that of a label."""
    return name.startswith('"')


def renamed(name: Node, module: Module) -> Node:
    """Return the name that a name in a module's text stands for."""
    return module.renaming.get(name.value, name)


def _declared_trees(declaration: Declaration) -> list[Node]:
    return [*declaration.limits, *([declaration.start] if declaration.start else [])]


def _trees_of(module: Module) -> Iterator[Node]:
    for declaration in module.variables:
        yield from _declared_trees(declaration)
    for command in module.commands:
        yield command.guard
        for update in command.updates:
            yield update.rate
            yield from (value for _, value in update.assignments)


def _require_free(names: list[Node]) -> None:
    require_distinct(names)
    for name in names:
        if name.value in (*_BUILT_IN_LABELS, *_RESERVED):
            raise name.fault(f"{name.value} is built in, and cannot be declared")


def _resolved(modules: list[Module | RenamedModule]) -> list[Module]:
    require_distinct(module.name for module in modules)
    known = {module.name.value: module for module in modules}
    done = {name: module for name, module in known.items() if isinstance(module, Module)}
    copies = {name: module for name, module in known.items() if isinstance(module, RenamedModule)}
    for name in definition_order({name: copy.base for name, copy in copies.items()}):
        copy = copies[name]
        if copy.base.value not in done:
            raise copy.base.fault(unknown_name(copy.base.value, known, "module"))
        base = done[copy.base.value]
        for declaration in base.variables:
            if (own := renamed(declaration.name, base).value) not in copy.renaming:
                raise copy.name.fault(f"{name} must rename {own}, a variable of {base.name.value}")
        again = {old: copy.renaming.get(new.value, new) for old, new in base.renaming.items()}
        done[name] = Module(copy.name, base.variables, base.commands, copy.renaming | again)
    return [done[name] for name in known]
