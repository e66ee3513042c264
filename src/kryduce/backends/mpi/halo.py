"""One rank's rows of a distributed matrix, and the exchange of boundary entries."""

from contextlib import AbstractContextManager, ExitStack
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from kryduce.backends.basis import Basis
from kryduce.backends.stepper import Costs, Stepper
from kryduce.backends.transfer import host_csr, is_operator
from kryduce.errors import InputError
from kryduce.results import Array


class Halo:
    """The plan for exchanging the entries of other ranks that this rank's rows touch: its ghosts.

    An extended vector holds the rank's own entries, its ghosts, and one spare entry, so that it is
    never empty. Making the plan is collective.

    Attributes
    ----------
    first, length, states : int
        This rank's first row, its rows, and the rows of all ranks.
    matrix : scipy.sparse.csr_array
        The rows on extended numbers, with empty rows below to make it square.
    """

    def __init__(self, backend: Any, name: str, rows: Any, dtype: Any = None) -> None:
        self.backend, comm = backend, backend.comm
        with backend.together():
            if is_operator(rows) or hasattr(rows, "kind"):
                raise InputError(
                    f"on a distributed back end, {name} must be this rank's rows as a matrix"
                )
            rows = host_csr(name, rows, dtype)
        shapes = comm.allgather(rows.shape)
        offsets = np.cumsum([0, *(shape[0] for shape in shapes)])
        self.first, self.length, self.states = (
            int(offsets[comm.rank]),
            rows.shape[0],
            int(offsets[-1]),
        )
        if not self.states or any(shape[1] != self.states for shape in shapes):
            raise InputError(
                f"the ranks' shares of {name} have the shapes {shapes}, which make no square matrix"
            )
        columns = rows.indices - self.first
        foreign = (columns < 0) | (columns >= self.length)
        ghosts, which = np.unique(rows.indices[foreign], return_inverse=True)
        columns[foreign] = self.length + which
        self._ghosts, size = ghosts.size, self.length + ghosts.size + 1
        indptr = np.pad(rows.indptr, (0, size - self.length), mode="edge")
        self.matrix = sp.csr_array((rows.data, columns, indptr), shape=(size, size))

        bounds = np.searchsorted(ghosts, offsets).tolist()
        wanted = [slice(bounds[rank], bounds[rank + 1]) for rank in range(comm.size)]
        asked = comm.alltoall([ghosts[part] - offsets[rank] for rank, part in enumerate(wanted)])
        self._owners = [(rank, part) for rank, part in enumerate(wanted) if part.stop > part.start]
        self._users = [
            (rank, backend.to_device(index, np.int64))
            for rank, index in enumerate(asked)
            if index.size
        ]

    @property
    def neighbours(self) -> int:
        """The ranks whose rows touch this rank's entries."""
        return len(self._users)

    def extend(self, vector: Array, fetch: bool) -> Array:
        """Return the extended vector. Its ghosts are fetched from their owners, or else zero."""
        backend = self.backend
        ghosts = np.zeros(self._ghosts + 1, vector.dtype)
        if fetch:
            outgoing = [(rank, backend.to_host(vector[index])) for rank, index in self._users]
            self._exchange(outgoing, [(rank, ghosts[part]) for rank, part in self._owners])
        return backend.xp.concat([vector, backend.to_device(ghosts, vector.dtype)])

    def fold(self, extended: Array) -> Array:
        """Add each ghost of an extended vector to its owner's entry, and return the rank's own."""
        backend, vector = self.backend, extended[: self.length]
        ghosts = backend.to_host(extended[self.length :])
        incoming = [(rank, np.empty(index.shape[0], ghosts.dtype)) for rank, index in self._users]
        self._exchange([(rank, ghosts[part]) for rank, part in self._owners], incoming)
        for (_, index), (_, values) in zip(self._users, incoming, strict=True):
            vector[index] += backend.to_device(values, vector.dtype)
        return vector

    def _exchange(self, outgoing: list, incoming: list) -> None:
        comm = self.backend.comm
        requests = [comm.Irecv(buffer, rank) for rank, buffer in incoming]
        self.backend.wait_all(requests + [comm.Isend(buffer, rank) for rank, buffer in outgoing])


class LocalRows(NamedTuple):
    """A rank's share of a transition matrix, or of its transpose, on extended numbers."""

    halo: Halo
    matrix: sp.csr_array
    transposed: bool = False

    @property
    def T(self) -> "LocalRows":
        """The share of the transpose."""
        return self._replace(transposed=not self.transposed)


class HaloStepper(Stepper):
    """Steps by the rank's own stepper, and one exchange with its neighbours."""

    def __init__(self, rows: LocalRows, products: float) -> None:
        self._halo, self._transposed = halo, transposed = rows.halo, rows.transposed
        backend = halo.backend
        self._inner: Stepper = backend.local.stepper(
            rows.matrix.T if transposed else rows.matrix, products
        )
        inner, latency = self._inner.costs, 10 * self._inner.costs.call
        mine = (
            inner.product + 3 * inner.row + latency,
            inner.row,
            inner.call,
            self._inner.depth + halo.neighbours,
            halo.length,
        )
        # The slowest rank sets the pace, and all must reckon alike.
        *costs, depth, longest = backend.across(
            mine, lambda shares: np.max(shares, axis=0).tolist()
        )
        super().__init__(backend, halo.length, int(depth), Costs(costs[0], costs[1], costs[2]))
        self.states, self.longest = halo.states, int(longest)
        self.drops = not transposed and backend.across(self._inner.drops, any)

    def basis(self, capacity: int | None = None, length: int | None = None) -> Basis:
        basis = self._inner.basis(capacity, self.length)
        basis.backend = self.backend
        return basis

    def scope(self) -> AbstractContextManager[Any]:
        stack = ExitStack()
        stack.enter_context(self.backend.scope())
        stack.enter_context(self._inner.scope())
        return stack

    def _step(self, vector: Array) -> Array:
        product = self._inner.power(self._halo.extend(vector, fetch=self._transposed), 1)
        return product[: self.length] if self._transposed else self._halo.fold(product)

    def _inexact(
        self, vector: Array, count: int, weights: np.ndarray | None, floor: float
    ) -> tuple[Array, Array, float]:
        total, dropped = None if weights is None else float(weights[0]) * vector, 0.0
        for done in range(1, count + 1):
            extended = self._halo.extend(vector, fetch=False)
            if self._inner.drops:
                _, product, lost = self._inner.inexact(extended, 1, None, floor)
            else:
                product, lost = self._inner.power(extended, 1), 0.0
            vector, dropped = self._halo.fold(product), dropped + lost
            if weights is not None:
                total += float(weights[done]) * vector
        return total, vector, self.backend.across(dropped, sum)
