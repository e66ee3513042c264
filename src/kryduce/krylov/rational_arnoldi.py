"""Rational Arnoldi with full orthogonalisation, for any matrix.

The method is Ruhe's, doi:10.1016/0024-3795(84)90221-0.
"""

import math
from typing import Any

from kryduce.backends.basis import Basis
from kryduce.dense.equations import solve_or_refuse
from kryduce.dense.norms import frobenius
from kryduce.krylov.blocks import Orthonormal, border, gram, new_directions, pad_rows
from kryduce.linalg.operator import Operator
from kryduce.linalg.pencil import Pencil
from kryduce.results import Array

_SINGULAR_MASS = (
    "E is not definite, and its projection on the Krylov space is singular; "
    "multiply both A and E by the transpose of E, or start from another vector"
)


class RationalSubspace:
    """A growing orthonormal basis Q, with the pencil projected on it. The caller picks the blocks.

    Parameters
    ----------
    pencil : Pencil
    dtype : dtype
        That of Q. A real basis stays real: a complex pole then brings its conjugate along.
    probes : array, optional
        Rows whose inner products with the basis are gathered.
    weighted : bool
        Make Q orthonormal in E's inner product.

    Attributes
    ----------
    stiffness, mass, projections : array
        ``Q^H A Q``; ``Q^H E Q``, or None if that is the identity; and ``Q^H`` times the probes.
    """

    def __init__(
        self, pencil: Pencil, dtype: Any, probes: Array = None, weighted: bool = False
    ) -> None:
        self.pencil, self._probes, self._weigh = pencil, probes, pencil.E if weighted else None
        self.backend = backend = pencil.backend
        self.basis = Basis(backend, pencil.size, dtype)
        self.stiffness = backend.zeros((0, 0), dtype)
        self.mass = None if weighted or pencil.E is None else self.stiffness
        self.projections = backend.zeros((0, 0 if probes is None else probes.shape[0]), dtype)
        self._images: dict[str, Array] = {}

    @property
    def rows(self) -> Array:
        """The basis, as one array."""
        if not self.basis.size:
            return self.backend.zeros((0, self.pencil.size), self.basis.dtype)
        return self.basis.matrix()

    def coordinates(self, rows: Array) -> Array:
        """Return ``Q^H`` times each row, as columns."""
        if not self.basis.size:
            return self.backend.zeros((0, rows.shape[0]), rows.dtype)
        return self.basis.inner(*(rows[index, :] for index in range(rows.shape[0]))).T

    def combine(self, coefficients: Array) -> Array:
        """Return ``(Q @ coefficients).T``, where missing rows of coefficients are zero."""
        if not self.basis.size:
            return self.backend.zeros((coefficients.shape[1], self.pencil.size), self.basis.dtype)
        return self.basis.combine(pad_rows(self.backend, coefficients, self.basis.size).T)

    def by_inverse_mass(self, columns: Array, adjoint: bool = False) -> Array:
        """Solve with ``Q^H E Q``, or with its adjoint."""
        if self.mass is None or not self.basis.size:
            return columns
        mass = self.backend.xp.conj(self.mass).T if adjoint else self.mass
        return solve_or_refuse(self.backend, mass, columns, _SINGULAR_MASS)

    def split(self, pole: complex, rows: Array) -> Array:
        """Return the solutions at a pole as rows of the basis's type."""
        xp = self.backend.xp
        if rows.dtype == self.basis.dtype:
            return rows
        return xp.concat([xp.real(rows), xp.imag(rows)]) if pole.imag else xp.real(rows)

    def orthogonalize(self, block: Array) -> Orthonormal:
        """Return the directions that a block would add."""
        return new_directions(self.basis, block, self._weigh)

    def append(self, rows: Array) -> Array:
        """Add directions that `orthogonalize` returned, and return their product with A."""
        backend, pencil = self.backend, self.pencil
        for index in range(rows.shape[0]):
            self.basis.append(rows[index, :])
        image = pencil.A(rows)
        self.stiffness = self._bordered(self.stiffness, pencil.A, rows, image)
        if self.mass is not None and pencil.E is not None:
            self.mass = self._bordered(self.mass, pencil.E, rows, pencil.E(rows))
        if self._probes is not None:
            gathered = gram(backend, rows, self._probes)
            self.projections = backend.xp.concat([self.projections, gathered])
        return image

    def _bordered(self, matrix: Array, operator: Operator, rows: Array, image: Array) -> Array:
        """Extend ``Q^H M Q`` by the newest rows, whose product with M is `image`."""
        backend, xp, old = self.backend, self.backend.xp, matrix.shape[0]
        columns = self.coordinates(image)
        if operator.is_hermitian:
            mirrored = columns[:old, :]
        elif operator.matrix is None:
            # An operator may lack its adjoint, so its products with the basis are kept instead.
            kept = self._images.get(operator.name, image[:0, :])
            self._images[operator.name] = xp.concat([kept, image])
            mirrored = gram(backend, kept, rows)
        else:
            mirrored = self.coordinates(operator.adjoint(rows))[:old, :]
        return border(backend, matrix, columns, xp.conj(mirrored).T)


class RationalArnoldi(RationalSubspace):
    """Grows a rational Krylov basis Q and ``J = (Q^H E Q)^-1 Q^H A Q``.

    Q is orthonormal in E's inner product if E defines one, and in the usual one otherwise. The
    parameters and the attributes are those of `RationalLanczos`.
    """

    def __init__(self, pencil: Pencil, start: Array, probes: Array = None) -> None:
        super().__init__(pencil, start.dtype, probes, weighted=pencil.has_definite_mass)
        self._next, _, self.start_factor = self.orthogonalize(pencil.solve(math.inf, start))
        self._width = self._next.shape[0]
        self.poles: list[complex] = []
        self.J = self.stiffness

    @property
    def invariant(self) -> bool:
        """Whether the space can grow no further."""
        return self._next.shape[0] == 0

    def step(self, pole: complex) -> None:
        """Add one block row to J."""
        pencil, newest = self.pencil, self._next
        image = self.append(newest)
        self.J = self.by_inverse_mass(self.stiffness)
        self.poles.append(pole)
        # After a conjugate pair, one half of the block generates the rest.
        latest = slice(max(newest.shape[0] - self._width, 0), None)
        right = image[latest, :] if pole == math.inf else pencil.mass(newest[latest, :])
        self._next = self.orthogonalize(self.split(pole, pencil.solve(pole, right))).rows

    def residual_bound(self, coefficients: Array, norm: float | None = None) -> float:
        """Return the Frobenius norm of ``(A Q - E Q J) @ coefficients``."""
        pencil = self.pencil
        residual = pencil.A(self.combine(coefficients)) - pencil.mass(
            self.combine(self.J @ coefficients)
        )
        return frobenius(self.backend, residual)
