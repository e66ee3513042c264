"""The interface of a back end, implemented for any array API library."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import array_api_compat as compat
import numpy as np
import scipy.sparse as sp

from kryduce.backends.basis import Basis
from kryduce.backends.direct import Cholmod, Factor, factorize
from kryduce.backends.memory import require_memory
from kryduce.backends.stepper import GatherProduct, GatherStepper, Stepper
from kryduce.backends.transfer import download, is_foreign_array
from kryduce.errors import BackendError
from kryduce.results import Array


class Backend:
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

    name = "array-api"
    is_distributed = False
    threads: int | None = None
    """A limit on the CPU kernel's threads."""

    def __init__(self, xp: Any, device: Any = None) -> None:
        self.xp = xp
        self.device = device

    def __repr__(self) -> str:
        return f"<{self.xp.__name__.removeprefix('array_api_compat.')} on {self.device}>"

    @property
    def local(self) -> "Backend":
        """The back end for arrays that this process holds whole. Here, that is all of them."""
        return self

    def scope(self) -> AbstractContextManager[Any]:
        """Return the context in which all work on this back end runs."""
        # Overflow in an unconverged model means "not yet"; callers test for it themselves.
        return np.errstate(all="ignore")

    def free_memory(self) -> int:
        """Return the bytes that a subspace can count on."""
        return 4 * 2**30

    def require_vectors(self, count: float, length: int, subject: str, remedy: str) -> None:
        """Refuse work that holds more vectors of doubles than fit, before it begins."""
        needed = self.across(8 * count * length, max)
        require_memory(needed, subject, remedy, self.free_memory)

    def to_device(self, values: Any, dtype: Any = None) -> Array:
        """Return `values` on this device, as float64 unless `dtype` says otherwise."""
        xp = self.xp
        dtype = xp.float64 if dtype is None else dtype
        if is_foreign_array(values) and compat.array_namespace(values) is not xp:
            values = download(values)
        try:
            return xp.asarray(values, dtype=dtype, device=self.device)
        except (TypeError, ValueError) as error:
            raise BackendError(
                f"{self!r} cannot hold {dtype} ({error}); pass backend='numpy'"
            ) from error

    def number(self, value: float) -> Array:
        """Return a real number as this device's arrays give one."""
        return self.to_device(np.array([value]))[0]

    def to_host(self, array: Array) -> np.ndarray:
        """Return a device array as a NumPy array."""
        return np.asarray(download(array))

    def scalar(self, array: Array) -> float:
        """Read one real number back from the device."""
        return float(array)

    def zeros(self, shape: int | tuple[int, ...], dtype: Any = None) -> Array:
        """Return zeros on this device, as float64 unless `dtype` says otherwise."""
        dtype = self.xp.float64 if dtype is None else dtype
        return self.xp.zeros(shape, dtype=dtype, device=self.device)

    def eye(self, size: int, dtype: Any = None) -> Array:
        """Return the identity matrix on this device."""
        dtype = self.xp.float64 if dtype is None else dtype
        return self.xp.eye(size, dtype=dtype, device=self.device)

    def reduce_sum(self, partial: Array) -> Array:
        """Complete sums over the states. One device holds every state, so nothing is left."""
        return partial

    def across(self, value: Any, combine: Callable[[list], Any]) -> Any:
        """Combine a host value of every process that holds states. Here there is only one."""
        return combine([value])

    def together(self) -> AbstractContextManager[None]:
        """Return a context whose failure, on any process, is raised on all of them."""
        return nullcontext()

    def require_whole(self, work: str) -> None:
        """Refuse work that needs every state in one process."""
        if self.is_distributed:
            raise BackendError(f"{work} cannot run on a distributed back end; run it on one rank")

    def total(self, vectors: Array) -> Array:
        """Sum long vectors along their last axis."""
        return self.reduce_sum(self.xp.sum(vectors, axis=-1))

    def norm1(self, vectors: Array) -> Array:
        """Return the 1-norms of long vectors, along their last axis."""
        return self.total(self.xp.abs(vectors))

    def squared_norm(self, vector: Array) -> Array:
        """Return the squared 2-norm of a long vector, as a real number on the device."""
        xp = self.xp
        if vector.dtype in (xp.float64, xp.float32):
            return self.reduce_sum(vector @ vector)
        return self.reduce_sum(xp.real(xp.conj(vector) @ vector))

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

    def double(self, is_complex: bool) -> Any:
        """Return the double-precision type, real or complex."""
        return self.xp.complex128 if is_complex else self.xp.float64

    def norm(self, vector: Array) -> float:
        """Return the 2-norm of a long vector on the host."""
        return self.scalar(self.squared_norm(vector)) ** 0.5

    def workspace(self, length: int, dtype: Any, capacity: int) -> AbstractContextManager[Basis]:
        """Return a context that gives an empty basis, for many short Arnoldi runs."""
        return nullcontext(Basis(self, length, dtype, capacity))

    def stepper(self, matrix: sp.csr_array, products: float) -> Stepper:
        """Prepare the map ``x -> x @ matrix`` for about `products` applications."""
        return GatherStepper(self, matrix)
