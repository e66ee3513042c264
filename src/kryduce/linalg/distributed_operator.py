"""A matrix whose rows are spread over MPI ranks."""

from typing import Any

import numpy as np

from kryduce.backends.mpi.halo import Halo
from kryduce.linalg.operator import Operator


class DistributedOperator(Operator):
    """The product with a matrix of which each rank holds some rows."""

    def __init__(self, backend: Any, name: str, rows: Any) -> None:
        self._halo = halo = Halo(backend, name, rows)
        self.backend, self.name, self.products, self.matrix = backend, name, 0, None
        self.size, self.length = halo.states, halo.length
        self.is_complex = backend.across(halo.matrix.dtype.kind == "c", any)
        self.largest_entry = backend.across(float(np.abs(halo.matrix.data).max(initial=0)), max)
        multiply = backend.local.product(
            halo.matrix[: halo.length].astype(backend.double(self.is_complex))
        )
        self._forward = lambda vector: multiply(halo.extend(vector, fetch=True))

    def column_sums(self) -> tuple[Any, np.ndarray]:
        halo, backend = self._halo, self.backend
        return halo.matrix, backend.to_host(halo.fold(backend.to_device(halo.matrix.sum(axis=0))))
