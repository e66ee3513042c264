"""A program as it is written. Its expressions are unchecked trees, and so are its names."""

from dataclasses import dataclass, field
from typing import NamedTuple

from kryduce.expressions import Node, Position


class Constant(NamedTuple):
    """A constant's declaration. An open one has no value."""

    name: Node
    type: str
    value: Node | None


class Formula(NamedTuple):
    """A formula, or a label, whose name is in quotes."""

    name: Node
    value: Node


class Declaration(NamedTuple):
    """A variable's declaration. `limits` is empty for a bool and for an int without bounds."""

    name: Node
    type: str
    limits: tuple[Node, ...]
    start: Node | None


class Update(NamedTuple):
    """A rate, and pairs of a variable and its new value."""

    rate: Node
    assignments: list[tuple[Node, Node]]


class GuardedCommand(NamedTuple):
    """A command. Its action is empty if it has none."""

    action: str
    guard: Node
    updates: list[Update]
    at: Position


class Module(NamedTuple):
    """A module. `renaming` maps names in its text to those that they stand for."""

    name: Node
    variables: list[Declaration]
    commands: list[GuardedCommand]
    renaming: dict[str, Node]


class RenamedModule(NamedTuple):
    """A module that is a copy of another."""

    name: Node
    base: Node
    renaming: dict[str, Node]


class Earning(NamedTuple):
    """An item of a reward structure. `action` is None for a state reward."""

    action: Node | None
    guard: Node
    value: Node


class Rewards(NamedTuple):
    """A reward structure. Its name is in quotes, if it has one."""

    name: Node | None
    items: list[Earning]


@dataclass
class Program:
    """All that a file declares, in order within each kind.

    A system is a tree over modules' names, with the operators ``|| ||| |[]| hide rename``.
    """

    name: str
    kind: str = ""
    constants: list[Constant] = field(default_factory=list)
    formulas: list[Formula] = field(default_factory=list)
    globals: list[Declaration] = field(default_factory=list)
    modules: list[Module | RenamedModule] = field(default_factory=list)
    rewards: list[Rewards] = field(default_factory=list)
    start: Node | None = None
    systems: list[Formula] = field(default_factory=list)
