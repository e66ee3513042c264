"""The CuPy back end."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp

from kryduce.backends.base import Backend
from kryduce.backends.basis import Basis
from kryduce.backends.cuda import cudss
from kryduce.backends.cuda.basis import CudaBasis
from kryduce.backends.cuda.matrix import DeviceMatrix
from kryduce.backends.cuda.steppers import (
    CudaStepper,
    Launch,
    cusparse_stepper,
    disagreement,
    kernel_source,
)
from kryduce.backends.direct import Cholmod, Factor, factorize
from kryduce.backends.stepper import Stepper
from kryduce.backends.transfer import download, is_cupy, is_operator
from kryduce.errors import BackendError, warn
from kryduce.results import Array

_INSTALL = "install kryduce with the 'cuda12' or 'cuda13' extra, or pass backend='numpy'"
_AGREEMENT = 1e-12

_kernels: dict[int, Launch | None] = {}
_without_cudss: dict[int, str] = {}


class CupyBackend(Backend):
    """CuPy arrays and cupyx sparse matrices on one GPU.

    Parameters
    ----------
    device : int, optional
        The GPU's number. By default, the current one.
    """

    name = "cupy"
    _is_checked = True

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
        self._cupy = cupy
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

    def memory_name(self) -> str:
        # Not the number: a scheduler shows each rank its own GPU as number 0.
        return self.device.pci_bus_id

    def to_device(self, values: Any, dtype: Any = None) -> Array:
        with self.scope():
            # Two GPUs may have no peer access, so arrays pass between them by the host.
            values = values if self.holds(values) else download(values)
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

    def resident_matrix(self, value: Any) -> DeviceMatrix | None:
        if not is_cupy(value) or is_operator(value) or value.dtype.kind not in "biuf":
            return None
        with self.scope():
            return DeviceMatrix.from_input(self, value)

    def basis(self, length: int, dtype: Any, capacity: int | None = None) -> Basis:
        kind = CudaBasis if dtype == np.float64 and length else Basis
        return kind(self, length, dtype, capacity)

    def factorize(self, matrix: Any, hermitian: bool, cholmod: Cholmod | None = None) -> Factor:
        from cupyx.scipy.sparse.linalg import SuperLU

        reason = _without_cudss.get(self.device.id)
        if reason is None:
            try:
                return cudss.factorize(self, sp.csr_array(matrix), hermitian)
            except MemoryError:
                raise
            except cudss.InaccurateError as error:
                reason = str(error)
            except Exception as error:  # nvmath or cuDSS is missing, or has errors of its own
                reason = f"cuDSS is unusable ({type(error).__name__}: {error})"
                if isinstance(error, ImportError):
                    _without_cudss[self.device.id] = reason
        # CuPy solves on the device with factors that SciPy made, which CHOLMOD's are not.
        factor = factorize(sp.csc_array(matrix), hermitian)
        warn(f"{reason}; factorising on the host instead", RuntimeWarning)
        on_device = SuperLU(factor.superlu)

        def solve(rows: Array, adjoint: bool = False) -> Array:
            return on_device.solve(rows.T, trans="H" if adjoint else "N").T

        return factor._replace(solve=solve, superlu=None)

    def stepper(self, matrix: sp.csr_array | DeviceMatrix, products: float) -> Stepper:
        if matrix.shape[0] == 0 or (sp.issparse(matrix) and matrix.nnz + matrix.shape[0] >= 2**31):
            return super().stepper(matrix, products)  # our layout has 32-bit column numbers
        with self.scope():
            if not isinstance(matrix, DeviceMatrix):
                matrix = DeviceMatrix.upload(self, matrix)
            stages, launch = matrix.inflow_stages(), self._kernel()
            return CudaStepper(self, stages, launch) if launch else cusparse_stepper(self, stages)

    def _kernel(self) -> Launch | None:
        """Compile our kernel and hold it against SciPy, once for each device."""
        if self.device.id not in _kernels:
            try:
                launch = self._cupy.RawKernel(kernel_source(), "multiply")
                gap = disagreement(self, launch)
                fault = None if gap <= _AGREEMENT else f"it differs from SciPy by {gap:.2g}"
            except Exception as error:  # NVRTC and the driver have errors of their own
                launch, fault = None, f"{type(error).__name__}: {error}"
            if fault:
                warn(f"kryduce's GPU kernel is unusable ({fault}); using cuSPARSE", RuntimeWarning)
            _kernels[self.device.id] = None if fault else launch
        return _kernels[self.device.id]
