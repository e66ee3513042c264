"""Telling the kinds of input apart, and bringing them to the host to be checked."""

from typing import Any

import array_api_compat as compat
import numpy as np
import scipy.sparse as sp

from kryduce.backends.memory import BYTES_PER_ITEM, require_memory
from kryduce.errors import InputError, warn


def is_cupy(value: Any) -> bool:
    """Whether `value` is a CuPy array, sparse matrix or operator, without importing CuPy."""
    return any(kind.__module__.split(".")[0] in ("cupy", "cupyx") for kind in type(value).__mro__)


def is_foreign_array(value: Any) -> bool:
    """Whether `value` is a dense array of some library other than NumPy."""
    return not isinstance(value, np.ndarray | np.generic) and compat.is_array_api_obj(value)


def is_operator(value: Any) -> bool:
    """Whether `value` is known only through its products."""
    return hasattr(value, "shape") and (hasattr(value, "matvec") or hasattr(value, "rmatvec"))


def download(value: Any) -> Any:
    """Return a NumPy or SciPy form of a device array. Anything else passes through."""
    if is_cupy(value):
        return value.get()
    if is_foreign_array(value):
        if compat.is_torch_array(value):
            return _download_tensor(value)
        xp = compat.array_namespace(value)
        # Some libraries export from their default device only.
        moved = compat.to_device(value, compat.device(xp.asarray(0)))
        return np.array(np.from_dlpack(moved))  # noqa: TID251
    return value


def _download_tensor(tensor: Any) -> Any:
    import torch

    if tensor.requires_grad:
        warn("a tensor requires a gradient, but none will flow through kryduce", UserWarning)
    tensor = tensor.detach().cpu().resolve_conj().resolve_neg()
    if tensor.dtype == torch.bfloat16:  # NumPy lacks it
        tensor = tensor.double()
    if tensor.layout == torch.strided:
        return tensor.numpy()
    tensor = tensor.to_sparse_coo()
    if tensor.ndim != 2 or tensor.dense_dim():
        return tensor.to_dense().numpy()
    # Repeated entries are added in double precision.
    tensor = tensor.to(torch.complex128 if tensor.is_complex() else torch.float64).coalesce()
    return sp.coo_array((tensor.values().numpy(), tensor.indices().numpy()), tuple(tensor.shape))


def host_array(name: str, value: Any) -> np.ndarray:
    """Return `value` as a dense NumPy array of numbers. It may share the caller's memory."""
    value = download(value)
    try:
        array = value.toarray() if sp.issparse(value) else np.asarray(value)
        if array.dtype == object and not any(entry is None for entry in array.flat):
            array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be a regular array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, not {type(value).__name__} ({array.dtype})")
    return array


def require_finite(name: str, values: Any) -> None:
    """Raise `InputError` at the first NaN or infinity of a host array or CSR matrix."""
    data = values.data if sp.issparse(values) else values
    finite = np.isfinite(data)
    if finite.all():
        return
    first = int(np.argmin(finite))
    index = entry_of(values, first) if sp.issparse(values) else np.unravel_index(first, data.shape)
    place = f"[{', '.join(map(str, index))}]" if len(index) else ""
    kind = "NaN" if np.isnan(data.flat[first]) else "infinite"
    raise InputError(f"{name}{place} is {kind}; every entry must be a finite number")


def entry_of(matrix: sp.csr_array, position: int) -> tuple[int, int]:
    """Return the row and column of the stored entry at `position`."""
    row = int(np.searchsorted(matrix.indptr, position, side="right")) - 1
    return row, int(matrix.indices[position])


def rows_of_entries(matrix: sp.csr_array) -> np.ndarray:
    """Return the row of every stored entry."""
    rows = np.arange(matrix.shape[0], dtype=matrix.indices.dtype)
    return np.repeat(rows, np.diff(matrix.indptr))


def require_rows(name: str, matrix: Any) -> None:
    """Refuse a matrix or an operator whose vectors memory cannot hold."""
    rows = int(matrix.shape[0]) if len(matrix.shape) else 0
    require_memory(BYTES_PER_ITEM * rows, f"{name}, with {rows} rows,", "give a smaller problem")


def require_sound(name: str, matrix: Any) -> None:
    """Refuse compressed indices that would lead SciPy's compiled code out of its arrays."""
    if getattr(matrix, "format", None) not in ("csr", "csc", "bsr"):
        return
    starts, indices = matrix.indptr, matrix.indices
    if starts[0] or starts[-1] > indices.size or (starts[1:] < starts[:-1]).any():
        raise InputError(f"{name} is damaged: its indptr does not rise from 0 to its last entry")
    limit = matrix.shape[0] if matrix.format == "csc" else matrix.shape[-1]
    limit //= matrix.blocksize[1] if matrix.format == "bsr" else 1
    used = indices[: starts[-1]]
    if used.size and not 0 <= used.min() <= used.max() < limit:
        raise InputError(f"{name} stores an index outside its shape {matrix.shape}")


def host_csr(name: str, value: Any, dtype: Any = None) -> sp.csr_array:
    """Return a private, finite, canonical CSR copy of a dense or sparse matrix.

    Without `dtype`, it is float64 or complex128. Repeated entries are added up.
    """
    value = download(value)
    if not sp.issparse(value):
        value = host_array(name, value)
    if value.ndim != 2:
        raise InputError(f"{name} must be a matrix, but it has shape {value.shape}")
    if dtype is None:
        dtype = np.complex128 if value.dtype.kind == "c" else np.float64
    elif value.dtype.kind == "c" and np.dtype(dtype).kind != "c":
        raise InputError(f"{name} is complex, but must be real")
    require_rows(name, value)
    require_sound(name, value)
    # The type changes first, because repeated small integers would overflow when added.
    if getattr(value, "format", None) == "coo":
        value = sp.coo_array((value.data.astype(dtype), value.coords), shape=value.shape)
    elif not sp.issparse(value):
        value = value.astype(dtype, copy=False)
    source = value.tocsr() if sp.issparse(value) else sp.csr_array(value)
    index_type = np.int32 if max(source.nnz, *source.shape) < 2**31 else np.int64
    arrays = (
        source.data.astype(dtype),
        source.indices.astype(index_type),
        source.indptr.astype(index_type),
    )
    matrix = sp.csr_array(arrays, shape=source.shape)
    matrix.sum_duplicates()
    require_finite(name, matrix)
    if not matrix.data.all():
        matrix.eliminate_zeros()
    return matrix
