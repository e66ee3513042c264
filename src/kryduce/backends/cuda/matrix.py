"""A chain's matrix on a GPU, where it can be checked and laid out without a visit to the host."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from kryduce.backends.base import Backend
from kryduce.backends.cuda.kernels import elementwise
from kryduce.backends.stepper import LONGEST_RUN
from kryduce.results import Array


class Stage(NamedTuple):
    """A CSR matrix on the device, with rows of at most `depth` entries, and `width` columns."""

    data: Array
    indices: Array
    indptr: Array
    depth: int
    width: int


@dataclass(frozen=True, eq=False)
class DeviceMatrix:
    """A square matrix of doubles: its diagonal, and triplets that hold all other entries.

    No place occurs twice among the triplets, and those on the diagonal have the value zero. Work
    on it belongs inside its back end's scope.
    """

    backend: Backend
    rows: Array
    columns: Array
    values: Array
    diagonal: Array

    @classmethod
    def from_input(cls, backend: Backend, matrix: Any) -> Self | None:
        """Copy a real CuPy or cupyx matrix, adding up repeated entries. None if it is damaged."""
        xp, states = backend.xp, matrix.shape[0]
        triplets = _triplets(xp, matrix)
        if triplets is None or not 0 < triplets[2].size < 2**31 - states:
            return None
        rows, columns, values = triplets
        keys, values = rows.astype(xp.int64) * states + columns, values.astype(xp.float64)
        if not ((xp.minimum(rows, columns) >= 0) & (xp.maximum(rows, columns) < states)).all():
            return None
        if (keys[1:] <= keys[:-1]).any():
            order = xp.argsort(keys)
            keys = keys[order]
            edge = xp.ones(1, dtype=bool)
            starts = xp.flatnonzero(xp.concat([edge, keys[1:] != keys[:-1], edge]))
            values = elementwise("segment_sums")(values[order], starts[:-1], starts[1:])
            rows, columns = xp.divmod(keys[starts[:-1]], states)
        return cls._split(backend, states, rows, columns, values)

    @classmethod
    def upload(cls, backend: Backend, matrix: Any) -> Self:
        """Copy a host matrix that has no repeated entries."""
        entries = matrix.tocoo()
        indices = (backend.to_device(index, index.dtype) for index in (entries.row, entries.col))
        return cls._split(backend, matrix.shape[0], *indices, backend.to_device(entries.data))

    @classmethod
    def _split(cls, backend: Backend, states: int, *triplets: Array) -> Self:
        rows, columns = (index.astype(np.int32) for index in triplets[:2])
        rest, diagonal = backend.xp.empty(rows.size), backend.zeros(states)
        elementwise("take_diagonal")(rows, columns, triplets[2], rest, diagonal)
        return cls(backend, rows, columns, rest, diagonal)

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns."""
        return self.diagonal.size, self.diagonal.size

    @property
    def nnz(self) -> int:
        """The entries that are not zero."""
        with self.backend.scope():
            count = self.backend.xp.count_nonzero
            return int(count(self.values) + count(self.diagonal))

    @property
    def T(self) -> Self:
        """The transpose, which shares the arrays. Its triplets are not in the order of rows."""
        return replace(self, rows=self.columns, columns=self.rows)

    def row_sums(self) -> Array:
        """Sum each row but for its diagonal entry. The triplets must be in the order of rows."""
        xp = self.backend.xp
        starts = xp.searchsorted(self.rows, xp.arange(self.shape[0] + 1, dtype=np.int32))
        return elementwise("segment_sums")(self.values, starts[:-1], starts[1:])

    def get(self) -> sp.csr_array:
        """Download the matrix."""
        with self.backend.scope():
            rows, columns, values = (x.get() for x in (self.rows, self.columns, self.values))
            diagonal = sp.diags_array(self.diagonal.get(), format="csr")
        return sp.csr_array((values, (rows, columns)), shape=self.shape) + diagonal

    def inflow_stages(self) -> list[Stage]:
        """Return the `summation_stages` of the transpose."""
        xp, states = self.backend.xp, self.shape[0]
        everyone = xp.arange(states + 1, dtype=np.int32)
        # Self-loops often carry nearly all the mass. Added last, they swallow no small term.
        data = xp.concat([self.values, self.diagonal])
        targets = xp.where(data == 0, everyone[-1], xp.concat([self.columns, everyone[:-1]]))
        order = xp.argsort(targets)  # stable; it sends the zeros past the last row
        indptr = xp.searchsorted(targets[order], everyone)
        data, indices = data[order], xp.concat([self.rows, everyone[:-1]])[order]
        stages, width = [], states
        while (longest := int((lengths := indptr[1:] - indptr[:-1]).max())) > LONGEST_RUN:
            counts = xp.maximum(-(-lengths // LONGEST_RUN), 1)
            starts = xp.concat([xp.zeros(1, dtype=np.int64), xp.cumsum(counts)])
            pieces = xp.arange(int(starts[-1]) + 1)
            owners = xp.searchsorted(starts, pieces, side="right") - 1
            cuts = indptr[owners] + LONGEST_RUN * (pieces - starts[owners])
            stages.append(Stage(data, indices, cuts, LONGEST_RUN, width))
            width = pieces.size - 1
            data, indices, indptr = xp.ones(width), pieces[:-1].astype(np.int32), starts
        return [*stages, Stage(data, indices, indptr, longest, width)]


def _triplets(xp: Any, matrix: Any) -> tuple[Array, Array, Array] | None:
    """Return the rows, columns and values that a matrix stores, without changing it."""
    if isinstance(matrix, xp.ndarray):
        rows, columns = xp.nonzero(matrix)
        return rows, columns, matrix[rows, columns]
    if matrix.format == "coo":
        return matrix.row, matrix.col, matrix.data
    if matrix.format == "dia":
        bands, columns = xp.nonzero(matrix.data[:, : matrix.shape[1]])
        rows = columns - matrix.offsets[bands]
        inside = xp.flatnonzero((rows >= 0) & (rows < matrix.shape[0]))
        return rows[inside], columns[inside], matrix.data[bands, columns][inside]
    if matrix.format not in ("csr", "csc"):
        return None
    starts = matrix.indptr
    count = int(starts[-1])
    if count > matrix.data.size or (starts[0] != 0) | (starts[1:] < starts[:-1]).any():
        return None
    major = xp.searchsorted(starts[1:], xp.arange(count, dtype=starts.dtype), side="right")
    minor, values = matrix.indices[:count], matrix.data[:count]
    return (major, minor, values) if matrix.format == "csr" else (minor, major, values)
