"""A Markov chain given by rules, before its states are known."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from kryduce.errors import InputError
from kryduce.expressions import Node, evaluate, unknown_name
from kryduce.markov.chains.chain import Chain
from kryduce.markov.exploration.definition import Definition, Variable
from kryduce.markov.exploration.explorer import explore
from kryduce.markov.exploration.limits import Limits
from kryduce.markov.exploration.moves import MoveRule
from kryduce.markov.exploration.observations import Observations, Reward
from kryduce.markov.exploration.packing import Packing
from kryduce.markov.exploration.starts import initial_states
from kryduce.markov.exploration.state_space import StateSpace


class Transitions(NamedTuple):
    """For each move, the index of the state that it leaves, its rate, and a column of `targets`.

    Several moves may join the same two states. Self-loops are among them, and a state in which
    nothing is enabled has one of rate 1.
    """

    source: np.ndarray
    rate: np.ndarray
    targets: np.ndarray


class Model:
    """A Markov chain given by variables and rules for their changes, not yet explored.

    `read_model` and `reactions` make one. Where a method takes or returns an array of states, that
    has a row for each variable and a column for each state.

    Attributes
    ----------
    kind : {"dtmc", "ctmc"}
    constants : dict
        The values of the constants that have one.
    open_constants : dict
        The others, each with its type: "int", "double" or "bool".
    missing_constants : list of str
        The open constants without which the model cannot be built.
    """

    def __init__(self, definition: Definition) -> None:
        self._definition, self.kind = definition, definition.kind
        self.constants: dict[str, Any] = {}
        self.open_constants: dict[str, str] = {}
        self.missing_constants: list[str] = []

    def __repr__(self) -> str:
        if self.missing_constants:
            return f"<Model: {self.kind}, needs {', '.join(self.missing_constants)}>"
        return f"<Model: {self.kind}, variables: {', '.join(v.name for v in self.variables)}>"

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("rule", "_observed")}

    @property
    def definition(self) -> Definition:
        """The variables, commands, labels and rewards. Raises if a constant is missing."""
        return self._definition

    @property
    def variables(self) -> tuple[Variable, ...]:
        """The components of a state, each with its `name`, `low`, `high` and `type`."""
        return tuple(self.definition.variables)

    @property
    def bounded(self) -> bool:
        """Whether every variable has both bounds, so that the model is surely finite."""
        return all(each.low is not None and each.high is not None for each in self.variables)

    @property
    def names(self) -> dict[str, Node | str]:
        """What an expression may use: constants, formulas, variables, and labels in quotes."""
        labels = {f'"{name}"': tree for name, tree in self.definition.labels.items()}
        return {**self.definition.names, **{v.name: v.node for v in self.variables}, **labels}

    def with_constants(self, constants: Mapping[str, Any] | None) -> "Model":
        """Return the model with values for some of its open constants."""
        for name in constants or {}:
            raise InputError(unknown_name(str(name), self.open_constants, "constant"))
        return self

    def build(
        self,
        *,
        bounds: Mapping[str, Any] | None = None,
        max_states: int | None = None,
        progress: bool = False,
    ) -> Chain:
        """Find the reachable states, and return the chain on them.

        Parameters
        ----------
        bounds : mapping, optional
            For some variables the largest value, or the least and the largest as a pair. A move
            beyond them is lost, so the chain is leaky, and its probabilities are lower bounds.
        max_states : int, optional
            Stop if there are more. By default only the memory sets a limit, but a model with a
            variable that has no upper bound stops at 5,000,000 states.
        progress : bool
            Show the number of states so far.

        Returns
        -------
        Chain
            With the model's variables, labels and rewards, and the labels "init" and "deadlock".
            States are numbered by their distance from the start, and then by their variables. If
            several states are initial, the chain has no start of its own.

        Raises
        ------
        InputError
            If a constant is missing, a reachable state has a fault, or the states are too many.
        """
        return self.explore(bounds=bounds, max_states=max_states, progress=progress).chain

    def explore(
        self,
        *,
        bounds: Mapping[str, Any] | None = None,
        max_states: int | None = None,
        progress: bool = False,
    ) -> StateSpace:
        """Like `build`, but also return the parts of the rewards, and the rates that are lost."""
        return explore(self.definition, bounds, max_states, progress)

    def initial_states(self) -> np.ndarray:
        """Return the array of the initial states."""
        packing = self.rule.packing
        return initial_states(self.definition, packing, Limits(self.definition, packing, None))

    def moves(self, states: Any) -> Transitions:
        """Return the moves out of an array of states, which need not be reachable."""
        packing = self.rule.packing
        moves = self.rule.moves(packing.pack(self._checked(states)))
        return Transitions(moves.source, moves.rate, packing.unpack(moves.targets))

    def labels_on(self, states: Any) -> dict[str, np.ndarray]:
        """Return each label's mask on an array of states, "init" and "deadlock" among them."""
        states, start = self._checked(states), self.definition.start
        moves = self.rule.moves(self.rule.packing.pack(states))
        labels = self._observed.labels(moves.frame)
        if isinstance(start, Node):
            labels["init"] = self.evaluate(start, states)
        else:
            labels["init"] = (states == np.reshape(start, (-1, 1))).all(axis=0)
        labels["deadlock"] = np.zeros(states.shape[1], bool)
        labels["deadlock"][moves.deadlocks] = True
        return labels

    def rewards_on(self, states: Any) -> list[Reward]:
        """Return each reward structure's values on an array of states."""
        states, packing, observed = self._checked(states), self.rule.packing, self._observed
        on_states = observed.on_states(packing.frame(states))
        earned = np.zeros(on_states.shape)
        if observed.rewards_moves:
            earned = observed.on_transitions(self.rule.moves(packing.pack(states)))
        names = [structure.name for structure in self.definition.rewards]
        return list(map(Reward, names, on_states, earned))

    def evaluate(
        self, expression: str | Node, states: Any, wanted: str | None = None
    ) -> np.ndarray:
        """Return the values of an expression over `names` on an array of states."""
        states, packing = self._checked(states), self.rule.packing
        values = {**self.names, **packing.columns(states)}
        return evaluate(
            expression, values, states.shape[1], wanted, lambda i: packing.describe(states[:, i])
        )

    @functools.cached_property
    def rule(self) -> MoveRule:
        """The commands compiled for packed states, for searches that keep their states packed."""
        return MoveRule(self.definition, Packing(self.variables))

    @functools.cached_property
    def _observed(self) -> Observations:
        return Observations(self.definition, self.rule.packing)

    def _checked(self, states: Any) -> np.ndarray:
        states, packing = np.asarray(states), self.rule.packing
        if states.ndim != 2 or len(states) != len(packing.index) or states.dtype.kind not in "biu":
            raise InputError(
                f"states must be integers, with a row for each of the {len(packing.index)} "
                f"variables and a column for each state, not {states.dtype} of shape {states.shape}"
            )
        if not (inside := packing.holds(states)).all():
            state = packing.describe(states[:, np.argmin(inside)])
            raise InputError(f"{state} lies outside the ranges of the variables")
        return states.astype(np.int64, copy=False)
