"""Blocks of long vectors, stored as rows, and their orthonormalisation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kryduce.backends import Backend
from kryduce.backends.basis import Basis
from kryduce.errors import InputError
from kryduce.results import Array

RANK_TOLERANCE = 1e-13
"""A vector that shrinks by this much under orthogonalisation adds no direction."""


class Orthonormal(NamedTuple):
    """``block = factor.T @ rows``, with orthonormal rows; `weighted` is E times them."""

    rows: Array
    weighted: Array
    factor: Array


def gram(backend: Backend, left: Array, right: Array) -> Array:
    """Return the inner products of each row of `left`, conjugated, with each row of `right`."""
    xp = backend.xp
    if left.dtype == xp.float64:
        return backend.reduce_sum(left @ right.T)
    # The right block is the smaller one, so that is the one to copy.
    return backend.reduce_sum(xp.conj(left @ xp.conj(right).T))


def mix(coefficients: Array, rows: Array) -> Array:
    """Return ``coefficients.T @ rows``. For a single row, broadcasting is faster."""
    return coefficients.T * rows if rows.shape[0] == 1 else coefficients.T @ rows


def orthonormalize(
    backend: Backend,
    block: Array,
    weigh: Callable[[Array], Array] | None = None,
    references: Array = None,
) -> Orthonormal:
    """Make a skinny QR factorisation that drops dependent rows. It reads one scalar per row.

    Parameters
    ----------
    weigh : callable, optional
        Multiplies by the matrix of the inner product.
    references : array, optional
        For each row, the squared norm that cancellation had already removed from it.
    """
    xp, count = backend.xp, block.shape[0]
    factor = backend.zeros((count, count), block.dtype)
    rows = weighted = block[:0, :]
    for index in range(count):
        row, rank = block[index : index + 1, :], rows.shape[0]
        removed = 0.0 if references is None else references[index]
        if rank:
            for _ in range(2):
                shares = gram(backend, weighted, row)
                row = row - mix(shares, rows)
                factor[:rank, index] += shares[:, 0]
            removed = removed + xp.sum(xp.abs(factor[:rank, index]) ** 2)
        image = row if weigh is None else weigh(row)
        square = xp.real(gram(backend, row, image))[0, 0]
        share = backend.scalar(square / (xp.abs(square) + removed + 1e-300))
        if not share > -RANK_TOLERANCE:
            cause = "E is not positive definite" if share < 0 else "the iteration overflowed"
            raise InputError(f"{cause}; check the scale and the signs of the matrices")
        if share > RANK_TOLERANCE**2:
            factor[rank, index] = norm = xp.sqrt(square)
            row = row * (1 / norm)
            rows = xp.concat([rows, row]) if rank else row
            weighted = rows if weigh is None else xp.concat([weighted, image * (1 / norm)])
    return Orthonormal(rows, weighted, factor[: rows.shape[0], :])


def new_directions(
    basis: Basis, block: Array, weigh: Callable[[Array], Array] | None = None
) -> Orthonormal:
    """Return the directions that a block would add to an orthonormal basis (block Gram-Schmidt)."""
    backend, xp, factor = basis.backend, basis.backend.xp, None
    if not basis.size:
        return orthonormalize(backend, block, weigh)
    # A second round removes what normalising a tiny remainder has magnified.
    for _ in range(2):
        weighted = block if weigh is None else weigh(block)
        shares = basis.inner(*(weighted[row, :] for row in range(block.shape[0])))
        removed = xp.sum(xp.abs(shares) ** 2, axis=1)
        # What then loses most of its length again was only rounding error.
        removed = removed if factor is None else removed / RANK_TOLERANCE**2
        block = block - basis.combine(shares)
        block, weighted, more = orthonormalize(backend, block, weigh, removed)
        factor = more if factor is None else more @ factor
        if not block.shape[0]:
            break
    return Orthonormal(block, weighted, factor)


def pad_rows(backend: Backend, matrix: Array, rows: int) -> Array:
    """Extend a small matrix to this many rows, with zeros."""
    padded = backend.zeros((rows, matrix.shape[1]), matrix.dtype)
    padded[: matrix.shape[0], :] = matrix
    return padded


def border(backend: Backend, matrix: Array, columns: Array, rows: Array) -> Array:
    """Enlarge a small matrix by whole new columns, and by the start of its new rows."""
    xp = backend.xp
    return xp.concat([xp.concat([matrix, rows]), columns], axis=1)


def row_norms(backend: Backend, rows: Array) -> np.ndarray:
    """Return the 2-norms of long rows on the host, safe from overflow and underflow."""
    xp = backend.xp
    magnitudes = xp.abs(rows)
    largest = backend.scalar(xp.max(magnitudes)) if rows.shape[1] else 0.0
    unit = backend.across(largest, lambda shares: float(np.max(shares))) or 1.0
    return unit * np.sqrt(backend.to_host(backend.total((magnitudes / unit) ** 2)))
