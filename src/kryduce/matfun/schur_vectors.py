"""The invariant subspace that the deflated exponential leaves out of its Krylov bases."""

from numbers import Integral
from typing import Any

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from kryduce import checks
from kryduce.errors import InputError
from kryduce.krylov.philippe_sidje import Deflation
from kryduce.linalg.operator import Operator, host_rows

_DENSE_SIZE = 400
_INVARIANT = 1e-6


def deflation(operator: Operator, deflate: Any, dtype: Any) -> Deflation | None:
    """Check the user's Schur vectors, or compute that many for the rightmost eigenvalues."""
    operator.backend.require_whole("deflation")
    if isinstance(deflate, Integral):
        count = checks.whole_number("deflate", deflate, least=0)
        if count >= operator.size:
            raise InputError(f"deflate ({count}) must be below the size of A ({operator.size})")
        if count == 0:
            return None
        columns = _rightmost(operator, count)
    else:
        columns = host_rows("deflate", deflate, operator.size)[0].T
    backend, xp = operator.backend, operator.backend.xp
    if columns.dtype.kind == "c" and dtype == xp.float64:
        # For a real matrix, this brings the other half of each conjugate pair along.
        columns = np.hstack([columns.real, columns.imag])
    vectors = backend.to_device(np.ascontiguousarray(scipy.linalg.orth(columns, 1e-10).T), dtype)
    if vectors.shape[0] == 0:
        raise InputError("deflate holds only zero vectors")
    images = operator(vectors)
    block = xp.conj(vectors) @ images.T
    residual = backend.norm(xp.reshape(images - block.T @ vectors, (-1,)))
    if residual > _INVARIANT * (operator.norm or max(backend.norm(xp.reshape(images, (-1,))), 1)):
        raise InputError(
            f"the columns of deflate span no invariant subspace of A (residual {residual:.2g}); "
            "give Schur vectors, with both halves of each conjugate pair"
        )
    return Deflation(vectors, block, residual)


def _rightmost(operator: Operator, count: int) -> np.ndarray:
    backend, size = operator.backend, operator.size
    dtype = backend.double(operator.is_complex)
    if size <= max(_DENSE_SIZE, 2 * count + 2):
        matrix = backend.to_host(operator(backend.eye(size, dtype))).T
        parts = np.sort(np.linalg.eigvals(matrix).real)
        edge = (parts[-count] + parts[-count - 1]) / 2 - 1e-10 * np.abs(parts).max()
        _, vectors, kept = scipy.linalg.schur(matrix, sort=lambda x, y=0: x.real >= edge)
        return vectors[:, :kept]

    def multiply(vector: np.ndarray) -> np.ndarray:
        return backend.to_host(operator(backend.to_device(vector.ravel(), dtype)))

    start = np.random.default_rng(0).standard_normal(size)
    wrapped = LinearOperator(
        (size, size), multiply, dtype=complex if operator.is_complex else float
    )
    try:
        return eigs(wrapped, count, which="LR", v0=start, ncv=min(size, 2 * count + 40))[1]
    except ArpackError as error:
        raise InputError(f"deflate={count} failed ({error}); pass Schur vectors instead") from error
