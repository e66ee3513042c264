"""The times and states along the axes of an answer: its frame, and its marginals."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from kryduce.backends.transfer import download
from kryduce.errors import BackendError, InputError
from kryduce.markov.chains.states import States
from kryduce.markov.chains.vectors import membership
from kryduce.results import Array, Marginal, Result


@dataclass(frozen=True, eq=False)
class Axes:
    """What a Result keeps of the question that it answers. It does not hold the matrix.

    Attributes
    ----------
    states : States
    times : ndarray
        As they were asked for, so without an axis for one time. The long run is infinity.
    by_start : bool
        Whether the last axis runs over the starts.
    kind : {"dtmc", "ctmc"}
    """

    states: States
    times: np.ndarray
    by_start: bool
    kind: str

    def has_states(self, value: Array) -> bool:
        """Whether the value has an entry for each state."""
        return len(getattr(value, "shape", ())) > self.times.ndim

    def to_pandas(self, result: Result) -> Any:
        """See `Result.to_pandas`."""
        try:
            import pandas as pd
        except ImportError:
            raise BackendError("frames need kryduce installed with the 'pandas' extra") from None
        index = pd.Index(self.times.ravel(), name="time")
        values, errors = (np.array(download(part)) for part in (result.value, result.error))
        if not self.has_states(result.value):
            return pd.DataFrame({"value": values.ravel(), "error": errors.ravel()}, index=index)
        columns = self._columns(pd, values.shape[-1])
        frame = pd.DataFrame(values.reshape(len(index), len(columns)), index, columns)
        frame.attrs.update(error=np.atleast_1d(errors).tolist(), certified=result.certified)
        return frame

    def marginal(self, result: Result, name: str) -> Marginal:
        """See `Result.marginal`."""
        if self.by_start or not self.has_states(result.value):
            raise InputError(
                "a marginal needs a distribution over the states; ask from one start, "
                "without a reward or a target"
            )
        if not isinstance(name, str):
            raise InputError(f"name must be a variable or an expression, not {name!r}")
        values, group = np.unique(self.states.variable("marginal", name), return_inverse=True)
        return Marginal(values, np.asarray(download(result.value)) @ membership(group))

    def _columns(self, pd: Any, count: int) -> Any:
        states, title = self.states, "start" if self.by_start else "state"
        if states.names:
            return pd.Index(list(states.keys or states.names), name=title, tupleize_cols=False)
        if states.variables:
            index = pd.MultiIndex.from_arrays(
                [*states.variables.values()], names=[*states.variables]
            )
            if index.is_unique:
                return index if index.nlevels > 1 else index.get_level_values(0)
        return pd.RangeIndex(count, name=title)
