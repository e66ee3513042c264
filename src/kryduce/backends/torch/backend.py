"""The PyTorch back end."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from kryduce.backends.base import Backend
from kryduce.backends.memory import host_memory
from kryduce.backends.transfer import download
from kryduce.errors import BackendError
from kryduce.results import Array


class TorchBackend(Backend):
    """Dense and sparse tensors on one device.

    Parameters
    ----------
    device : int or torch.device, optional
        A GPU's number, or any device. By default, the CPU.
    """

    name = "torch"

    def __init__(self, device: Any = None) -> None:
        try:
            import array_api_compat.torch as xp
            import torch
        except ImportError as error:
            raise BackendError(
                f"PyTorch cannot be imported ({error}); install kryduce with the 'torch' extra"
            ) from error
        if isinstance(device, int):
            if device >= (count := torch.cuda.device_count()):
                raise BackendError(f"there is no GPU {device}: PyTorch sees {count}")
            device = f"cuda:{device}"
        super().__init__(xp, torch.device(device or "cpu"))
        self._torch = torch

    def free_memory(self) -> int:
        if self.device.type == "cuda":
            return int(self._torch.cuda.mem_get_info(self.device)[0])
        return host_memory()

    def memory_name(self) -> str:
        if self.device.type == "cuda":
            return str(self._torch.cuda.get_device_properties(self.device).uuid)
        return super().memory_name()

    def holds(self, value: Any) -> bool:
        # Tensors with a gradient go by the host, where they draw a warning.
        is_plain = getattr(value, "layout", None) == self._torch.strided and not value.requires_grad
        return is_plain and super().holds(value)

    def to_device(self, values: Any, dtype: Any = None) -> Array:
        if not self.holds(values):
            values = download(values)
            values = values.toarray() if sp.issparse(values) else np.asarray(values)
            # PyTorch can share neither read-only memory nor negative strides.
            if not values.flags.writeable or min(values.strides, default=0) < 0:
                values = values.copy()
            values = self._torch.from_numpy(values)
        return values.to(self.device, self.xp.float64 if dtype is None else dtype)

    def product(self, matrix: Any) -> Callable[[Array], Array]:
        if not sp.issparse(matrix):
            return super().product(matrix)
        torch, matrix = self._torch, sp.csr_array(matrix)
        index_type = torch.int32 if max(matrix.nnz, *matrix.shape) < 2**31 else torch.int64
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            on_device = torch.sparse_csr_tensor(
                self.to_device(matrix.indptr, index_type),
                self.to_device(matrix.indices, index_type),
                self.to_device(matrix.data, self.double(matrix.dtype.kind == "c")),
                matrix.shape,
                check_invariants=False,
            )

        def multiply(vectors: Array) -> Array:
            vectors = vectors.resolve_conj()
            return on_device @ vectors if vectors.ndim == 1 else (on_device @ vectors.T).T

        return multiply
