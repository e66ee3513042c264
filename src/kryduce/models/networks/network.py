"""A reaction network as its readers give it, before names are resolved."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from kryduce.errors import InputError
from kryduce.expressions import Node, Position
from kryduce.expressions.source import fault


class Reaction(NamedTuple):
    """Counts that are used and made, and a propensity or a mass-action constant as the `law`.

    `title` names the reaction in messages.
    """

    title: str
    reactants: Mapping[str, int]
    products: Mapping[str, int]
    law: Node
    mass_action: bool = False
    at: Position | None = None

    @property
    def changes(self) -> dict[str, int]:
        """What a firing adds to each count that it changes."""
        names = {**self.reactants, **self.products}
        net = {name: self.products.get(name, 0) - self.reactants.get(name, 0) for name in names}
        return {name: change for name, change in net.items() if change}

    def fault(self, message: str, at: Position | None = None) -> InputError:
        """Return an error that names this reaction."""
        return fault(at or self.at, f"{self.title}: {message}")


@dataclass(frozen=True)
class Network:
    """Species, parameters and reactions, with unchecked expressions.

    Attributes
    ----------
    species : mapping
        Each one's initial count.
    parameters : mapping
        Each one's value, or None if it is left open. Here, and in an initial count, a species or
        a formula stands for its value at time 0.
    reactions : sequence of Reaction
    formulas : mapping
        Names for expressions over the state.
    caps : mapping
        For some species the largest count. A reaction that would pass it is switched off.
    name : str
        The file that it came from, if any.
    """

    species: Mapping[str, Node]
    parameters: Mapping[str, Node | None]
    reactions: Sequence[Reaction]
    formulas: Mapping[str, Node] = field(default_factory=dict)
    caps: Mapping[str, int] = field(default_factory=dict)
    name: str = ""

    def fault(self, message: str, at: Position | None = None) -> InputError:
        """Return an error that names the place, or else the file."""
        return fault(at, f"{self.name}: {message}" if self.name and at is None else message)
