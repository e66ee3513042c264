"""The Model of a reaction network."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from kryduce.errors import InputError
from kryduce.expressions import (
    Names,
    Node,
    check,
    combine,
    constant_value,
    definition_order,
    literal,
    names_in,
    unknown_name,
    variable,
)
from kryduce.markov.exploration import (
    Action,
    Branch,
    Command,
    Definition,
    Model,
    RewardItem,
    RewardStructure,
    Variable,
)
from kryduce.markov.exploration.definition import UNBOUNDED
from kryduce.models.networks.conservation import largest_counts
from kryduce.models.networks.network import Network, Reaction
from kryduce.models.prism.constants import constant_of_type, given_constants, missing_message

_HIGHEST_ORDER = 100
# A concentration times a volume, such as 0.1 * 30, may miss its whole number by rounding.
_WHOLE_WITHIN = 1e-13


class NetworkModel(Model):
    """A reaction network. Its species are its variables and its rewards.

    Its constants are its parameters. `with_constants` gives them new values, and given the name of
    a species, sets its initial count.
    """

    def __init__(self, network: Network, given: Mapping[str, Any] | None = None) -> None:
        self._network, self.kind = network, "ctmc"
        self._given = self._numbers(given)
        _check_names(network)
        trees = {**network.species, **network.parameters, **network.formulas}
        trees |= {name: literal(value) for name, value in self._given.items()}
        self.open_constants = {name: "double" for name, tree in trees.items() if tree is None}
        known = {name: tree for name, tree in trees.items() if tree is not None}
        at_start, needs = _values_at_start(network, known, self.open_constants)
        self.constants = {
            name: node.value
            for name in network.parameters
            if isinstance(node := at_start[name], Node)
        }
        laws = [reaction.law for reaction in network.reactions]
        missing = set().union(_needs(laws, needs), *(needs[name] for name in network.species))
        self.missing_constants = [name for name in self.open_constants if name in missing]
        if not missing:
            self._definition = _translate(network, at_start)

    @property
    def definition(self) -> Definition:
        if self.missing_constants:
            types = dict.fromkeys(self.missing_constants, "double")
            raise self._network.fault(missing_message(types))
        return self._definition

    @property
    def settable(self) -> list[str]:
        """The names that `with_constants` takes."""
        return [*self._network.parameters, *self._network.species]

    def with_constants(self, constants: Mapping[str, Any] | None) -> Model:
        """Return the model with new values for some parameters or initial counts."""
        given = self._numbers(constants)
        return NetworkModel(self._network, {**self._given, **given}) if given else self

    def _numbers(self, constants: Mapping[str, Any] | None) -> dict[str, float]:
        given, known = given_constants(constants), self.settable
        for name in given:
            if name not in known:
                raise self._network.fault(unknown_name(str(name), known, "parameter or species"))
        return {name: as_number(name, value) for name, value in given.items()}


def as_number(name: str, value: Any) -> float:
    """Return a number, or the text of one, as an int if it is whole, or else as a float."""
    number = constant_of_type(name, value, "double")
    return int(number) if number.is_integer() and abs(number) <= UNBOUNDED else number


def _check_names(network: Network) -> None:
    if not network.species:
        raise network.fault("the network has no species")
    known = {**network.species, **network.parameters, **network.formulas}
    for reaction in network.reactions:
        for name in (*reaction.reactants, *reaction.products):
            if name not in network.species:
                message = unknown_name(name, network.species, "species")
                raise reaction.fault(f"{message} (each species needs an initial count)")
        for node in names_in(reaction.law):
            if node.value not in known:
                message = unknown_name(node.value, known, "species or parameter")
                raise reaction.fault(message, node.at)
    for name, tree in known.items():
        for node in names_in(tree) if tree else ():
            if node.value not in known:
                message = unknown_name(node.value, known, "species or parameter")
                raise network.fault(f"the value of {name}: {message}", node.at)


def _needs(trees: Iterable[Node], needs: Mapping[str, set[str]]) -> set[str]:
    return set().union(*(needs[node.value] for tree in trees for node in names_in(tree)))


def _values_at_start(
    network: Network, trees: Mapping[str, Node], left_open: Iterable[str]
) -> tuple[dict[str, Node | str], dict[str, set[str]]]:
    """Return each name's value at time 0, or why it has none, and the open parameters it needs."""
    needs = {name: {name} for name in left_open}
    values: dict[str, Node | str] = {name: missing_message({name: "double"}) for name in needs}
    for name in definition_order(trees):
        tree, needs[name] = trees[name], _needs([trees[name]], needs)
        if needs[name]:
            values[name] = missing_message(dict.fromkeys(sorted(needs[name]), "double"))
        elif name in network.formulas:
            values[name] = check(tree, values)
        else:
            value = constant_value(check(tree, values, "double"), {})
            if name in network.species:
                value = _count(network, name, value, tree)
            values[name] = literal(value, tree.at)
    return values, needs


