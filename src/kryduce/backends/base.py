"""The interface of a back end, implemented for any array API library."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import scipy.sparse as sp

from kryduce.backends.arrays import ArraySpace
from kryduce.backends.basis import Basis
from kryduce.backends.direct import Cholmod, Factor, factorize
from kryduce.backends.stepper import (
    Costs,
    GatherProduct,
    StagedStepper,
    Stepper,
    longest_row,
    summation_stages,
)
from kryduce.results import Array


class Backend(ArraySpace):
    """An array namespace on one device, and the services that the array API lacks.

    Algorithms move data only through `to_device`, `to_host` and `scalar`, and sum over the
    states only through `reduce_sum` and the methods built on it. A subclass overrides whatever
    its hardware does better.

    Parameters
    ----------
    xp : module
        The array API namespace.
    device : object, optional
        The device within that namespace.
    """

    def product(self, matrix: Any) -> Callable[[Array], Array]:
        """Upload a dense or CSR host matrix, and return ``x -> matrix @ x``.

        The map takes a vector, or a block whose rows are vectors, of the matrix's own type.
        """
        dtype = self.double(matrix.dtype.kind == "c")
        if sp.issparse(matrix):
            return GatherProduct(self, matrix, dtype)
        transposed = self.to_device(matrix, dtype).T
        return lambda vectors: vectors @ transposed

    def factorize(self, matrix: Any, hermitian: bool, cholmod: Cholmod | None = None) -> Factor:
        """Factorise a dense or sparse host matrix, for solves with blocks on this device.

        The array API has no triangular solve, so here each solve makes a round trip to the host.
        """
        factor = factorize(matrix, hermitian, cholmod)

        def solve(rows: Array, adjoint: bool = False) -> Array:
            return self.to_device(factor.solve(self.to_host(rows), adjoint), rows.dtype)

        return factor._replace(solve=solve)

    def resident_matrix(self, value: Any) -> Any:
        """Return a square matrix that is on this device as a `DeviceMatrix`, or else None.

        With None, the matrix is checked on the host.
        """
        return None

    def basis(self, length: int, dtype: Any, capacity: int | None = None) -> Basis:
        """Return an empty basis for rows of this length and type."""
        return Basis(self, length, dtype, capacity)

    def workspace(self, length: int, dtype: Any, capacity: int) -> AbstractContextManager[Basis]:
        """Return a context that gives an empty basis, for many short Arnoldi runs."""
        return nullcontext(self.basis(length, dtype, capacity))

    def stepper(self, matrix: sp.csr_array, products: float) -> Stepper:
        """Prepare the map ``x -> x @ matrix`` for about `products` applications."""
        stages, states = summation_stages(matrix.T.tocsr()), matrix.shape[0]
        costs = Costs(product=6000 + 3.0 * matrix.nnz, row=0.8 * states)
        depth = sum(max(longest_row(stage), 1) for stage in stages)
        return StagedStepper(self, [self.product(stage) for stage in stages], states, depth, costs)
