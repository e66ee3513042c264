"""The Unified Markov Binary format, version 1: a tar archive of raw arrays."""

import json
from typing import Any

import numpy as np
import scipy.sparse as sp

from kryduce.errors import InputError
from kryduce.io.model import Model
from kryduce.io.source import Source


def is_umb(source: Source) -> bool:
    """Whether the file is an archive with an index."""
    return "index.json" in source.members


def read_umb(source: Source) -> Model:
    """Read a chain with its start, labels and rewards."""
    try:
        return _Archive(source).model()
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise source.error(f"index.json is damaged ({type(error).__name__}: {error})") from None


class _Archive:
    def __init__(self, source: Source) -> None:
        self._source = source
        self._index = json.loads(source.members["index.json"])
        self._system = system = self._index["transition-system"]
        if self._index.get("format-version") != 1:
            raise source.error(f"UMB version {self._index.get('format-version')} is not supported")
        self._states, self._branches = int(system["#states"]), int(system["#branches"])
        if system["#players"] or system["time"] not in ("discrete", "stochastic"):
            raise source.error("this is a decision process or a game, not a Markov chain")
        if self._states < 1:
            raise source.error("the model has no states")
        source.require_room(self._states, "states")
        source.require_room(self._branches, "transitions")
        self._choices = self._pointers(
            "state-to-choices.bin", self._states, int(system["#choices"])
        )
        if np.diff(self._choices).max() > 1:
            raise source.error(
                "a state has several choices: a decision process, not a Markov chain"
            )

    def model(self) -> Model:
        system, states = self._system, self._states
        starts = self._pointers("choice-to-branches.bin", int(self._choices[-1]), self._branches)
        sources = np.repeat(np.arange(states), np.diff(starts[self._choices]))
        targets = self._array("branch-to-target.bin", "<i8", self._branches)
        if targets.size and not 0 <= targets.min() <= targets.max() < states:
            raise self._source.error("branch-to-target.bin names a state out of range")
        values = self._numbers(
            "branch-to-probability.bin", system["branch-probability-type"], self._branches
        )
        continuous = system["time"] == "stochastic"
        if continuous:
            exits = self._numbers("state-to-exit-rate.bin", system["exit-rate-type"], states)
            with np.errstate(all="ignore"):
                values = values * exits[sources]
        matrix = sp.csr_array((values, (sources, targets)), shape=(states, states))
        model = Model(matrix, "ctmc" if continuous else "dtmc")
        if "state-is-initial.bin" in self._source.members:
            model.labels["init"] = self._bits("state-is-initial.bin")

        annotations = self._index.get("annotations") or {}
        for key, entry in (annotations.get("aps") or {}).items():
            if "states" in entry["applies-to"]:
                model.labels[str(entry.get("alias") or key)] = self._bits(
                    f"annotations/aps/{key}/states/values.bin"
                )
        owners = {
            "choices": np.repeat(np.arange(states), np.diff(self._choices)),
            "branches": sources,
        }
        for key, entry in (annotations.get("rewards") or {}).items():
            for place in entry["applies-to"]:
                count = states if place == "states" else owners[place].size
                rewards = self._numbers(
                    f"annotations/rewards/{key}/{place}/values.bin", entry["type"], count
                )
                with np.errstate(all="ignore"):
                    if place != "states":
                        rates = values if place == "branches" else matrix.sum(axis=1)[owners[place]]
                        rewards = np.bincount(owners[place], rewards * rates, states)
                model.add_reward(str(entry.get("alias") or key), rewards, place != "states")
        return model

    def _array(self, name: str, dtype: str, count: int) -> np.ndarray:
        content = self._source.members.get(name)
        if content is None or len(content) != count * np.dtype(dtype).itemsize:
            fault = (
                "missing" if content is None else f"{len(content)} bytes long, not {count} entries"
            )
            raise self._source.error(f"{name} is {fault}; the archive is truncated or damaged")
        return np.frombuffer(content, dtype)

    def _pointers(self, name: str, count: int, total: int) -> np.ndarray:
        """Read where each item's entries start. An absent file means one entry each."""
        absent = name not in self._source.members
        pointers = np.arange(count + 1) if absent else self._array(name, "<i8", count + 1)
        if (
            pointers[0]
            or pointers[-1] != total
            or pointers.min() < 0
            or np.any(np.diff(pointers) < 0)
        ):
            raise self._source.error(f"{name} disagrees with the counts in index.json")
        return pointers

    def _numbers(self, name: str, kind: dict[str, Any], count: int) -> np.ndarray:
        if kind["type"] == "rational":
            # A signed numerator and an unsigned denominator, of any equal width.
            width = int(kind.get("size", 128)) // 16
            raw = self._array(name, f"V{width}", 2 * count).tolist()
            tops = (int.from_bytes(top, "little", signed=True) for top in raw[::2])
            try:
                return np.array(
                    [
                        top / int.from_bytes(b, "little")
                        for top, b in zip(tops, raw[1::2], strict=True)
                    ]
                )
            except (ZeroDivisionError, OverflowError):
                raise self._source.error(
                    f"{name} holds a fraction that is no finite number"
                ) from None
        dtype = {"double": "<f8", "int": "<i8", "uint": "<u8"}.get(kind["type"])
        if dtype is None:
            raise self._source.error(
                f"values of type {kind['type']} are not supported; export numbers"
            )
        return self._array(name, dtype, count).astype(np.float64)

    def _bits(self, name: str) -> np.ndarray:
        packed = self._array(name, "u1", -(-self._states // 64) * 8)
        return np.unpackbits(packed, count=self._states, bitorder="little").astype(bool)