def _count(network: Network, name: str, amount: float, tree: Node) -> int:
    most = network.caps.get(name, UNBOUNDED)
    if 0 <= amount < most + 0.5 and math.isclose(amount, round(amount), rel_tol=_WHOLE_WITHIN):
        return round(amount)
    users = [r.title for r in network.reactions if name in r.reactants or name in r.products]
    used = f", which takes part in {users[0].removeprefix(network.name + ': ')}," if users else ""
    raise network.fault(
        f"the initial amount of {name}{used} is {amount:.15g}, but it must be a whole number of "
        f"molecules from 0 to {most:,}",
        tree.at,
    )


def _translate(network: Network, at_start: Names) -> Definition:
    names = {name: at_start[name] for name in network.parameters}
    names |= {name: variable(name, "int") for name in network.species}
    for name in definition_order(network.formulas):
        unusable = isinstance(at_start[name], str)
        names[name] = at_start[name] if unusable else check(network.formulas[name], names)
    start = [constant_value(Node("name", (), name), at_start) for name in network.species]
    variables = _variables(network, start)
    actions = [_action(reaction, names, network.caps) for reaction in network.reactions]
    rewards = [RewardStructure(v.name, [RewardItem(literal(True), v.node)]) for v in variables]
    others = {name: tree for name, tree in names.items() if name not in network.species}
    return Definition("ctmc", variables, start, actions, rewards=rewards, names=others)


def _variables(network: Network, start: list[int]) -> list[Variable]:
    if all(name in network.caps for name in network.species):
        return [Variable(name, 0, network.caps[name]) for name in network.species]
    columns = [reaction.changes for reaction in network.reactions]
    changes = np.array([[each.get(name, 0) for each in columns] for name in network.species])
    highs = largest_counts(changes, np.array(start))
    return [
        Variable(name, 0, network.caps.get(name, high))
        for name, high in zip(network.species, highs, strict=True)
    ]


def _action(reaction: Reaction, names: Names, caps: Mapping[str, int]) -> Action:
    try:
        rate = check(reaction.law, names, "double")
    except InputError as error:
        raise InputError(f"{reaction.title}: {error}") from None
    if rate.op == "literal" and not 0 <= rate.value < math.inf:
        noun = "rate constant" if reaction.mass_action else "propensity"
        flaw = "negative" if rate.value < 0 else "not a finite number"
        raise reaction.fault(f"the {noun} is {flaw} ({rate.value:.9g})", rate.at)
    changes = reaction.changes
    needed: Mapping[str, int] = {name: -change for name, change in changes.items() if change < 0}
    if reaction.mass_action:
        needed, rate = reaction.reactants, _mass_action(reaction, rate)
    count = {name: variable(name, "int") for name in (*needed, *changes)}
    conditions = [combine(">=", count[name], least) for name, least in needed.items()]
    conditions += [
        combine("<=", count[name], caps[name] - change)
        for name, change in changes.items()
        if change > 0 and name in caps
    ]
    updates = {name: combine("+", count[name], change) for name, change in changes.items()}
    guard = combine("&", True, *conditions)
    return Action("", [[Command(guard, [Branch(rate, updates)], reaction.at, reaction.title)]])


def _mass_action(reaction: Reaction, constant: Node) -> Node:
    """Multiply the constant by the number of ways to choose the reactants (Gillespie)."""
    if sum(reaction.reactants.values()) > _HIGHEST_ORDER:
        raise reaction.fault(f"mass action takes at most {_HIGHEST_ORDER} reactants")
    factors = [
        combine("/", combine("+", variable(name, "int"), -k), k + 1) if k else variable(name, "int")
        for name, order in reaction.reactants.items()
        for k in range(order)
    ]
    product = combine("*", 1.0, *factors, constant) if factors else constant
    return Node(product.op, product.args, product.value, constant.at, product.type)
