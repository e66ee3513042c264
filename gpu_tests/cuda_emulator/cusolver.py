"""cuSOLVER's dense routines, answered by LAPACK. Parameters are named as in LAPACK."""

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import get_lapack_funcs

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
    PRECISIONS,
    matrix,
    vector,
    write_int,
    write_long,
)

_VERSION = (12, 0, 4)
_WORKSPACE = 8  # never used, but CuPy allocates it
_FILL_LOWER = 0  # cublasFillMode_t

creates_handle("cusolverDnCreate", "cusolverDnCreateParams")
no_effect("cusolverDnDestroy", "cusolverDnDestroyParams", "cusolverDnSetStream")


@entry_point("cusolverGetProperty")
def get_version_part(part: Int, value: Pointer) -> None:
    write_int(value, _VERSION[part])


def lu_factor(a: np.ndarray, pivots: np.ndarray) -> int:
    """Factorize in place, and return LAPACK's info."""
    a[...], rows, info = get_lapack_funcs("getrf", dtype=a.dtype)(a)
    pivots[:] = rows + 1  # SciPy counts from zero, CUDA from one
    return info


def lu_solve(operation: int, factors: np.ndarray, pivots: np.ndarray, b: np.ndarray) -> None:
    """Overwrite b with the solution."""
    getrs = get_lapack_funcs("getrs", dtype=factors.dtype)
    b[...], _ = getrs(factors, pivots - 1, b, trans=operation)


@entry_point("cusolverDnXsyevd_bufferSize")
def syevd_workspace(
    handle: Pointer, parameters: Pointer, want_vectors: Int, fill: Int, n: Long,
    a_type: Int, a: Pointer, lda: Long, w_type: Int, w: Pointer, compute_type: Int,
    device_bytes: Pointer, host_bytes: Pointer,
) -> None:  # fmt: skip
    write_long(device_bytes, _WORKSPACE)
    write_long(host_bytes, _WORKSPACE)


@entry_point("cusolverDnXsyevd")
def syevd(
    handle: Pointer, parameters: Pointer, want_vectors: Int, fill: Int, n: Long,
    a_type: Int, a: Pointer, lda: Long, w_type: Int, w: Pointer, compute_type: Int,
    device_work: Pointer, device_bytes: Long, host_work: Pointer, host_bytes: Long, info: Pointer,
) -> None:  # fmt: skip
    count_launch()
    hermitian = matrix(a, n, n, lda, DATA_TYPES[a_type])
    values = vector(w, n, DATA_TYPES[w_type])
    triangle = np.tril(hermitian) if fill == _FILL_LOWER else np.triu(hermitian)
    is_finite = np.isfinite(triangle).all()
    if is_finite:
        values[:], vectors = np.linalg.eigh(triangle, "L" if fill == _FILL_LOWER else "U")
    else:  # NumPy may raise, whereas cuSOLVER only sets info
        values[:], vectors = np.nan, np.full_like(hermitian, np.nan)
    if want_vectors:
        hermitian[...] = vectors
    write_int(info, 0 if is_finite else 1)


def _register_precision(letter: str, dtype: DTypeLike) -> None:
    """Register the functions that exist once for each precision."""
    prefix = f"cusolverDn{letter}"
    form_q = "ungqr" if np.issubdtype(dtype, np.complexfloating) else "orgqr"

    @entry_point(f"{prefix}getrf_bufferSize", f"{prefix}geqrf_bufferSize")
    def factor_workspace(
        handle: Pointer, m: Int, n: Int, a: Pointer, lda: Int, size: Pointer
    ) -> None:
        write_int(size, _WORKSPACE)

    @entry_point(f"{prefix}getrf")
    def getrf(
        handle: Pointer, m: Int, n: Int, a: Pointer, lda: Int,
        work: Pointer, pivots: Pointer, info: Pointer,
    ) -> None:  # fmt: skip
        count_launch()
        write_int(info, lu_factor(matrix(a, m, n, lda, dtype), vector(pivots, min(m, n), np.int32)))

    @entry_point(f"{prefix}getrs")
    def getrs(
        handle: Pointer, operation: Int, n: Int, nrhs: Int, a: Pointer, lda: Int,
        pivots: Pointer, b: Pointer, ldb: Int, info: Pointer,
    ) -> None:  # fmt: skip
        count_launch()
        factors, right_sides = matrix(a, n, n, lda, dtype), matrix(b, n, nrhs, ldb, dtype)
        lu_solve(operation, factors, vector(pivots, n, np.int32), right_sides)
        write_int(info, 0)

    @entry_point(f"{prefix}geqrf")
    def geqrf(
        handle: Pointer, m: Int, n: Int, a: Pointer, lda: Int,
        tau: Pointer, work: Pointer, work_size: Int, info: Pointer,
    ) -> None:  # fmt: skip
        count_launch()
        factors, scales = matrix(a, m, n, lda, dtype), vector(tau, min(m, n), dtype)
        factors[...], scales[:], _, status = get_lapack_funcs("geqrf", dtype=dtype)(factors)
        write_int(info, status)

    @entry_point(f"{prefix}{form_q}_bufferSize")
    def orgqr_workspace(
        handle: Pointer, m: Int, n: Int, k: Int, a: Pointer, lda: Int, tau: Pointer, size: Pointer
    ) -> None:
        write_int(size, _WORKSPACE)

    @entry_point(f"{prefix}{form_q}")
    def orgqr(
        handle: Pointer, m: Int, n: Int, k: Int, a: Pointer, lda: Int,
        tau: Pointer, work: Pointer, work_size: Int, info: Pointer,
    ) -> None:  # fmt: skip
        count_launch()
        q = matrix(a, m, n, lda, dtype)
        q[...], _, status = get_lapack_funcs(form_q, dtype=dtype)(q, vector(tau, k, dtype))
        write_int(info, status)

    @entry_point(f"{prefix}gesvd_bufferSize")
    def gesvd_workspace(handle: Pointer, m: Int, n: Int, size: Pointer) -> None:
        write_int(size, _WORKSPACE)

    @entry_point(f"{prefix}gesvd")
    def gesvd(
        handle: Pointer, job_u: Int, job_vt: Int, m: Int, n: Int, a: Pointer, lda: Int,
        s: Pointer, u: Pointer, ldu: Int, vt: Pointer, ldvt: Int,
        work: Pointer, work_size: Int, real_work: Pointer, info: Pointer,
    ) -> None:  # fmt: skip
        # The jobs are chars, so only their lowest byte is defined.
        if not chr(job_u & 0xFF) == chr(job_vt & 0xFF) == "N":
            raise NotImplementedError("singular vectors")
        if m < n:
            raise ValueError("cuSOLVER needs at least as many rows as columns")
        count_launch()
        operand, values = matrix(a, m, n, lda, dtype), vector(s, n, np.finfo(dtype).dtype)
        is_finite = np.isfinite(operand).all()
        values[:] = np.linalg.svd(operand, compute_uv=False) if is_finite else np.nan
        write_int(info, 0)


for _letter, _dtype in PRECISIONS.items():
    _register_precision(_letter, _dtype)
