"""From the strides of a march to the value and the error at each time."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from kryduce.errors import InputError
from kryduce.markov.chains.chain import Chain
from kryduce.markov.exploration import Model
from kryduce.markov.exploration.table import StateTable
from kryduce.markov.finite_time.projection.snapshot import Snapshot, Stride

# Where a reward has no bound, lost mass is taken to earn this many times the most that was seen on
# the set and its rim. While nothing there earns, it is taken to earn 1.
_BEYOND = 2


class Answer(NamedTuple):
    """A value, its error, and the error of the distribution behind it."""

    value: Any
    error: float
    bound: float


class Numbers:
    """The chance of the target plus the expected reward, or the reward's total over time.

    Attributes
    ----------
    certified : bool
        Whether the reward has a bound, without which the errors are estimates.
    size : float
        The most that a unit of lost mass can earn.
    """

    def __init__(self, model: Model, reward: Any, has_target: bool) -> None:
        self._reward, self._describe = reward, model.rule.packing.describe
        low, high = (reward.low, reward.high) if reward else (0.0, 0.0)
        self._width = max(high, float(has_target)) - min(low, 0.0)
        self.certified = math.isfinite(self._width)
        self.size = max(-low, high, float(has_target)) if self.certified else 1.0
        self._most_seen = 0.0
        self._states: np.ndarray | None = None
        self._total = Answer(0.0, 0.0, 0.0)
        self._exposure = 0.0

    def at(self, snapshot: Snapshot) -> Answer:
        """Return the answer for a snapshot."""
        value, rounding = self._expectation(snapshot)
        error = min(snapshot.bound * self.size + rounding, self._width)
        return Answer(value, self._honest(error, snapshot), snapshot.bound + snapshot.relative)

    def until(self, stride: Stride) -> Answer:
        """Return the total up to a stride's end. Strides must come in their order."""
        assert stride.average is not None
        mean, span, time = stride.average, stride.end.time - stride.start, stride.end.time
        value, rounding = self._expectation(mean)
        total = Answer(
            self._total.value + span * value,
            self._total.error + span * rounding,
            self._total.bound + span * mean.bound,
        )
        self._total = total if stride.is_last else self._total
        error = min(total.bound * self.size + total.error, self._width * time)
        return Answer(total.value, self._honest(error, mean), total.bound / time + mean.relative)

    def _honest(self, error: float, snapshot: Snapshot) -> float:
        """With much of the mass lost, an unbounded reward has not even an estimate."""
        return error if self.certified or snapshot.bound < 0.05 else math.inf

    def _expectation(self, snapshot: Snapshot) -> tuple[float, float]:
        value = magnitude = snapshot.reached
        if self._reward and snapshot.mass.size:
            if snapshot.states is not self._states:
                self._states, self._values = snapshot.states, self._rewards(snapshot.states)
                if not self.certified:
                    beyond = self._values if snapshot.rim is None else self._rewards(snapshot.rim)
                    for values in (self._values, beyond):
                        self._most_seen = float(abs(values).max(initial=self._most_seen))
                    self.size = _BEYOND * self._most_seen or 1.0
            terms = self._values * snapshot.mass
            value, magnitude = value + float(terms.sum()), magnitude + float(abs(terms).sum())
        return value, magnitude and magnitude * snapshot.relative

    def _rewards(self, states: np.ndarray) -> np.ndarray:
        values = np.asarray(self._reward(states) if states.shape[1] else (), np.float64)
        if not (finite := np.isfinite(values)).all():
            state = self._describe(states[:, np.argmin(finite)])
            raise InputError(f"the reward is not a finite number in {state}")
        return values


class Distributions:
    """Distributions, or the time spent in each state, over all states that any of them holds."""

    certified, size = True, 1.0

    def __init__(self, model: Model, require: Callable[[int], None]) -> None:
        self._model, self._packing, self._require = model, model.rule.packing, require
        self._table = StateTable(self._packing)
        self._states: np.ndarray | None = None
        self._total, self._bound = np.zeros(0), 0.0

    def at(self, snapshot: Snapshot) -> Answer:
        """Return the answer for a snapshot. Its value lacks the states that are found later."""
        bound = min(snapshot.bound + snapshot.relative, 2.0)
        return Answer(self._numbered(snapshot), bound, bound)

    def until(self, stride: Stride) -> Answer:
        """Return the total up to a stride's end. Strides must come in their order."""
        assert stride.average is not None
        span, (total, bound, _) = stride.end.time - stride.start, self.at(stride.average)
        total, bound = span * total, self._bound + span * bound
        total[: self._total.size] += self._total
        if stride.is_last:
            self._total, self._bound = total, bound
        return Answer(total, bound, bound / stride.end.time)

    def gather(self, values: list[np.ndarray]) -> tuple[np.ndarray, Chain]:
        """Return the values as rows over the sorted states, and a chain that describes those."""
        if not self._table.count:
            self._table.add(self._packing.pack(self._model.initial_states()))
        order = np.lexsort(self._table.codes[::-1])
        states, rank = self._packing.unpack(self._table.codes[:, order]), np.argsort(order)
        rows = np.zeros((len(values), order.size))
        for row, value in zip(rows, values, strict=True):
            row[rank[: value.size]] = value
        chain = described(self._model, states.shape[1])
        chain.variables = self._packing.columns(states)
        chain.formulas = self._model.definition.names
        labels = self._model.definition.labels.items()
        chain.labels = {name: self._model.evaluate(tree, states) for name, tree in labels}
        return rows, chain

    def _numbered(self, snapshot: Snapshot) -> np.ndarray:
        held = np.flatnonzero(snapshot.mass)
        numbers, _ = self._table.add(self._packing.pack(snapshot.states[:, held]))
        self._require(self._table.count)
        vector = np.zeros(self._table.count)
        vector[numbers] = snapshot.mass[held]
        return vector


def described(model: Model, states: int) -> Chain:
    """Return a chain of the model's kind that stands still, to label a result with."""
    return Chain(sp.eye_array(states, format="csr"), kind=model.kind)
