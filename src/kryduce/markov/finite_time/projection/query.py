"""What a projection is asked, and the conditions and rewards in that on arrays of states."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kryduce.errors import InputError
from kryduce.expressions import Node, check, evaluate, names_in, parse, variable
from kryduce.markov.exploration import Model
from kryduce.markov.exploration.state_space import reward_names
from kryduce.markov.finite_time.projection.ranges import expression_range, structure_range

_BUILT_IN = ("init", "deadlock")


class Structure(NamedTuple):
    """A model's reward structure, from 0. Its transitions count only in a cumulative reward."""

    number: int


@dataclass(frozen=True)
class Query:
    """The distribution at `times`; or a number, if there is a `target` or a `reward`.

    That number is the chance of having met the target without passing `avoid`, plus the expected
    reward on the paths that have met neither. Conditions and rewards are text or trees.

    Attributes
    ----------
    cumulative : bool
        Integrate from time 0. This takes neither a target nor a delay.
    delay : float
        How long the model runs before all this begins. `times` count from then.
    avoid_in_delay : str or Node, optional
        Paths that meet these states before the delay is over do not count.
    threshold : float, optional
        With `rtol`, an answer also suffices if its error decides on which side of this it lies.
    """

    times: Any
    reward: Any = None
    cumulative: bool = False
    target: Any = None
    avoid: Any = None
    delay: float = 0
    avoid_in_delay: Any = None
    threshold: float | None = None


class Formula:
    """A label or an expression, on arrays of a model's states.

    Attributes
    ----------
    low, high : float
        These enclose its values, and may be infinite.
    """

    def __init__(self, model: Model, given: Any, argument: str, wanted: str | None = None) -> None:
        if not isinstance(given, str | Node):
            raise InputError(
                f"{argument} must be a name or an expression over the model's variables, since its "
                "states have no numbers yet; or pass the chain from model.build(bounds=...)"
            )
        labels = {name: variable(f'"{name}"', "bool") for name in _BUILT_IN}
        labels |= model.definition.labels
        names = {**labels, **{f'"{name}"': tree for name, tree in labels.items()}, **model.names}
        if isinstance(given, str) and given.removeprefix("!") in labels:
            label = labels[given.removeprefix("!")]
            given = Node("!", [label], type="bool") if given.startswith("!") else label
        try:
            self._tree = check(parse(given) if isinstance(given, str) else given, names, wanted)
        except InputError as error:
            raise InputError(f"{argument}: {error}") from None
        self._model = model
        self._built_in = any(node.value.startswith('"') for node in names_in(self._tree))
        self._compiled = model.rule.packing.compiler().compile(self._tree)
        self.low, self.high = expression_range(self._tree, model.definition)

    def __call__(self, states: np.ndarray, strict: bool = True) -> np.ndarray:
        """Return the values. Without `strict`, that of a faulty state is arbitrary."""
        packing, size = self._model.rule.packing, states.shape[1]
        if self._built_in:
            labels = {f'"{k}"': mask for k, mask in self._model.labels_on(states).items()}
            return evaluate(self._tree, packing.columns(states) | labels, size)
        with np.errstate(all="ignore"):
            return np.broadcast_to(self._compiled(packing.frame(states, strict)), size)


class StructureValues:
    """A reward structure on arrays of a model's states, with a range like a `Formula`'s."""

    def __init__(self, model: Model, number: int, moves: bool) -> None:
        self._model, self._number, self._moves = model, number, moves
        definition = model.definition
        self.low, self.high = structure_range(definition.rewards[number], definition, moves)

    def __call__(self, states: np.ndarray) -> np.ndarray:
        reward = self._model.rewards_on(states)[self._number]
        return reward.on_states + reward.on_transitions if self._moves else reward.on_states


def reward_of(model: Model, query: Query) -> Formula | StructureValues | None:
    """Return a query's reward. Names mean what they do in the model's built chain."""
    given = query.reward
    if isinstance(given, Structure):
        return StructureValues(model, given.number, query.cumulative)
    names = reward_names([structure.name for structure in model.definition.rewards])
    if isinstance(given, str) and (name := given.removesuffix(":states")) in names:
        return StructureValues(model, names.index(name), name == given)
    return None if given is None else Formula(model, given, "reward")


class Stops(NamedTuple):
    """The conditions that end a path. A state that meets both is a target."""

    target: Formula | None = None
    avoid: Formula | None = None

    @classmethod
    def of(cls, model: Model, target: Any, avoid: Any) -> "Stops":
        """Check both conditions, each of which may be None."""
        given = {"target": target, "avoid": avoid}.items()
        return cls(*(None if x is None else Formula(model, x, name, "bool") for name, x in given))

    def masks(self, states: np.ndarray, strict: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Return which states are targets, and which end a path either way."""
        nowhere = np.zeros(states.shape[1], bool)
        target, avoid = (nowhere if each is None else each(states, strict) for each in self)
        return target, target | avoid
