"""Labels and rewards on arrays of states."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from kryduce.expressions import Frame, Node
from kryduce.markov.exploration.definition import Definition
from kryduce.markov.exploration.moves import Moves
from kryduce.markov.exploration.packing import Packing


class Reward(NamedTuple):
    """A reward structure's values in some states.

    `on_transitions` is what the moves out of a state earn on average, in a step or in a unit of
    time. Self-loops, and moves that leave the bounds, earn too. The name may be empty.
    """

    name: str
    on_states: np.ndarray
    on_transitions: np.ndarray


class _Item(NamedTuple):
    structure: int
    guard: Callable[[Frame], Any]
    value: Callable[[Frame], Any]
    node: Node


class Observations:
    """A model's labels and rewards, compiled for arrays of states."""

    def __init__(self, definition: Definition, packing: Packing) -> None:
        compiled = packing.compiler().compile
        self._labels = {name: compiled(node) for name, node in definition.labels.items()}
        self.structures = len(definition.rewards)
        self._items: dict[str | None, list[_Item]] = {}
        for i, structure in enumerate(definition.rewards):
            for guard, value, action in structure.items:
                item = _Item(i, compiled(guard), compiled(value), value)
                self._items.setdefault(action, []).append(item)
        self.rewards_moves = any(action is not None for action in self._items)

    def labels(self, frame: Frame) -> dict[str, np.ndarray]:
        """Return the mask of each label that the model defines."""
        with np.errstate(all="ignore"):
            return {name: np.full(frame.size, holds(frame)) for name, holds in self._labels.items()}

    def on_states(self, frame: Frame) -> np.ndarray:
        """Return a row of state rewards for each structure."""
        earned = np.zeros((self.structures, frame.size))
        for item in self._items.get(None, ()):
            _earn(earned, item, frame, np.arange(frame.size), None)
        return earned

    def on_transitions(self, moves: Moves) -> np.ndarray:
        """Return for each structure a row of the rates at which the states' moves earn."""
        earned = np.zeros((self.structures, moves.frame.size))
        for action, span in moves.actions:
            if action in self._items:
                rates = np.bincount(moves.source[span], moves.rate[span])
                rows = rates.nonzero()[0]
                frame = moves.frame.select(rows)
                for item in self._items[action]:
                    _earn(earned, item, frame, rows, rates)
        return earned


def _earn(
    earned: np.ndarray, item: _Item, frame: Frame, rows: np.ndarray, rates: np.ndarray | None
) -> None:
    with np.errstate(all="ignore"):
        holds = item.guard(frame)
        if np.ndim(holds):
            within = holds.nonzero()[0]
            frame, rows = frame.select(within), rows[within]
        elif not holds:
            return
        value = item.value(frame)
        frame.refuse(item.node, ~np.isfinite(value), None, "the reward is not a finite number")
        earned[item.structure][rows] += value if rates is None else value * rates[rows]
