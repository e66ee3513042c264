"""The CuPy back end."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp

from kryduce.backends.base import Backend
from kryduce.backends.cuda import cudss
from kryduce.backends.cuda.steppers import (
    CudaStepper,
    CusparseStepper,
    Launch,
    disagreement,
    kernel_source,
)
from kryduce.backends.direct import Cholmod, Factor, SingularError, factorize
from kryduce.backends.stepper import Stepper
from kryduce.backends.transfer import download, is_cupy
from kryduce.errors import BackendError, warn
from kryduce.results import Array

_INSTALL = "install kryduce with the 'cuda12' or 'cuda13' extra, or pass backend='numpy'"
_AGREEMENT = 1e-12

_kernels: dict[int, Launch | None] = {}


class CupyBackend(Backend):
    """CuPy arrays and cupyx sparse matrices on one GPU.

    Parameters
    ----------
    device : int, optional
        The GPU's number. By default, the current one.
    """

    name = "cupy"

    def __init__(self, device: int | None = None) -> None:
        try:
            import array_api_compat.cupy as xp
            import cupy
        except ImportError as error:
            raise BackendError(f"CuPy cannot be imported ({error}); {_INSTALL}") from error
        try:
            count = cupy.cuda.runtime.getDeviceCount()
            handle = cupy.cuda.Device(device)
        except RuntimeError as error:
            raise BackendError(
                f"CuPy found no working GPU ({error}); check the driver, or pass backend='numpy'"
            ) from error
        if handle.id >= count:
            raise BackendError(f"there is no GPU {handle.id}: this machine shows {count}")
        super().__init__(xp, handle)
        self._cupy, self._has_cudss = cupy, True
        try:
            with self.scope():
                # CuPy imports without the CUDA libraries, and fails only when it needs one.
                self.scalar((self.sparse(sp.csr_array(np.eye(2))) @ self.zeros(2))[0])
        except (ImportError, RuntimeError, OSError) as error:
            raise BackendError(f"the CUDA libraries do not work ({error}); {_INSTALL}") from error

    @contextmanager
    def scope(self) -> Iterator[None]:
        # A fresh Device, because one object cannot be entered from two threads at once.
        with self._cupy.cuda.Device(self.device.id), np.errstate(all="ignore"):
            try:
                yield
            except self._cupy.cuda.memory.OutOfMemoryError as error:
                raise BackendError(
                    f"GPU {self.device.id} ran out of memory ({error}); lower max_size or "
                    "max_memory, ask for fewer times at once, or spread the chain over more GPUs"
                ) from error

    def free_memory(self) -> int:
        with self.scope():
            pooled = self._cupy.get_default_memory_pool().free_bytes()
            return int(self.device.mem_info[0] + pooled)

    def to_device(self, values: Any, dtype: Any = None) -> Array:
        with self.scope():
            values = values if is_cupy(values) else download(values)
            return self._cupy.asarray(values, dtype=np.float64 if dtype is None else dtype)

    def sparse(self, matrix: sp.csr_array) -> Any:
        """Upload a canonical CSR matrix, with 32-bit indices where they fit."""
        import cupyx.scipy.sparse

        index_type = np.int32 if max(matrix.nnz, *matrix.shape) < 2**31 else np.int64
        arrays = (
            self.to_device(matrix.data, matrix.dtype),
            self.to_device(matrix.indices, index_type),
            self.to_device(matrix.indptr, index_type),
        )
        return cupyx.scipy.sparse.csr_array(arrays, shape=matrix.shape)

    def product(self, matrix: Any) -> Callable[[Array], Array]:
        if not sp.issparse(matrix):
            return super().product(matrix)
        on_device = self.sparse(matrix)
        # A block of rows, transposed, is in the column order that cuSPARSE takes without a copy.
        return lambda vectors: (on_device @ vectors.T).T

    def factorize(self, matrix: Any, hermitian: bool, cholmod: Cholmod | None = None) -> Factor:
        from cupyx.scipy.sparse.linalg import SuperLU

        if self._has_cudss:
            try:
                return cudss.factorize(self, sp.csr_array(matrix), hermitian)
            except (SingularError, MemoryError):
                raise
            except Exception:  # nvmath or the cuDSS library is missing, or refuses the matrix
                self._has_cudss = False
        # CuPy solves on the device with factors that SciPy made, which CHOLMOD's are not.
        factor = factorize(sp.csc_array(matrix), hermitian)
        on_device = SuperLU(factor.superlu)

        def solve(rows: Array, adjoint: bool = False) -> Array:
            return on_device.solve(rows.T, trans="H" if adjoint else "N").T

        return factor._replace(solve=solve, superlu=None)

    def stepper(self, matrix: sp.csr_array, products: float) -> Stepper:
        with self.scope():
            # Our kernel has 32-bit column numbers.
            launch = self._kernel() if max(matrix.nnz, matrix.shape[0]) < 2**31 else None
            return CudaStepper(self, matrix, launch) if launch else CusparseStepper(self, matrix)

    def _kernel(self) -> Launch | None:
        """Compile our kernel and hold it against cuSPARSE, once for each device."""
        if self.device.id not in _kernels:
            try:
                launch = self._cupy.RawKernel(kernel_source(), "multiply")
                gap = disagreement(self, launch)
                fault = None if gap <= _AGREEMENT else f"it differs from cuSPARSE by {gap:.2g}"
            except Exception as error:  # NVRTC and the driver have errors of their own
                launch, fault = None, f"{type(error).__name__}: {error}"
            if fault:
                warn(f"kryduce's GPU kernel is unusable ({fault}); using cuSPARSE", RuntimeWarning)
            _kernels[self.device.id] = None if fault else launch
        return _kernels[self.device.id]
