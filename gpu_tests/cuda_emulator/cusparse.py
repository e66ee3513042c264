"""cuSPARSE's generic interface for CSR matrices, answered by SciPy."""

import ctypes
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve_triangular

from gpu_tests.cuda_emulator.counters import count_launch
from gpu_tests.cuda_emulator.entry_points import (
    Int,
    Long,
    Pointer,
    creates_handle,
    entry_point,
    no_effect,
)
from gpu_tests.cuda_emulator.views import (
    DATA_TYPES,
    NO_TRANSPOSE,
    accumulate,
    apply_operation,
    matrix,
    scalar,
    vector,
    write_int,
    write_long,
)

_VERSION = 12603
_WORKSPACE = 8  # never used, but CuPy allocates it

_INDEX_TYPES = {2: np.int32, 3: np.int64}  # cusparseIndexType_t
_COLUMN_MAJOR = 1  # cusparseOrder_t
_FILL_MODE, _DIAGONAL_TYPE = 0, 1  # cusparseSpMatAttribute_t
_FILL_LOWER = 0  # cusparseFillMode_t
_STORED_DIAGONAL, _UNIT_DIAGONAL = 0, 1  # cusparseDiagType_t


@dataclass
class _SparseMatrix:
    arrays: tuple[np.ndarray, np.ndarray, np.ndarray]
    shape: tuple[int, int]
    attributes: dict[int, int] = field(default_factory=dict)

    def operand(self, operation: int) -> sp.sparray:
        # Made anew for each use: SciPy may copy the arrays, and the device may change them.
        return apply_operation(operation, sp.csr_array(self.arrays, shape=self.shape))


# Keyed by the handles that CuPy is given.
_descriptors: dict[int, Any] = {}

creates_handle("cusparseCreate", "cusparseCreateMatDescr", "cusparseSpSM_createDescr")
no_effect("cusparseDestroy", "cusparseDestroyMatDescr", "cusparseSpSM_destroyDescr")
no_effect("cusparseSetStream", "cusparseSetMatType", "cusparseSetMatIndexBase")
no_effect("cusparseSpSM_analysis")


@entry_point("cusparseGetVersion")
def get_version(handle: Pointer, version: Pointer) -> None:
    write_int(version, _VERSION)


# Descriptors


def _describe(handle: int, descriptor: _SparseMatrix | np.ndarray) -> None:
    _descriptors[id(descriptor)] = descriptor
    write_long(handle, id(descriptor))


@entry_point("cusparseCreateCsr")
def create_csr(
    handle: Pointer, rows: Long, columns: Long, entries: Long,
    offsets: Pointer, indices: Pointer, values: Pointer,
    offset_type: Int, index_type: Int, index_base: Int, value_type: Int,
) -> None:  # fmt: skip
    if index_base != 0:
        raise NotImplementedError("indices that count from one")
    arrays = (
        vector(values, entries, DATA_TYPES[value_type]),
        vector(indices, entries, _INDEX_TYPES[index_type]),
        vector(offsets, rows + 1, _INDEX_TYPES[offset_type]),
    )
    _describe(handle, _SparseMatrix(arrays, (rows, columns)))


@entry_point("cusparseCreateDnVec")
def create_dense_vector(handle: Pointer, length: Long, values: Pointer, value_type: Int) -> None:
    _describe(handle, vector(values, length, DATA_TYPES[value_type]))


@entry_point("cusparseCreateDnMat")
def create_dense_matrix(
    handle: Pointer, rows: Long, columns: Long, leading: Long,
    values: Pointer, value_type: Int, order: Int,
) -> None:  # fmt: skip
    dtype = DATA_TYPES[value_type]
    if order == _COLUMN_MAJOR:
        _describe(handle, matrix(values, rows, columns, leading, dtype))
    else:
        _describe(handle, matrix(values, columns, rows, leading, dtype).T)


@entry_point("cusparseDestroySpMat", "cusparseDestroyDnVec", "cusparseDestroyDnMat")
def destroy_descriptor(descriptor: Pointer) -> None:
    del _descriptors[descriptor]


@entry_point("cusparseSpMatSetAttribute")
def set_attribute(descriptor: Pointer, attribute: Int, value: Pointer) -> None:
    _descriptors[descriptor].attributes[attribute] = ctypes.c_int32.from_address(value).value


# Products and triangular solves


@entry_point("cusparseSpMV_bufferSize")
def spmv_workspace(
    handle: Pointer, op_a: Int, alpha: Pointer, a: Pointer, x: Pointer, beta: Pointer, y: Pointer,
    compute_type: Int, algorithm: Int, size: Pointer,
) -> None:  # fmt: skip
    write_long(size, _WORKSPACE)


@entry_point("cusparseSpMV")
def spmv(
    handle: Pointer, op_a: Int, alpha: Pointer, a: Pointer, x: Pointer, beta: Pointer, y: Pointer
) -> None:
    spmm(handle, op_a, NO_TRANSPOSE, alpha, a, x, beta, y)


@entry_point("cusparseSpMM_bufferSize")
def spmm_workspace(
    handle: Pointer, op_a: Int, op_b: Int, alpha: Pointer, a: Pointer, b: Pointer,
    beta: Pointer, c: Pointer, compute_type: Int, algorithm: Int, size: Pointer,
) -> None:  # fmt: skip
    write_long(size, _WORKSPACE)


@entry_point("cusparseSpMM")
def spmm(
    handle: Pointer, op_a: Int, op_b: Int, alpha: Pointer, a: Pointer, b: Pointer,
    beta: Pointer, c: Pointer,
) -> None:  # fmt: skip
    count_launch()
    product = _descriptors[a].operand(op_a) @ apply_operation(op_b, _descriptors[b])
    accumulate(_descriptors[c], alpha, product, beta)


@entry_point("cusparseSpSM_bufferSize")
def spsm_workspace(
    handle: Pointer, op_a: Int, op_b: Int, alpha: Pointer, a: Pointer, b: Pointer, c: Pointer,
    compute_type: Int, algorithm: Int, analysis: Pointer, size: Pointer,
) -> None:  # fmt: skip
    write_long(size, _WORKSPACE)


@entry_point("cusparseSpSM_solve")
def spsm(
    handle: Pointer, op_a: Int, op_b: Int, alpha: Pointer, a: Pointer, b: Pointer, c: Pointer
) -> None:
    count_launch()
    system, solution = _descriptors[a], _descriptors[c]
    stored_lower = system.attributes.get(_FILL_MODE, _FILL_LOWER) == _FILL_LOWER
    lower = stored_lower if op_a == NO_TRANSPOSE else not stored_lower
    # cuSPARSE ignores the other triangle; SciPy assumes that it is empty.
    triangle = (sp.tril if lower else sp.triu)(system.operand(op_a), format="csr")
    solution[...] = spsolve_triangular(
        triangle,
        scalar(alpha, solution.dtype) * apply_operation(op_b, _descriptors[b]),
        lower=lower,
        unit_diagonal=system.attributes.get(_DIAGONAL_TYPE, _STORED_DIAGONAL) == _UNIT_DIAGONAL,
    )


def sum_duplicates(self: Any) -> None:
    """Stand in for the method of CuPy's CSR and CSC classes.

    The real one needs cuSPARSE's sorts and format conversions. This one takes a round trip through
    SciPy, which shows in the counters.
    """
    if not self.has_canonical_format:
        on_host = self.get()
        on_host.sum_duplicates()
        self.__init__(on_host)
        self.has_canonical_format = True
