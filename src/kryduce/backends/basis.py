"""Storage for the long vectors of a Krylov basis, and the passes over them."""

from collections.abc import Iterator
from typing import Any

from kryduce.backends.arrays import ArraySpace
from kryduce.results import Array

_LEAST_BLOCK_ROWS = 8
_MOST_BLOCK_ROWS = 128


class Basis:
    """Row vectors kept in blocks, so that the basis grows without being copied.

    Parameters
    ----------
    backend : Backend
        Where the rows live.
    length : int
        The entries in a row.
    dtype : dtype
        Their type.
    capacity : int, optional
        No room is allocated past this many rows.
    """

    _block_entries, _scratch_entries = 2**18, 2**14

    def __init__(
        self, backend: ArraySpace, length: int, dtype: Any, capacity: int | None = None
    ) -> None:
        self.backend: Any = backend
        self.length = length
        self.dtype = dtype
        self.size = 0
        self._capacity = capacity
        self._blocks: list[Array] = []
        self._room = 0
        self._tiny = float(backend.xp.finfo(dtype).smallest_normal)
        self._is_complex = dtype in (backend.xp.complex128, backend.xp.complex64)

    @property
    def density(self) -> float:
        """The share of the columns that takes memory and work."""
        return 1.0

    def append(self, vector: Array) -> None:
        """Add a row."""
        block, row = self._new_row()
        block[row, :] = vector

    def append_unit(self, vector: Array, norm: Array) -> Array:
        """Add ``vector / norm`` as a row, or zero if both are zero, and return a copy of it."""
        unit = vector * (1 / (norm + self._tiny))
        self.append(unit)
        return unit

    def clear(self) -> None:
        """Forget the rows, but keep their memory."""
        self.size = 0

    def inner(self, *vectors: Array) -> Array:
        """Return the inner product of every row (conjugated) with each vector, a vector a row."""
        xp = self.backend.xp
        if self._is_complex:
            vectors = tuple(xp.conj(vector) for vector in vectors)
        products = self.backend.zeros((len(vectors), self.size), self.dtype)
        for start, rows in self._filled():
            for which, vector in enumerate(vectors):
                products[which, start : start + rows.shape[0]] = rows @ vector
        return self.backend.reduce_sum(xp.conj(products) if self._is_complex else products)

    def orthogonalize(
        self, newest: Array, vector: Array, defects: Array, out: Array
    ) -> tuple[Array, Array, Array]:
        """Take from a vector its parts along the rows, of which the last is `newest`.

        `defects` holds ``Q Q^H - I``, and is extended by that row. The coefficients are corrected
        for it, and written to that row of `out`, followed by the norm of what is left.

        Returns
        -------
        vector, norm : array
            What is left, for which the vector may be overwritten; and its 2-norm.
        share : array
            The square of that norm's share of the vector's.
        """
        coefficients = self._corrected(*self._inner_pair(newest, vector), defects, out)
        vector = self.subtract(vector, coefficients)
        return vector, *self._residual_share(self.backend.squared_norm(vector), coefficients, out)

    def subtract(self, vector: Array, coefficients: Array) -> Array:
        """Return ``vector - coefficients @ rows``. The vector may be overwritten."""
        return vector - self.combine(coefficients)

    def combine(self, coefficients: Array) -> Array:
        """Return ``coefficients @ rows``, for a vector or a matrix of coefficients."""
        return self._combine(coefficients, slice(None))

    def norms1(self, first: int = 0) -> Array:
        """Return the 1-norms of the rows from `first` on."""
        xp = self.backend.xp
        # A few rows at a time, so that their absolute values take little memory.
        group = max(self._scratch_entries // max(self.length, 1), 1)
        sums = [
            xp.sum(xp.abs(rows[row : min(row + group, rows.shape[0]), :]), axis=1)
            for start, rows in self._filled()
            for row in range(max(first - start, 0), rows.shape[0], group)
        ]
        return self.backend.reduce_sum(xp.concat(sums))

    def norms_max(self, first: int = 0) -> Array:
        """Return the maximum norms of the rows from `first` on."""
        return self.backend.xp.stack(
            [
                self.backend.norm_max(rows[row, :])
                for start, rows in self._filled()
                for row in range(max(first - start, 0), rows.shape[0])
            ]
        )

    def transform(self, coefficients: Array) -> None:
        """Replace the rows by ``coefficients @ rows``, which are no more in number, in place."""
        count = coefficients.shape[0]
        width = max(self._scratch_entries, self.length) // count + 1
        for left in range(0, self.length, width):
            columns = slice(left, min(left + width, self.length))
            combined = self._combine(coefficients, columns)
            for start, rows in self._filled(count):
                rows[:, columns] = combined[start : start + rows.shape[0], :]
        self.size = count
        while self._room - self._blocks[-1].shape[0] >= count:
            self._room -= self._blocks.pop().shape[0]

    def matrix(self) -> Array:
        """Return the rows as one array, which from then on is their only storage."""
        if len(self._blocks) > 1:
            self.adopt(self.backend.xp.concat([rows for _, rows in self._filled()]))
        return self._blocks[0][: self.size, :]

    def adopt(self, rows: Array) -> None:
        """Take the rows of a C-ordered array as the whole basis, without copying them."""
        self._blocks = [rows]
        self.size = self._room = rows.shape[0]

    def _inner_pair(self, first: Array, second: Array) -> tuple[Array, Array]:
        if len(self._blocks) == 1 and not (self._is_complex or self.backend.is_distributed):
            rows = self._blocks[0][: self.size, :]  # on a small problem, each call counts
            return rows @ first, rows @ second
        products = self.inner(first, second)
        return products[0, :], products[1, :]

    def _corrected(self, overlaps: Array, raw: Array, defects: Array, out: Array) -> Array:
        size, row = self.size, self.size - 1
        defects[row, :size] = overlaps
        defects[:size, row] = self.backend.xp.conj(overlaps) if self._is_complex else overlaps
        defects[row, row] = overlaps[row] - 1
        out[row, :size] = coefficients = raw - raw @ defects[:size, :size]
        return coefficients

    def _residual_share(self, left: Array, coefficients: Array, out: Array) -> tuple[Array, Array]:
        xp = self.backend.xp
        magnitudes = xp.abs(coefficients) if self._is_complex else coefficients
        out[self.size - 1, self.size] = norm = xp.sqrt(left)
        return norm, left / (left + magnitudes @ magnitudes + self._tiny)

    def _new_row(self) -> tuple[Array, int]:
        """Make room for one more row, and return its block and its place there."""
        if self.size == self._room:
            rows = self._block_entries // max(self.length, 1)
            rows = min(max(rows, _LEAST_BLOCK_ROWS), _MOST_BLOCK_ROWS)
            if self._capacity is not None:
                rows = max(1, min(rows, self._capacity - self.size))
            self._blocks.append(self.backend.zeros((rows, self.length), self.dtype))
            self._room += rows
        self.size += 1
        row = self.size - 1
        for block in self._blocks:
            if row < block.shape[0]:
                break
            row -= block.shape[0]
        return block, row

    def _combine(self, coefficients: Array, columns: slice) -> Array:
        if len(self._blocks) == 1:
            return coefficients @ self._blocks[0][: self.size, columns]
        combined = None
        for start, rows in self._filled():
            part = coefficients[..., start : start + rows.shape[0]] @ rows[:, columns]
            if combined is None:
                combined = part
            else:
                combined += part
        return combined

    def _filled(self, count: int | None = None) -> Iterator[tuple[int, Array]]:
        """Yield the blocks that hold the first `count` rows, each with its first row's number."""
        count = self.size if count is None else count
        start = 0
        for block in self._blocks:
            if start >= count:
                return
            yield start, block[: min(count - start, block.shape[0]), :]
            start += block.shape[0]
