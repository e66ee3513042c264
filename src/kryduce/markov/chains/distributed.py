"""A chain whose rows are spread over the ranks of a distributed back end."""

import copy
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from kryduce.backends import Backend
from kryduce.backends.mpi.halo import Halo, LocalRows
from kryduce.backends.transfer import host_array
from kryduce.errors import InputError
from kryduce.markov.chains import validation, vectors
from kryduce.markov.chains.chain import Chain


class DistributedChain(Chain):
    """One rank's share of a chain. `states` counts its own states; its methods are collective.

    The share is checked as a chain of its own, in which the states of other ranks are absorbing.
    It is given as the rank's rows, or as a whole Chain, which the ranks then split evenly.
    """

    def __init__(self, rows: Any, kind: str | None, backend: Backend) -> None:
        self._whole: Chain | None = None
        if isinstance(rows, DistributedChain):  # from a model, which asks with its own slices
            vars(self).update(vars(rows), _whole=None)
            return
        with backend.together():
            if isinstance(rows, Chain):
                self._whole, kind, rows = rows, rows.kind, _own_rows(rows, kind, backend)
        self._halo = halo = Halo(backend, "the chain", rows, np.float64)
        matrix, halo.matrix = halo.matrix, halo.matrix[:0]  # the plan needs it no more
        matrix.sort_indices()
        if kind is None:
            # A rank of empty rows has no opinion.
            votes = backend.across(validation.infer_kind(matrix) if matrix.nnz else None, set)
            kind = "dtmc" if votes - {None} == {"dtmc"} else "ctmc"
        outside = np.arange(matrix.shape[0]) >= halo.length
        if kind == "dtmc":
            matrix = matrix + sp.diags_array(outside.astype(np.float64))
        # Whether the diagonal is given, or only rates are, is one choice for the whole chain.
        has_diagonal = backend.across(bool(matrix.diagonal().min() < 0), any)
        with backend.together():
            try:
                if kind == "ctmc" and has_diagonal and matrix.nnz and matrix.diagonal().min() >= 0:
                    raise InputError("its rows have no diagonal, but those of other ranks do")
                self._share = Chain(matrix, kind=kind)
            except InputError as error:
                raise InputError(
                    f"counting rows from its first, state {halo.first}: {error}"
                ) from None
        self.home, self.kind, self.states = backend, kind, halo.length
        self.leaky, self.rate, self.names, self.initial = False, None, None, None
        self.labels, self.rewards, self.variables = {}, {}, {}
        self._adopt(self._share)

    def __repr__(self) -> str:
        return f"<Chain: {self.kind}, {self.states} of {self._halo.states} states on this rank>"

    @property
    def is_operator(self) -> bool:
        return False

    @property
    def nnz(self) -> int:
        return self._nnz

    @property
    def exit_rate(self) -> float:
        return self._exit_rate

    def uniformized(self, rate: float | None = None) -> Self:
        if self.kind == "dtmc":
            return self
        chain = copy.copy(self)
        chain.kind = "dtmc"
        chain._adopt(self._share.uniformized(rate or self._exit_rate or 1.0))
        return chain

    def absorbing(self, mask: np.ndarray) -> Self:
        """Return the chain in which the masked states are never left."""
        chain, moving = copy.copy(self), np.pad(~mask, (0, self._share.states - self.states))
        matrix = sp.diags_array(moving.astype(np.float64)) @ self._share.matrix
        matrix = matrix + sp.diags_array(~moving * float(self.kind == "dtmc"))
        chain._adopt(Chain(matrix, kind=self.kind))
        return chain

    def start(self, p0: Any) -> np.ndarray:
        with self.home.together():
            if self._whole:
                p0 = self._own(self._whole.start(p0))
            if p0 is None:
                raise InputError("pass p0: a state, or this rank's slice of a distribution")
            is_state = host_array("p0", p0).ndim == 0
            vector = (
                self._mask(p0, "p0") * 1.0
                if is_state
                else vectors.state_vector("p0", p0, self.states)
            )
            if vector.min(initial=0) < 0:
                raise InputError(f"p0 is negative at state {self._halo.first + np.argmin(vector)}")
        mass = self.home.across(float(vector.sum()), sum)
        if abs(mass - 1) > validation.ROW_SLACK:
            raise InputError(
                f"p0 sums to {mass:.9g} over the ranks, not 1, so it is no distribution"
            )
        return vector / mass

    def reward(self, reward: Any) -> np.ndarray:
        with self.home.together():
            return self._own(self._whole.reward(reward)) if self._whole else super().reward(reward)

    def mask(self, states: Any, name: str = "target") -> np.ndarray:
        with self.home.together():
            if self._whole:
                return self._own(self._whole.mask(states, name))
            return self._mask(states, name)

    def _own(self, vector: np.ndarray) -> np.ndarray:
        return vector[self._halo.first : self._halo.first + self.states]

    def _mask(self, states: Any, name: str) -> np.ndarray:
        """Take this rank's slice of a mask, or global state numbers."""
        listed, halo = host_array(name, states), self._halo
        if listed.dtype.kind == "b":
            return vectors.state_mask(name, listed, self.states)
        is_known = listed.dtype.kind in "iu" and np.all((listed >= 0) & (listed < halo.states))
        if listed.size and not is_known:
            raise InputError(
                f"{name} must be a boolean slice, or states from 0 to {halo.states - 1}"
            )
        return np.isin(np.arange(halo.first, halo.first + self.states), listed)

    def _adopt(self, share: Chain) -> None:
        self._share, self.matrix = share, LocalRows(self._halo, share.matrix)
        self._exit_rate = self.home.across(share.exit_rate, max)
        self._nnz = self.home.across(share.nnz, sum)


def _own_rows(chain: Chain, kind: str | None, backend: Any) -> sp.csr_array:
    if chain.is_operator or chain.leaky:
        raise InputError("a distributed back end takes neither an operator nor a leaky chain")
    validation.require_kind(kind, chain.kind)
    rank, ranks = backend.comm.rank, backend.comm.size
    return chain.matrix[chain.states * rank // ranks : chain.states * (rank + 1) // ranks]
