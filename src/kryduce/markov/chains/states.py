"""What a user may write for a start, a reward or a set of states: numbers, names or expressions."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from kryduce.backends.transfer import host_array
from kryduce.errors import InputError
from kryduce.linalg.graphs import is_key, unknown
from kryduce.markov.chains import vectors
from kryduce.markov.chains.frames import is_default, is_pandas, text_of
from kryduce.markov.chains.names import listed

_MOST_SEARCHES = 8
_OPERATOR = re.compile(r'[&|<>=()*/+?"]| - |.!')


@dataclass
class NameIndex:
    """The states' names, and any keys of which they are the text: a frame's labels, or nodes."""

    names: Sequence[str] | None
    keys: Sequence[Hashable] | None
    _searches: int = 0

    def find(self, name: str) -> int | None:
        """Return the state of a name. An index pays only once there have been a few searches."""
        self._searches += 1
        if self._searches > _MOST_SEARCHES or not self.names:
            return self.places.get(name)
        return self.names.index(name) if name in self.names else None

    @cached_property
    def places(self) -> dict[Hashable, int]:
        """The state of each name and key. Of equal names, the first counts."""
        places: dict[Hashable, int] = {}
        for given in (self.keys or [], self.names or []):
            places.update(zip(reversed(given), reversed(range(len(given))), strict=True))
        return places

    def __getstate__(self) -> dict[str, Any]:
        return {"names": self.names, "keys": self.keys}


@dataclass
class States:
    """A chain's states, and all that names them. See `Chain` for the attributes.

    If `are_nodes`, a key stands for its state, even if it is an integer.
    """

    count: int
    index: NameIndex
    labels: Mapping[str, np.ndarray]
    rewards: Mapping[str, np.ndarray]
    variables: Mapping[str, np.ndarray]
    formulas: Mapping[str, Any]
    are_nodes: bool = False

    def __post_init__(self) -> None:
        self.names, self.keys = self.index.names, self.index.keys

    def distribution(self, name: str, value: Any) -> np.ndarray:
        """Return a start. Text must pick out one state."""
        if (state := self._node(value)) is not None:
            value = state
        elif isinstance(value, str):
            mask = self._state(value)
            chosen = np.flatnonzero(self._named_set(name, value) if mask is None else mask)
            if chosen.size != 1:
                raise InputError(
                    f"{name} is {value!r}, which holds in {chosen.size} states; "
                    "give one state, or a distribution"
                )
            value = chosen[0]
        return vectors.distribution(name, self._aligned(name, value, partial=True), self.count)

    def reward(self, name: str, value: Any) -> np.ndarray:
        """Return a value for each state. A set of states counts as 1 or 0."""
        if isinstance(value, str):
            found = self.rewards.get(value)
            value = self._named_set(name, value, None) if found is None else found
        elif (members := self._members(value)) and all(isinstance(one, str) for one in members):
            value = self.mask(name, members)
        return vectors.state_vector(name, self._aligned(name, value), self.count)

    def variable(self, name: str, value: Any) -> np.ndarray:
        """Return a variable's values, given as such or as an expression."""
        if isinstance(value, str):
            found = self.variables.get(value, self.rewards.get(value))
            value = self._named_set(name, value, None) if found is None else found
        return vectors.variable(name, self._aligned(name, value), self.count)

    def mask(self, name: str, value: Any) -> np.ndarray:
        """Return a set of states."""
        if isinstance(value, str):
            return self._named_set(name, value)
        if (state := self._node(value)) is not None:
            return vectors.state_mask(name, state, self.count)
        members = self._members(value)
        if members and (any(isinstance(one, str) for one in members) or self._are_keys(members)):
            return self._union(name, members)
        aligned = self._aligned(name, value)
        if isinstance(value, Mapping) or self._is_labelled(value):
            if not np.isin(aligned, (0, 1)).all():
                raise InputError(f"{name} is labelled by state, so it must hold true or false")
            aligned = aligned != 0
        return vectors.state_mask(name, aligned, self.count)

    def describe(self, state: int) -> str:
        """Return a state's name, or else its variables, or else its number."""
        if self.names:
            return self.names[state]
        values = (f"{name}={column[state].item()}" for name, column in self.variables.items())
        return ",".join(values).replace("=True", "=true").replace("=False", "=false") or (
            f"state {state}"
        )

    @property
    def _place(self) -> dict[Hashable, int]:
        return self.index.places

    @cached_property
    def _has_integer_nodes(self) -> bool:
        return self.are_nodes and any(isinstance(key, Integral) for key in self.keys or [])

    def _node(self, value: Any) -> int | None:
        """Return the state of a key that is no text, if the value is one."""
        if not self.keys or isinstance(value, str | bool | np.bool_):
            return None
        if isinstance(value, Integral):
            if self._has_integer_nodes and value not in self._place:
                raise InputError(unknown(value, self.keys, "node"))
            return self._place[int(value)] if self._has_integer_nodes else None
        return self._place[value] if is_key(value, self._place) else None

    def _are_keys(self, members: list[Any]) -> bool:
        """Whether a list holds a graph's nodes, and is no mask."""
        if not self.keys:
            return False
        is_mask = len(members) == self.count > 2 and all(one in (0, 1) for one in members)
        return not is_mask and self._node(members[0]) is not None

    def _members(self, value: Any) -> list[Any] | None:
        """Return the items of a collection that may list states by name."""
        if isinstance(value, list | tuple | set | frozenset | range | type({}.keys())):
            return list(value)
        if getattr(value, "ndim", 0) != 1 or not hasattr(value, "tolist"):
            return None
        # NumPy and pandas have these letters for objects, text and integers.
        may_name = "OUTiu" if self._has_integer_nodes and not self._is_labelled(value) else "OUT"
        return value.tolist() if getattr(value.dtype, "kind", "f") in may_name else None

    def _union(self, name: str, members: list[Any]) -> np.ndarray:
        mask = np.zeros(self.count, dtype=bool)
        for one in members:
            if isinstance(one, str) and one not in self.labels and one in self._place:
                mask[self._place[one]] = True
            elif (state := self._node(one)) is not None:
                mask[state] = True
            elif isinstance(one, str | Integral):
                mask |= self.mask(name, one)
            else:
                raise InputError(f"{name}: {unknown(one, self.names or [], 'state')}")
        return mask

    def _is_labelled(self, value: Any) -> bool:
        """Whether the value is a Series whose index names states, and is not only row numbers."""
        if not (self.names and is_pandas(value, "Series")) or is_default(value.index):
            return False
        is_numbered = value.index.dtype.kind in "iu"
        return not is_numbered or any(text_of(key) in self._place for key in value.index)

    def _aligned(self, name: str, value: Any, partial: bool = False) -> Any:
        """Put the entries of a Series or a mapping in the order of the states."""
        if is_pandas(value, "DataFrame") and 1 in value.shape:
            value = value.iloc[0] if value.shape[0] == 1 else value.iloc[:, 0]
        if not (isinstance(value, Mapping) or self._is_labelled(value)):
            return value
        keys = list(value.keys())
        states = [self._state_of(name, key, isinstance(value, Mapping)) for key in keys]
        uses = np.bincount(np.array(states, dtype=np.int64), minlength=self.count)
        if uses.max() > 1:
            raise InputError(f"{name} has two entries for {self.describe(int(uses.argmax()))!r}")
        if not (uses.all() or partial or isinstance(value, Mapping)):
            lacking = [self.describe(state) for state in np.flatnonzero(uses == 0).tolist()]
            raise InputError(f"{name} has no entry for {listed(lacking)}; give every state one")
        entries = host_array(name, list(value.values()) if isinstance(value, Mapping) else value)
        if entries.shape != (len(keys),):
            raise InputError(f"{name} must have one number for each state that it names")
        vector = np.zeros(self.count, entries.dtype)
        vector[states] = entries
        return vector

    def _state_of(self, name: str, key: Hashable, by_number: bool) -> int:
        if by_number and isinstance(key, Integral) and not self._has_integer_nodes:
            if not 0 <= int(key) < self.count:
                raise InputError(
                    f"{name} names state {key}, but the states are 0 to {self.count - 1}"
                )
            return int(key)
        state = self._place.get(text_of(key), self._place.get(key))
        if state is None:
            raise InputError(f"{name}: {unknown(key, self.names or [], 'state')}")
        return state

    def _state(self, text: str) -> np.ndarray | None:
        state = self.index.find(text)
        return None if state is None else np.arange(self.count) == state

    def _known(self, text: str) -> np.ndarray | None:
        """Return the mask of a label or a state."""
        return self.labels[text] if text in self.labels else self._state(text)

    def _named_set(self, name: str, text: str, wanted: str | None = "bool") -> np.ndarray:
        """Look text up as a label or a state, perhaps after "!"; or else evaluate it."""
        for rest in dict.fromkeys([text, text.removeprefix("!"), text.lstrip("!")]):
            if (found := self._known(rest)) is not None:
                return ~found if (len(text) - len(rest)) % 2 else found
        try:
            return self._evaluate(text, wanted)
        except InputError as error:
            word = text.lstrip("!")
            values = {*self.variables, *self.rewards, *self.formulas}
            if _OPERATOR.search(word) or word.partition("-")[0] in values:
                raise InputError(f"{name}: {error}") from None
            rewards = self.rewards if wanted is None else {}
            known = [*self.labels, *rewards, *self.variables, *self.formulas, *(self.names or [])]
            raise InputError(f"{name}: {unknown(word, known, 'name')}") from None

    def _evaluate(self, text: str, wanted: str | None) -> np.ndarray:
        from kryduce import expressions

        tree = expressions.parse(text)
        used = {node.value for node in expressions.names_in(tree)}
        # A state such as "20-29", mistyped, must not pass for a sum.
        if self.names and not used and text.strip() not in ("true", "false"):
            raise InputError(unknown(text, self.names, "state"))
        values: dict[str, Any] = {**self.formulas, **self.rewards, **self.labels, **self.variables}
        values = {str(key): value for key, value in values.items()}
        values |= {f'"{label}"': mask for label, mask in self.labels.items()}
        for word in used - set(values):
            if (mask := self._state(word.strip('"'))) is not None:
                values[word] = mask
        if self.names and used - set(values):
            # The text is refused, and the message may as well suggest a state.
            values = dict.fromkeys(filter(str.isidentifier, self.names[:1000]), False) | values
        return expressions.evaluate(tree, values, self.count, wanted, self._in_message)

    def _in_message(self, state: int) -> str:
        text = self.describe(state)
        return text if text.startswith("state ") else f"state {text}"
