"""The states on which expressions are evaluated, and the faults that occur in them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from kryduce.expressions.tree import Node

Path = tuple[Any, Any, bool] | None
"""Where a value is needed: an outer path, a condition, and the outcome that leads here."""


class Frame:
    """An array of states, which remembers the values that several expressions share.

    Parameters
    ----------
    values : mapping
        A vector for each name: bool, signed integers or float64.
    size : int
        The number of states.
    describe : callable
        Given the index of a state, says which it is, for messages.
    strict : bool
        Whether a fault raises. Otherwise the value in a faulty state is arbitrary.
    """

    __slots__ = ("_rows", "_values", "describe", "excused", "known", "size", "strict")

    def __init__(
        self,
        values: Mapping[str, np.ndarray],
        size: int,
        describe: Callable[[int], str] = "state {}".format,
        strict: bool = True,
    ) -> None:
        self._values, self.size, self.describe, self.strict = values, size, describe, strict
        self._rows: np.ndarray | None = None
        self.known: dict[Any, Any] = {}
        self.excused = 0

    def load(self, name: str) -> np.ndarray:
        """Return the values of a name."""
        if self._rows is None:
            return self._values[name]
        if name not in self.known:
            self.known[name] = self._values[name][self._rows]
        return self.known[name]

    def select(self, rows: np.ndarray) -> "Frame":
        """Return the frame of some of these states, given by increasing indices."""
        if rows.size == self.size:
            return self
        part = Frame(self._values, rows.size, lambda row: self.describe(rows[row]), self.strict)
        part._rows = rows if self._rows is None else self._rows[rows]
        return part

    def refuse(self, node: Node, faulty: Any, path: Path, message: str) -> None:
        """Raise `InputError` if one of the `faulty` states needs the node's value."""
        if not self.strict or not np.any(faulty):
            return
        while path is not None:
            path, condition, outcome = path
            faulty = faulty & (condition == outcome)
        if self.size and np.any(faulty):
            state = self.describe(int(np.argmax(faulty)))
            raise node.fault(f"{message}, in {state}" if state else message)
        self.excused += 1
