"""What a chain's files hold, and the Chain made from it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from kryduce.backends.transfer import host_csr
from kryduce.io.source import Source
from kryduce.markov import Chain
from kryduce.markov.chains.meaning import as_meant, exported_kind


@dataclass
class Model:
    """A chain as read, before it is checked.

    `kind` is None if the file does not say. A model checker's export holds probabilities or rates;
    for any other file, `meaning` and `absorbing` are those of `as_meant`.
    """

    matrix: Any
    kind: str | None = None
    labels: dict[str, np.ndarray] = field(default_factory=dict)
    rewards: dict[str, np.ndarray] = field(default_factory=dict)
    initial: Any = None
    names: list[str] | None = None
    variables: dict[str, np.ndarray] = field(default_factory=dict)
    is_export: bool = False
    meaning: str | None = None
    absorbing: list[int] = field(default_factory=list)

    _parts: dict[str, list[Any]] = field(default_factory=dict)

    def add_reward(self, name: str, values: np.ndarray, on_transitions: bool) -> None:
        """Add a reward's part on states, or the rate of its part on transitions."""
        parts = self._parts.setdefault(name, [0, 0])
        parts[on_transitions] = parts[on_transitions] + values

    def chain(self, source: Source, kind: str | None, normalize: bool) -> Chain:
        """Return the Chain. Several initial states give an even start over them."""
        if kind and self.kind and kind != self.kind:
            raise source.error(f"the file says that it is a {self.kind}, but kind is {kind!r}")
        starts = next((mask for name, mask in self.labels.items() if name.lower() == "init"), None)
        if self.initial is None and starts is not None and starts.any():
            self.initial = starts / np.count_nonzero(starts)
        with source.blamed():
            matrix, kind = self.matrix, kind or self.kind
            if not isinstance(matrix, sp.csr_array) or matrix.dtype != np.float64:
                matrix = host_csr("chain", matrix, np.float64)
            if self.is_export:
                kind = kind or ("dtmc" if normalize else exported_kind(matrix))
            elif matrix.shape[0] == matrix.shape[1]:
                matrix, kind, normalize = as_meant(
                    matrix, kind, normalize, self.meaning, self.names, self.absorbing
                )
            chain = Chain(
                matrix,
                kind=kind,
                initial=self.initial,
                labels=self.labels,
                rewards=self.rewards,
                names=self.names,
                variables=self.variables,
                normalize=normalize,
            )
            for name, parts in self._parts.items():
                chain.add_reward(name, *parts)
        return chain
