"""What every front end compiles to: variables, a start and guarded commands.

All expressions here are checked trees, whose only names are the variables.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from kryduce.expressions import Names, Node, Position, variable

UNBOUNDED = 2**31 - 1
"""A variable without bounds is a 32-bit integer, as in PRISM."""


class Variable(NamedTuple):
    """A component of the state. A bound of None means that there is none; a bool lies in 0..1."""

    name: str
    low: int | None
    high: int | None
    type: str = "int"

    @property
    def node(self) -> Node:
        """The variable as an expression."""
        return variable(self.name, self.type)

    @property
    def limits(self) -> tuple[int, int]:
        """The least and the largest value that it can hold."""
        low = -UNBOUNDED if self.low is None else self.low
        return low, UNBOUNDED if self.high is None else self.high


class Branch(NamedTuple):
    """A rate or a probability, and new values for some variables, computed from the old state."""

    rate: Node
    updates: Mapping[str, Node]


class Command(NamedTuple):
    """The branches that can be taken where a guard holds. `title` names it in messages."""

    guard: Node
    branches: Sequence[Branch]
    at: Position | None = None
    title: str = ""


class Action(NamedTuple):
    """Moves that take one enabled command from each of the `parts`, and multiply their rates.

    Two parts must not update the same variable. Several actions may have the same name.
    """

    name: str
    parts: Sequence[Sequence[Command]]


class RewardItem(NamedTuple):
    """A value that is earned in the states where a guard holds, or by their moves of an action."""

    guard: Node
    value: Node
    action: str | None = None


class RewardStructure(NamedTuple):
    """Items that add up to one reward. The name may be empty."""

    name: str
    items: Sequence[RewardItem]


@dataclass(frozen=True)
class Definition:
    """A model whose constants are all known.

    Attributes
    ----------
    kind : {"dtmc", "ctmc"}
    variables : sequence of Variable
    start : sequence of int, or Node
        The variables' first values, or a condition that holds in the initial states.
    actions : sequence of Action
    labels : mapping
    rewards : sequence of RewardStructure
    names : mapping
        The constants and formulas that a question may use.
    numbering : {"distance", "variables", "box"}
        States are numbered by their distance from the start and then by their variables, or by
        their variables alone. "box" is the latter, with the unreachable states too.
    """

    kind: str
    variables: Sequence[Variable]
    start: Sequence[int] | Node
    actions: Sequence[Action]
    labels: Mapping[str, Node] = field(default_factory=dict)
    rewards: Sequence[RewardStructure] = ()
    names: Names = field(default_factory=dict)
    numbering: Literal["distance", "variables", "box"] = "distance"
