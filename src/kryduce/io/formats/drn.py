"""Storm's ``.drn`` format."""

import re
from array import array

import numpy as np

from kryduce.io.model import Model
from kryduce.io.source import Lines, Source
from kryduce.io.triplets import Triplets, parse_index, parse_number

_STATE = re.compile(r"(?i)state\s+(\S+)\s*(?:!\s*(\S+))?\s*(?:\[([^\]]*)\])?(.*)")
_ACTION = re.compile(r"(?i)action\s+[^\[]*(?:\[([^\]]*)\])?")
_LABEL = re.compile(r'"([^"]*)"|(\S+)')


def is_drn(source: Source) -> bool:
    """Whether one of the first lines declares a model type."""
    with source.lines() as lines:
        return any(
            line.lower().startswith("@type") for _, line in zip(range(50), lines, strict=False)
        )


def read_drn(source: Source) -> Model:
    """Read a chain with its labels and rewards."""
    with source.lines() as lines:
        body = _Body(lines, _read_header(lines))
        for line in lines:
            try:
                body.take(line)
            except ValueError as error:
                raise lines.error(str(error)) from None
        return body.finish()


def _read_header(lines: Lines) -> dict[str, list[str]]:
    """Return the lines under each ``@`` key."""
    header: dict[str, list[str]] = {}
    key = ""
    for line in lines:
        if line.startswith("@"):
            key, _, line = (part.strip() for part in line[1:].partition(":"))
            if (key := key.lower()) == "model":
                return header
        if line and not line.startswith("//"):
            header.setdefault(key, []).append(line)
            if key == "type" and line.lower() not in ("dtmc", "ctmc"):
                raise lines.error(f"this is a model of type {line[:20]}, not a Markov chain")
            if key == "parameters" or (
                key == "value_type" and line.lower() not in ("double", "rational")
            ):
                raise lines.error(
                    "parametric and interval models are not supported; export numbers"
                )
            if key == "nr_states":
                if not re.fullmatch("[1-9][0-9]{0,17}", line):
                    raise lines.error(f"{line[:40]!r} is not a number of states")
                lines.source.require_room(int(line), "states", lines.number)
    raise lines.error("the header has no @model; is the file truncated?")


class _Body:
    """Gathers the states, a line at a time."""

    def __init__(self, lines: Lines, header: dict[str, list[str]]) -> None:
        if "type" not in header or "nr_states" not in header:
            raise lines.error("the header needs @type and @nr_states")
        self._lines, self._kind = lines, header["type"][0].lower()
        self._states = int(header["nr_states"][0])
        self._reward_names = " ".join(header.get("reward_models", [])).split()
        pairs = (line.partition(":") for line in header.get("placeholders", []))
        self._placeholders = {name.strip(): value.strip() for name, _, value in pairs}
        self._entries = array("q"), array("q"), array("d")
        self._labels: dict[str, list[int]] = {}
        self._rewards: dict[tuple[int, bool], np.ndarray] = {}
        self._state, self._actions = -1, 0
        self._exit_rate: float | None = None
        self._outflow = 0.0

    def take(self, line: str) -> None:
        if line[0] in "0123456789" and self._state >= 0:
            target, colon, text = line.partition(":")
            if not colon or (value := self._number(text)) < 0:
                raise ValueError("expected 'target : value', with a value of 0 or more")
            self._entries[1].append(parse_index(target.strip(), 0, self._states))
            self._entries[0].append(self._state)
            self._entries[2].append(value)
            self._outflow += value
        elif state := _STATE.match(line):
            self._close_state()
            if parse_index(state[1], 0, self._states) != self._state + 1:
                raise ValueError(f"expected state {self._state + 1}, found state {state[1]}")
            self._state, self._actions, self._outflow = self._state + 1, 0, 0.0
            self._exit_rate = self._number(state[2]) if state[2] else None
            self._take_rewards(state[3], on_transitions=False)
            for quoted, plain in _LABEL.findall(state[4].partition("//")[0]):
                self._labels.setdefault(quoted or plain, []).append(self._state)
        elif (action := _ACTION.match(line)) and self._state >= 0:
            self._actions += 1
            if self._actions > 1:
                raise ValueError("a second action means a decision process, not a Markov chain")
            self._take_rewards(action[1], on_transitions=True)
        elif not line.startswith("//"):
            raise ValueError(f"expected a state, an action or a transition, found {line[:40]!r}")

    def finish(self) -> Model:
        try:
            if self._state + 1 != self._states:
                raise ValueError(
                    f"{self._states} states are declared, but {self._state + 1} are listed"
                )
            if not self._outflow:
                raise ValueError("the last state has no transition")
            self._close_state()
        except ValueError as error:
            raise self._lines.error(f"{error}; is the file truncated?") from None
        matrix = Triplets(*map(np.asarray, self._entries)).matrix(self._states)
        everything = np.arange(self._states)
        labels = {name: np.isin(everything, states) for name, states in self._labels.items()}
        model = Model(matrix, self._kind, labels)
        for (index, on_transitions), values in sorted(self._rewards.items()):
            name = self._reward_names[index] if index < len(self._reward_names) else "reward"
            scale = matrix.sum(axis=1) if on_transitions else 1
            model.add_reward(name, values * scale, on_transitions)
        return model

    def _number(self, text: str) -> float:
        return parse_number(self._placeholders.get(text.strip(), text.strip()))

    def _close_state(self) -> None:
        due = self._exit_rate if self._kind == "ctmc" else 1.0 if self._outflow else None
        if due is not None and abs(self._outflow - due) > 1e-4 * due:
            raise ValueError(
                f"the values of state {self._state} sum to {self._outflow:.9g}, not {due:.9g}"
            )

    def _take_rewards(self, text: str | None, on_transitions: bool) -> None:
        values = text.split(",") if text and text.strip() else []
        if len(values) > max(len(self._reward_names), 1):
            raise ValueError(
                f"{len(values)} rewards are given, but {len(self._reward_names)} declared"
            )
        for index, value in enumerate(values):
            if (index, on_transitions) not in self._rewards:
                self._rewards[index, on_transitions] = np.zeros(self._states)
            self._rewards[index, on_transitions][self._state] = self._number(value)
