"""cuBLAS, answered by NumPy. Parameters are named as in BLAS."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gpu_tests.cuda_emulator.counters import count_launch
from gpu_tests.cuda_emulator.cusolver import lu_factor, lu_solve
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
    PRECISIONS,
    accumulate,
    apply_operation,
    matrix,
    pointers,
    scalar,
    vector,
    write_int,
)

_VERSION = 130000

creates_handle("cublasCreate_v2")
no_effect("cublasDestroy_v2", "cublasSetStream_v2", "cublasSetMathMode")
no_effect("cublasSetPointerMode_v2")  # scalars on the host and on the device are read alike


@entry_point("cublasGetVersion_v2")
def get_version(handle: Pointer, version: Pointer) -> None:
    write_int(version, _VERSION)


@entry_point("cublasGetPointerMode_v2", "cublasGetMathMode")
def get_default_mode(handle: Pointer, mode: Pointer) -> None:
    write_int(mode, 0)


def _operand(
    operation: int, address: int, rows: int, columns: int, leading: int, dtype: DTypeLike
) -> Any:
    """op(A), where `rows` and `columns` are its shape after the operation."""
    stored_shape = (rows, columns) if operation == NO_TRANSPOSE else (columns, rows)
    return apply_operation(operation, matrix(address, *stored_shape, leading, dtype))


@entry_point("cublasGemmEx")
def gemm(
    handle: Pointer, op_a: Int, op_b: Int, m: Int, n: Int, k: Int, alpha: Pointer,
    a: Pointer, a_type: Int, lda: Int,
    b: Pointer, b_type: Int, ldb: Int, beta: Pointer,
    c: Pointer, c_type: Int, ldc: Int,
) -> None:  # fmt: skip
    gemm_strided_batched(
        handle, op_a, op_b, m, n, k, alpha,
        a, a_type, lda, 0,
        b, b_type, ldb, 0, beta,
        c, c_type, ldc, 0, batch_size=1,
    )  # fmt: skip


@entry_point("cublasGemmStridedBatchedEx")
def gemm_strided_batched(
    handle: Pointer, op_a: Int, op_b: Int, m: Int, n: Int, k: Int, alpha: Pointer,
    a: Pointer, a_type: Int, lda: Int, a_stride: Long,
    b: Pointer, b_type: Int, ldb: Int, b_stride: Long, beta: Pointer,
    c: Pointer, c_type: Int, ldc: Int, c_stride: Long, batch_size: Int,
) -> None:  # fmt: skip
    if not a_type == b_type == c_type or c_type not in DATA_TYPES:
        raise NotImplementedError("mixed or reduced precision")
    count_launch()
    dtype = np.dtype(DATA_TYPES[c_type])
    for index in range(batch_size):
        step = index * dtype.itemsize
        left = _operand(op_a, a + step * a_stride, m, k, lda, dtype)
        right = _operand(op_b, b + step * b_stride, k, n, ldb, dtype)
        accumulate(matrix(c + step * c_stride, m, n, ldc, dtype), alpha, left @ right, beta)


@entry_point("cublasDgemv_v2")
def gemv(
    handle: Pointer, op_a: Int, m: Int, n: Int, alpha: Pointer, a: Pointer, lda: Int,
    x: Pointer, x_step: Int, beta: Pointer, y: Pointer, y_step: Int,
) -> None:  # fmt: skip
    if (x_step, y_step) != (1, 1):
        raise NotImplementedError("vectors with gaps")
    count_launch()
    operand = apply_operation(op_a, matrix(a, m, n, lda, np.float64))
    product = operand @ vector(x, operand.shape[1], np.float64)
    accumulate(vector(y, operand.shape[0], np.float64), alpha, product, beta)


def _register_precision(letter: str, dtype: DTypeLike) -> None:
    """Register the functions that exist once for each precision."""

    @entry_point(f"cublas{letter}gemmBatched")
    def gemm_batched(
        handle: Pointer, op_a: Int, op_b: Int, m: Int, n: Int, k: Int, alpha: Pointer,
        a_list: Pointer, lda: Int, b_list: Pointer, ldb: Int, beta: Pointer,
        c_list: Pointer, ldc: Int, batch_size: Int,
    ) -> None:  # fmt: skip
        count_launch()
        batches = [pointers(addresses, batch_size) for addresses in (a_list, b_list, c_list)]
        for a, b, c in zip(*batches, strict=True):
            product = _operand(op_a, a, m, k, lda, dtype) @ _operand(op_b, b, k, n, ldb, dtype)
            accumulate(matrix(c, m, n, ldc, dtype), alpha, product, beta)

    @entry_point(f"cublas{letter}geam")
    def geam(
        handle: Pointer, op_a: Int, op_b: Int, m: Int, n: Int,
        alpha: Pointer, a: Pointer, lda: Int,
        beta: Pointer, b: Pointer, ldb: Int,
        c: Pointer, ldc: Int,
    ) -> None:  # fmt: skip
        count_launch()
        result = scalar(alpha, dtype) * _operand(op_a, a, m, n, lda, dtype)
        if scalar(beta, dtype) != 0:  # otherwise B need not be valid
            result += scalar(beta, dtype) * _operand(op_b, b, m, n, ldb, dtype)
        matrix(c, m, n, ldc, dtype)[...] = result

    @entry_point(f"cublas{letter}getrfBatched")
    def getrf_batched(
        handle: Pointer, n: Int, a_list: Pointer, lda: Int,
        pivots: Pointer, infos: Pointer, batch_size: Int,
    ) -> None:  # fmt: skip
        count_launch()
        pivot_rows = vector(pivots, batch_size * n, np.int32).reshape(batch_size, n)
        statuses = vector(infos, batch_size, np.int32)
        for index, a in enumerate(pointers(a_list, batch_size)):
            statuses[index] = lu_factor(matrix(a, n, n, lda, dtype), pivot_rows[index])

    @entry_point(f"cublas{letter}getrsBatched")
    def getrs_batched(
        handle: Pointer, operation: Int, n: Int, nrhs: Int, a_list: Pointer, lda: Int,
        pivots: Pointer, b_list: Pointer, ldb: Int, info: Pointer, batch_size: Int,
    ) -> None:  # fmt: skip
        count_launch()
        pivot_rows = vector(pivots, batch_size * n, np.int32).reshape(batch_size, n)
        batches = pointers(a_list, batch_size), pointers(b_list, batch_size), pivot_rows
        for a, b, row in zip(*batches, strict=True):
            lu_solve(operation, matrix(a, n, n, lda, dtype), row, matrix(b, n, nrhs, ldb, dtype))
        write_int(info, 0)


for _letter, _dtype in PRECISIONS.items():
    _register_precision(_letter, _dtype)
