"""The invariant subspace that the deflated exponential leaves out of its Krylov bases."""

from numbers import Integral
from typing import Any

import numpy as np
import scipy.linalg

from kryduce import checks
from kryduce.dense.norms import frobenius
from kryduce.errors import InputError
from kryduce.krylov.blocks import new_directions, orthonormalize
from kryduce.krylov.philippe_sidje import Deflation
from kryduce.linalg.operator import Operator, host_rows
from kryduce.results import Array

_INVARIANT, _CONVERGED = 1e-6, 1e-14
_SPARE_VECTORS, _MOST_RESTARTS = 40, 2000


def deflation(operator: Operator, deflate: Any, dtype: Any) -> Deflation | None:
    """Check the user's Schur vectors, or compute that many for the rightmost eigenvalues."""
    operator.backend.require_whole("deflation")
    backend, xp = operator.backend, operator.backend.xp
    if isinstance(deflate, Integral):
        count = checks.whole_number("deflate", deflate, least=0)
        if count >= operator.size:
            raise InputError(f"deflate ({count}) must be below the size of A ({operator.size})")
        if count == 0:
            return None
        vectors = xp.astype(orthonormalize(backend, _rightmost(operator, count)).rows, dtype)
    else:
        columns = host_rows("deflate", deflate, operator.size)[0].T
        if columns.dtype.kind == "c" and dtype == xp.float64:
            # For a real matrix, this brings the other half of each conjugate pair along.
            columns = np.hstack([columns.real, columns.imag])
        rows = np.ascontiguousarray(scipy.linalg.orth(columns, 1e-10).T)
        vectors = backend.to_device(rows, dtype)
    if vectors.shape[0] == 0:
        raise InputError("deflate holds only zero vectors")
    images = operator(vectors)
    block = xp.conj(vectors) @ images.T
    residual = frobenius(backend, images - block.T @ vectors)
    if residual > _INVARIANT * (operator.norm or max(frobenius(backend, images), 1)):
        raise InputError(
            f"the columns of deflate span no invariant subspace of A (residual {residual:.2g}); "
            "give Schur vectors, with both halves of each conjugate pair"
        )
    return Deflation(vectors, block, residual)


def _rightmost(operator: Operator, count: int) -> Array:
    """Return Schur vectors as rows, by Stewart's Krylov-Schur iteration.

    The basis stays on the device; only the projected matrix goes to the host, once a restart.
    """
    backend, size = operator.backend, operator.size
    dtype, room = backend.double(operator.is_complex), min(size, 2 * count + _SPARE_VECTORS)
    basis, generator = backend.basis(size, dtype), np.random.default_rng(0)
    newest = backend.zeros((0, size), dtype)
    projected = backend.zeros((room, room), dtype)
    coupling = backend.zeros(0, dtype)
    for _ in range(_MOST_RESTARTS):
        while (row := basis.size) < room:
            projected[row, :row] = coupling
            while not newest.shape[0]:  # at the start, and past an invariant subspace
                random = backend.to_device(generator.standard_normal((1, size)), dtype)
                newest = new_directions(basis, random).rows
            basis.append(newest[0, :])
            image = operator(newest)
            projected[: row + 1, row] = basis.inner(image[0, :])[0, :]
            newest, _, factor = new_directions(basis, image)
            coupling = backend.zeros(row + 1, dtype)
            coupling[row] = backend.xp.sum(factor)
        small, last = backend.to_host(projected), backend.to_host(coupling)
        _, wanted = _leading_schur(small, count)
        if np.linalg.norm(last @ wanted) <= _CONVERGED * np.linalg.norm(small) or room == size:
            return basis.combine(backend.to_device(wanted.T.copy(), dtype))
        triangle, kept = _leading_schur(small, (room + count) // 2)
        basis.transform(backend.to_device(kept.T.copy(), dtype))
        projected = backend.to_device(np.pad(triangle, (0, room - len(triangle))), dtype)
        coupling = backend.to_device(last @ kept, dtype)
    raise InputError(f"deflate={count} does not converge; pass Schur vectors instead")


def _leading_schur(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the Schur form and vectors of the rightmost eigenvalues. No pair is split."""
    parts = np.sort(np.linalg.eigvals(matrix).real)
    edge = (parts[-count] + parts[-count - 1]) / 2 - 1e-10 * np.abs(parts).max()
    triangle, vectors, kept = scipy.linalg.schur(matrix, sort=lambda x, y=0: x.real >= edge)
    return triangle[:kept, :kept], vectors[:, :kept]
