"""Products with a matrix to about six more digits than double precision, for accurate residuals."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from kryduce.backends import Backend
from kryduce.dense.functions import ROUNDING
from kryduce.results import Array


class SplitProduct:
    """Cuts the matrix and the vectors so short that the product of their leading parts is exact.

    Parameters
    ----------
    matrix : ndarray or csr_array
    scales : ndarray
        The natural sizes of the columns. Entries are cut relative to them.
    """

    def __init__(self, backend: Backend, matrix: Any, scales: np.ndarray, dtype: Any) -> None:
        self._backend, scales = backend, np.ldexp(1.0, np.frexp(scales)[1])
        scaled = sp.csr_array(matrix, dtype=float if dtype == backend.xp.float64 else complex)
        lengths = np.diff(scaled.indptr)
        scaled.data = scaled.data / scales[scaled.indices]
        self._bits = (51 - math.ceil(math.log2(max(lengths.max(), 1)))) // 2
        leading = scaled.copy()
        largest = abs(scaled).max(axis=1).toarray().ravel()
        offsets = np.repeat(self._offsets(largest, dtype), lengths)
        leading.data = (scaled.data + offsets) - offsets
        parts = [leading, scaled - leading, abs(leading), abs(scaled - leading)]
        products = [backend.product(x if sp.issparse(matrix) else x.toarray()) for x in parts]
        self._leading, self._trailing, self._leading_sizes, self._trailing_sizes = products
        self._scales = backend.to_device(scales)
        self._rounding = ROUNDING * (2 + int(lengths.max()) ** 0.5)

    def __call__(self, rows: Array) -> tuple[Array, Array, Array]:
        """Return the product as an exact part and a small part, and a bound on its error."""
        backend, xp = self._backend, self._backend.xp
        rows = rows * self._scales
        largest = backend.to_host(xp.max(xp.abs(rows), axis=1))
        offsets = backend.to_device(self._offsets(largest, rows.dtype)[:, None], rows.dtype)
        leading = (rows + offsets) - offsets
        rest = rows - leading
        sizes = self._leading_sizes(xp.abs(rest)) + self._trailing_sizes(xp.abs(rows))
        small = self._leading(rest) + self._trailing(rows)
        return self._leading(leading), small, self._rounding * sizes

    def _offsets(self, largest: np.ndarray, dtype: Any) -> np.ndarray:
        """Return numbers whose addition rounds away all but the leading bits of smaller ones."""
        offsets = np.ldexp(1.5, np.frexp(largest)[1] + 52 - self._bits)
        return offsets if dtype == self._backend.xp.float64 else offsets * (1 + 1j)
