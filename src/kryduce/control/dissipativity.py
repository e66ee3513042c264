"""Proving that a large system is stable, by diagonal dominance or by dissipativity."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from kryduce.linalg.pencil import Pencil, PoleError

_SLACK, _CLEARLY = 1e-14, 1e-9


def is_provably_stable(pencil: Pencil) -> bool | None:
    """Whether Gershgorin's discs, or a definite ``A + A^H``, show that the system is stable.

    None means that it is too costly to tell. If the pencil is Hermitian, False means unstable.
    """
    matrix = pencil.A.matrix
    if matrix is None or not pencil.has_definite_mass:
        return None
    if not (matrix.diagonal().real < 0).all():
        return False
    part, sides = matrix, []
    if not pencil.A.is_hermitian:
        part, sides = (matrix + matrix.conj().T) / 2, [] if pencil.E else [matrix, matrix.T]
    if any(map(_is_dominant, [*sides, part])):
        return True
    if sp.issparse(matrix) and pencil.factorization_seconds == math.inf:
        return None
    symmetric = pencil if pencil.A.is_hermitian else Pencil.of(pencil.backend, part)
    try:
        sign = symmetric.factor(0.0).sign
    except PoleError:
        sign = 0
    symmetric.release(0.0)
    if symmetric is not pencil:
        pencil.factorizations += symmetric.factorizations
    return None if sign is None else sign == -1


def _is_dominant(matrix: Any) -> bool:
    """Taussky's test: no disc passes zero, and each irreducible block has one that stops short."""
    excess = abs(matrix).sum(axis=1) - np.abs(matrix.diagonal()) + matrix.diagonal().real
    excess = excess / np.abs(matrix.diagonal())
    if excess.max() > _SLACK:
        return False
    if (strict := excess < -_CLEARLY).all():
        return True
    graph = sp.csr_array(matrix != 0)
    count, labels = connected_components(graph, connection="strong")
    if count > 1:  # an entry outside a row's own block does not count against it
        rows, columns = graph.nonzero()
        strict[rows[labels[rows] != labels[columns]]] = True
    return np.unique(labels[strict]).size == count
