"""High powers of a small matrix, by repeated squaring."""

from typing import Any

from kryduce.results import Array


class Powers:
    """Applies powers of a square matrix H to row vectors, keeping each square that it makes."""

    def __init__(self, xp: Any, matrix: Array) -> None:
        self._xp = xp
        self._squares = {0: matrix}

    def square(self, level: int) -> Array:
        """Return H to the power ``2**level``."""
        for known in range(len(self._squares), level + 1):
            self._squares[known] = self._squares[known - 1] @ self._squares[known - 1]
        return self._squares[level]

    def advance(self, row: Array, count: int) -> Array:
        """Return ``row @ H**count``."""
        for level in reversed(range(count.bit_length())):
            if count >> level & 1:
                row = row @ self.square(level)
        return row

    def orbit(self, row: Array, count: int, level: int = 0, transposed: bool = False) -> Array:
        """Return the rows ``row @ H**(i * 2**level)`` for i below `count`, or those of H.T."""
        rows = row[None, :]
        while rows.shape[0] < count:
            leap = self.square(level).T if transposed else self.square(level)
            missing = min(count - rows.shape[0], rows.shape[0])
            rows = self._xp.concat([rows, rows[:missing, :] @ leap])
            level += 1
        return rows

    def geometric_sum(self, row: Array, count: int) -> Array:
        """Return the sum of ``row @ H**i`` for i below `count`."""
        total = self._xp.zeros_like(row)
        for level in range(count.bit_length()):
            # Here `row` is the sum of the first 2**level terms.
            if count >> level & 1:
                total = row + total @ self.square(level)
            if count >> level > 1:
                row = row + row @ self.square(level)
        return total
