"""What a chain's files hold, and the Chain made from it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from kryduce.backends.transfer import host_csr
from kryduce.errors import InputError
from kryduce.io.source import Source
from kryduce.markov import Chain
from kryduce.markov.chains.validation import ROW_SLACK, infer_kind, row_sums
from kryduce.markov.chains.vectors import reward_structure

# A file with this share of rows summing to 1, or with all of them this near, may be a broken DTMC.
_MOST_ROWS, _NEARLY = 0.6, 0.05
_SAY_KIND = "say which with kind='dtmc' or 'ctmc' (--kind on the command line)"


@dataclass
class Model:
    """A chain as read, before it is checked. `kind` is None if the file does not say."""

    matrix: Any
    kind: str | None = None
    labels: dict[str, np.ndarray] = field(default_factory=dict)
    rewards: dict[str, np.ndarray] = field(default_factory=dict)
    initial: Any = None
    names: list[str] | None = None
    variables: dict[str, np.ndarray] = field(default_factory=dict)

    _parts: dict[str, list[Any]] = field(default_factory=dict)

    def add_reward(self, name: str, values: np.ndarray, on_transitions: bool) -> None:
        """Add a reward's part on states, or the rate of its part on transitions."""
        parts = self._parts.setdefault(name, [0, 0])
        parts[on_transitions] = parts[on_transitions] + values
        self.rewards.update(reward_structure(name, *parts))

    def chain(self, source: Source, kind: str | None) -> Chain:
        """Return the Chain. Several initial states give an even start over them."""
        if kind and self.kind and kind != self.kind:
            raise source.error(f"the file says that it is a {self.kind}, but kind is {kind!r}")
        starts = next((mask for name, mask in self.labels.items() if name.lower() == "init"), None)
        if self.initial is None and starts is not None and starts.any():
            self.initial = starts / np.count_nonzero(starts)
        with source.blamed():
            return Chain(
                self.matrix,
                kind=kind or self.kind or _guess_kind(self.matrix),
                initial=self.initial,
                labels=self.labels,
                rewards=self.rewards,
                names=self.names,
                variables=self.variables,
            )


def _guess_kind(matrix: Any) -> str | None:
    if not isinstance(matrix, sp.csr_array) or matrix.dtype != np.float64:
        matrix = host_csr("chain", matrix, np.float64)
    if matrix.shape[0] != matrix.shape[1] or not matrix.nnz or not matrix.data.min() >= 0:
        return infer_kind(matrix) if matrix.shape[0] == matrix.shape[1] else None
    sums = row_sums(matrix)
    gaps = np.where(sums > 0, np.abs(sums - 1), 0)
    faulty = np.count_nonzero(gaps > ROW_SLACK)
    if not faulty:
        return "dtmc"
    row = int(np.argmax(gaps > ROW_SLACK))
    if np.all(np.abs(matrix.sum(axis=0) - 1) <= ROW_SLACK):
        raise InputError(
            f"the columns sum to 1 but row {row} sums to {sums[row]:.9g}; store the transpose, "
            "or pass kind='ctmc' (--kind on the command line) if these are rates"
        )
    if faulty < (1 - _MOST_ROWS) * np.count_nonzero(sums) or gaps.max() < _NEARLY:
        raise InputError(
            f"nearly every row sums to 1, or close to it, but row {row} sums to {sums[row]:.9g}. "
            f"This is a broken discrete-time chain or a table of rates; {_SAY_KIND}"
        )
    return "ctmc"
