"""The NumPy back end."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import scipy.sparse as sp

from kryduce.backends.base import Backend
from kryduce.backends.basis import Basis
from kryduce.backends.cpu import kernel
from kryduce.backends.cpu.long_rows import LongRows
from kryduce.backends.memory import host_memory
from kryduce.backends.stepper import (
    LONGEST_RUN,
    Costs,
    Stepper,
    cpu_depth,
    negligible,
)
from kryduce.backends.transfer import download, rows_of_entries
from kryduce.errors import BackendError
from kryduce.results import Array


class NumpyBackend(Backend):
    """NumPy arrays and SciPy sparse matrices, with the tuned kernel when it is installed."""

    name = "numpy"
    _is_checked = True

    def __init__(self, device: int | None = None) -> None:
        if device:
            raise BackendError(f"the numpy back end has no device {device}; use backend='numpy'")
        super().__init__(np, "cpu")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()

    def free_memory(self) -> int:
        return host_memory()

    def to_device(self, values: Any, dtype: Any = None) -> Array:
        values = values if type(values) is np.ndarray else download(values)
        return np.asarray(values, dtype=np.float64 if dtype is None else dtype)

    def product(self, matrix: Any) -> Callable[[Array], Array]:
        if not sp.issparse(matrix):
            return super().product(matrix)
        # SciPy's product with a block of one vector is slower than that with the vector.
        return lambda x: (matrix @ x[0])[None] if x.shape[:-1] == (1,) else (matrix @ x.T).T

    def workspace(self, length: int, dtype: Any, capacity: int) -> AbstractContextManager[Basis]:
        tuned = kernel.workspace(self, length) if dtype == np.float64 else None
        return tuned or super().workspace(length, dtype, capacity)

    def stepper(self, matrix: sp.csr_array, products: float) -> Stepper:
        inflows = matrix.tocsc(copy=True)  # private: the steppers take it apart
        states = matrix.shape[0]
        product = 100 + 0.33 * (matrix.nnz + states)
        if kernel.suits(inflows, products):
            costs = Costs(product, row=0.9 * states, skips=True)
        else:
            costs = Costs(6000 + 1.4 * (matrix.nnz + states), row=1.5 * states)
        if products < (large := kernel.large_job(inflows)):
            costs = costs._replace(upgrade=(large, product))
        tuned = kernel.stepper(self, matrix, inflows, products, costs)
        return tuned or ScipyStepper(self, inflows.T, costs)


class ScipyStepper(Stepper):
    """Steps by SciPy's product, adding terms in the same order as the tuned kernel."""

    def __init__(self, backend: Backend, inflows: sp.csr_array, costs: Costs) -> None:
        states = inflows.shape[0]
        super().__init__(backend, states, cpu_depth(inflows), costs)
        diagonal = inflows.diagonal()
        loops = np.flatnonzero(diagonal).astype(inflows.indices.dtype)
        if loops.size:
            inflows.data[inflows.indices == rows_of_entries(inflows)] = 0
            inflows.eliminate_zeros()
        lengths = np.diff(inflows.indptr)
        self._long_rows = np.flatnonzero(lengths > LONGEST_RUN)
        if self._long_rows.size:
            self._long_product = LongRows(inflows[self._long_rows])
            inflows.data[np.repeat(lengths > LONGEST_RUN, lengths)] = 0
            inflows.eliminate_zeros()
        if loops.size:
            # Self-loops often carry nearly all the mass. Added last, they swallow no small term.
            ends, indptr = inflows.indptr[loops + 1], inflows.indptr.copy()
            indptr[1:] += np.cumsum(diagonal != 0, dtype=indptr.dtype)
            data = np.insert(inflows.data, ends, diagonal[loops])
            inflows = sp.csr_array(
                (data, np.insert(inflows.indices, ends, loops), indptr), inflows.shape
            )
        self._inflows = inflows
        self._negligible = negligible(states)

    def _step(self, vector: Array) -> Array:
        product = self._inflows @ vector
        if self._long_rows.size:
            product[self._long_rows] += self._long_product(vector)
        return product

    def _tidy(self, vector: Array) -> Array:
        kernel.note_scipy_work(self._inflows.nnz + self.length)
        np.putmask(vector, np.abs(vector) < self._negligible, 0.0)
        return vector
