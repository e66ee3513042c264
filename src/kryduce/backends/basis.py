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

    def corrected(self, products: Array, defects: Array, out: Array) -> Array:
        """Return a vector's Gram-Schmidt coefficients, corrected for the rows' defects.

        `products` is ``inner(newest row, vector)``. Its first row extends `defects`, which holds
        ``Q Q^H - I``. The coefficients are also written to the newest row of `out`.
        """
        size, row = self.size, self.size - 1
        defects[row, :size] = products[0, :]
        defects[:size, row] = self.backend.xp.conj(products[0, :])
        defects[row, row] = products[0, row] - 1
        out[row, :size] = coefficients = products[1, :] - products[1, :] @ defects[:size, :size]
        return coefficients

    def residual_share(self, left: Array, coefficients: Array, out: Array) -> tuple[Array, Array]:
        """Return the root of a residual's squared norm `left`, and its share of its vector's.

        The root is also written to the newest row of `out`, after the coefficients.
        """
        xp = self.backend.xp
        magnitudes = xp.abs(coefficients)
        out[self.size - 1, self.size] = norm = xp.sqrt(left)
        return norm, left / (left + magnitudes @ magnitudes + self._tiny)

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
