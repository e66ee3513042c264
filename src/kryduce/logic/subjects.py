"""What properties are checked on: the states of a chain, or the start of an infinite model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kryduce.errors import InputError
from kryduce.expressions import Node, evaluate, names_in, variable
from kryduce.logic.binding import Vocabulary
from kryduce.markov.chains.chain import Chain
from kryduce.markov.exploration import Model
from kryduce.markov.exploration.state_space import reward_names

START = -1
"""Stands for the chain's initial distribution where the index of a state is expected."""

_STATE_PART = ":states"
_TYPES = {"b": "bool", "f": "double"}
_MOST_SHOWN = 12


def model_vocabulary(model: Model) -> Vocabulary:
    """Return what properties may name in a model."""
    built_in = {name: variable(name, "bool") for name in ('"init"', '"deadlock"')}
    rewards = reward_names([structure.name for structure in model.definition.rewards])
    return Vocabulary(model.kind, _with_bare_labels({**built_in, **model.names}), rewards)


def chain_vocabulary(chain: Chain, wanted: set[str]) -> Vocabulary:
    """Return what properties may name in a chain. Only `wanted` names of states are listed."""
    labels = [name for name in chain.names or () if f'"{name}"' in wanted or name in wanted]
    labels += [*chain.labels, *(["init"] if chain.initial is not None else []), "deadlock"]
    names = {name: tree for name, tree in chain.formulas.items() if isinstance(tree, Node)}
    names |= {f'"{name}"': variable(f'"{name}"', "bool") for name in labels}
    for name, values in chain.variables.items():
        names[name] = variable(name, _TYPES.get(values.dtype.kind, "int"))
    rewards = [
        name
        for name in chain.rewards
        if not (name.endswith(_STATE_PART) and name.removesuffix(_STATE_PART) in chain.rewards)
    ]
    return Vocabulary(chain.kind, _with_bare_labels(names), rewards)


def _with_bare_labels(names: Mapping[str, Node | str]) -> dict[str, Node | str]:
    return {name.strip('"'): meaning for name, meaning in names.items()} | dict(names)


class ChainSubject:
    """A chain's states, with their variables, labels and rewards."""

    def __init__(self, chain: Chain) -> None:
        self.chain, self.size = chain, chain.states

    @property
    def starts(self) -> np.ndarray:
        """The initial states, or `START` alone if the chain starts from a distribution.

        An even start over the states labelled "init" is how files give a set of initial states.
        """
        initial = self.chain.initial
        labelled = next((v for k, v in self.chain.labels.items() if k.lower() == "init"), None)
        if initial is None:
            if labelled is None or not labelled.any():
                raise InputError(
                    "the chain has no start; give it one with Chain(..., initial=...), or name "
                    "the states with a filter, as in filter(max, P=? [ F a ], b)"
                )
            return np.flatnonzero(labelled)
        states = np.flatnonzero(initial)
        is_set = labelled is not None and np.array_equal(labelled, initial > 0)
        is_even = np.ptp(initial[states]) == 0
        return states if states.size == 1 or (is_set and is_even) else np.array([START])

    def start(self, state: int) -> np.ndarray:
        """Return the distribution of a state, or of `START`."""
        # Not by `chain.start(state)`, which takes an integer for a node if the chain is a graph.
        return self.chain.start(None) if state == START else 1.0 * (np.arange(self.size) == state)

    def values(self, tree: Node, states: np.ndarray) -> np.ndarray:
        """Evaluate an expression without operators in a rising list of states."""
        if states.size == 1 and states[0] == START:
            values = self.values(tree, np.flatnonzero(self.start(START)))
            if np.any(values != values[0]):
                raise tree.fault(
                    "the chain starts from a distribution, and this differs between its states; "
                    'choose with a filter over "init"'
                )
            return values[:1]
        rows: Any = slice(None) if states.size == self.size else states
        columns = {node.value: self._column(node.value)[rows] for node in names_in(tree)}
        return evaluate(tree, columns, states.size, None, lambda row: self.describe(states[row]))

    def in_order(self, states: np.ndarray) -> np.ndarray:
        """Return the permutation that sorts states by their variables, as PRISM lists them."""
        return np.lexsort([states, *(v[states] for v in reversed(self.chain.variables.values()))])

    def describe(self, state: int) -> str:
        """Say which state this is, for a message."""
        if self.chain.names:
            return f"state {self.chain.names[state]!r}"
        shown = [f"{k}={str(v[state]).lower()}" for k, v in self.chain.variables.items()]
        more = ", ..." if len(shown) > _MOST_SHOWN else ""
        return f"state ({', '.join(shown[:_MOST_SHOWN])}{more})" if shown else f"state {state}"

    def _column(self, name: str) -> np.ndarray:
        chain, label = self.chain, name[1:-1]
        if name in chain.variables:
            return chain.variables[name]
        if label in chain.labels or label in (chain.names or ()):
            return chain.mask(label)
        if label == "init":
            return self.start(START) > 0
        if chain.is_operator:
            raise InputError("an operator does not tell its deadlocks; give it that label")
        moves = np.diff(chain.matrix.indptr) - (chain.matrix.diagonal() != 0)
        return moves == 0


class InfiniteSubject:
    """The one initial state of a model whose states cannot all be listed."""

    size = None

    def __init__(self, model: Model) -> None:
        self.model, self.initial = model, model.initial_states()
        self.starts = np.arange(self.initial.shape[1])

    def values(self, tree: Node, states: np.ndarray) -> np.ndarray:
        """Evaluate an expression without operators in the initial state."""
        return self.on(tree, self.initial[:, states])

    def on(self, tree: Node, states: np.ndarray) -> np.ndarray:
        """Evaluate an expression without operators on an array of the variables' values."""
        model = self.model
        columns = {f'"{name}"': mask for name, mask in model.labels_on(states).items()}
        for each, values in zip(model.variables, states, strict=True):
            columns[each.name] = values != 0 if each.type == "bool" else values
        return evaluate(tree, columns, states.shape[1])
