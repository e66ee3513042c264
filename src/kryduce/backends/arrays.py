"""Arrays on one device: making them, moving them, and summing over the states."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Self

import array_api_compat as compat
import numpy as np

from kryduce.backends.memory import require_memory
from kryduce.backends.transfer import download, is_foreign_array
from kryduce.errors import BackendError
from kryduce.results import Array


class ArraySpace:
    """The part of a `Backend` that knows only arrays, on which bases and steppers are built."""

    name = "array-api"
    is_distributed = False
    threads: int | None = None
    """A limit on the CPU kernel's threads."""

    _is_checked = False

    def __init__(self, xp: Any, device: Any = None) -> None:
        self.xp = xp
        self.device = device

    def __repr__(self) -> str:
        return f"<{self.xp.__name__.removeprefix('array_api_compat.')} on {self.device}>"

    @property
    def local(self) -> Self:
        """The back end for arrays that this process holds whole. Here, that is all of them."""
        return self

    def scope(self) -> AbstractContextManager[Any]:
        """Return the context in which all work on this back end runs."""
        # Overflow in an unconverged model means "not yet"; callers test for it themselves.
        return np.errstate(all="ignore")

    def require_doubles(self) -> None:
        """Refuse a library that cannot hold float64, or whose arrays cannot be assigned to.

        Some hand out float32 when asked for float64, so this looks at what was really made.
        """
        if self._is_checked:
            return
        number, lack = 1 + 2.0**-52, "cannot hold float64, on which every error bound rests"
        try:
            with self.scope():
                probe = self.to_device(np.array([number, 0.0]))
                if self.scalar(probe[0] - 1) == number - 1:
                    lack = "has arrays that cannot be assigned to"
                    probe[1:] = probe[:1]
                    self._is_checked = self.scalar(probe[1]) == number
        except Exception as error:  # each library refuses in its own way
            lack += f" ({error.__cause__ or error})"
        if not self._is_checked:
            raise BackendError(f"{self!r} {lack}; pass backend='numpy'")

    def holds(self, value: Any) -> bool:
        """Whether `value` is a dense array on this device, other than one of NumPy's."""
        return (
            is_foreign_array(value)
            and compat.array_namespace(value) is self.xp
            and compat.device(value) == self.device
        )

    def free_memory(self) -> int:
        """Return the bytes that a subspace can count on."""
        return 4 * 2**30

    def memory_name(self) -> str:
        """Name the memory that `free_memory` measures, alike in every process on this machine."""
        return "host"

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

    def scalars(self, arrays: Sequence[Array]) -> list[float]:
        """Read real numbers back from the device, waiting for it only once."""
        if len(arrays) < 2:
            return [self.scalar(array) for array in arrays]
        return self.to_host(self.xp.stack(list(arrays))).tolist()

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

    def reduce_max(self, partial: Array) -> Array:
        """Complete maxima over the states, as `reduce_sum` completes sums."""
        return partial

    def norm_max(self, vectors: Array) -> Array:
        """Return the maximum norms of long vectors, along their last axis."""
        if not vectors.shape[-1]:  # a rank without states
            return self.reduce_max(self.zeros(vectors.shape[:-1]))
        return self.reduce_max(self.xp.max(self.xp.abs(vectors), axis=-1))

    def squared_norm(self, vector: Array) -> Array:
        """Return the squared 2-norm of a long vector, as a real number on the device."""
        xp = self.xp
        if vector.dtype in (xp.float64, xp.float32):
            return self.reduce_sum(vector @ vector)
        return self.reduce_sum(xp.real(xp.conj(vector) @ vector))

    def double(self, is_complex: bool) -> Any:
        """Return the double-precision type, real or complex."""
        return self.xp.complex128 if is_complex else self.xp.float64

    def norm(self, vector: Array) -> float:
        """Return the 2-norm of a long vector on the host."""
        return self.scalar(self.squared_norm(vector)) ** 0.5
