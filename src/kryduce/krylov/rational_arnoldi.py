"""Rational Arnoldi with full orthogonalisation, for any matrix."""

import math

from kryduce.dense.equations import solve_or_refuse
from kryduce.krylov.blocks import GrowingBasis, border, gram
from kryduce.linalg.operator import Operator
from kryduce.linalg.pencil import Pencil
from kryduce.results import Array

_SINGULAR_MASS = (
    "E is not definite, and its projection on the Krylov space is singular; "
    "multiply both A and E by the transpose of E, or start from another vector"
)


class RationalArnoldi:
    """Grows a rational Krylov basis Q and ``J = (Q^H E Q)^-1 Q^H A Q``.

    Q is orthonormal in E's inner product if E defines one, and in the usual one otherwise. A real
    basis stays real: a complex pole then brings its conjugate along. The parameters and the
    attributes are those of `RationalLanczos`.
    """

    def __init__(self, pencil: Pencil, start: Array, probes: Array = None) -> None:
        self.pencil, self._probes = pencil, probes
        self.backend = backend = pencil.backend
        self._definite = pencil.has_definite_mass
        self._space = GrowingBasis(backend, start, pencil.E if self._definite else None)
        self._next, _, self.start_factor = self._space.orthogonalize(pencil.solve(math.inf, start))
        self._width = self._next.shape[0]
        self.poles: list[complex] = []
        self.J = self._stiffness = self._mass = backend.zeros((0, 0), start.dtype)
        self.projections = backend.zeros((0, 0 if probes is None else probes.shape[0]), start.dtype)
        self._images: dict[str, Array] = {}

    @property
    def rows(self) -> Array:
        """The basis."""
        return self._space.rows

    @property
    def invariant(self) -> bool:
        """Whether the space can grow no further."""
        return self._next.shape[0] == 0

    def step(self, pole: complex) -> None:
        """Add one block row to J."""
        backend, xp, pencil, newest = self.backend, self.backend.xp, self.pencil, self._next
        self._space.append(newest)
        image = pencil.A(newest)
        self._stiffness = self._bordered(self._stiffness, image, pencil.A)
        self.J = self._stiffness
        if not self._definite:
            self._mass = self._bordered(self._mass, pencil.mass(newest), pencil.E)
            self.J = solve_or_refuse(backend, self._mass, self._stiffness, _SINGULAR_MASS)
        if self._probes is not None:
            self.projections = xp.concat([self.projections, gram(backend, newest, self._probes)])
        self.poles.append(pole)

        # After a conjugate pair, one half of the block generates the rest.
        latest = slice(max(newest.shape[0] - self._width, 0), None)
        block = pencil.solve(
            pole, image[latest, :] if pole == math.inf else pencil.mass(newest[latest, :])
        )
        if block.dtype != newest.dtype:
            block = xp.concat([xp.real(block), xp.imag(block)])
        self._next = self._space.orthogonalize(block).rows

    def combine(self, coefficients: Array) -> Array:
        """Return ``(Q @ coefficients).T``."""
        return coefficients.T @ self.rows[: coefficients.shape[0], :]

    def residual_bound(self, coefficients: Array, norm: float | None = None) -> float:
        """Return the Frobenius norm of ``(A Q - E Q J) @ coefficients``."""
        pencil = self.pencil
        residual = pencil.A(self.combine(coefficients)) - pencil.mass(
            self.combine(self.J @ coefficients)
        )
        return self.backend.norm(self.backend.xp.reshape(residual, (-1,)))

    def _bordered(self, matrix: Array, image: Array, operator: Operator | None) -> Array:
        """Extend ``Q^H M Q`` by the newest block, whose product with M is `image`."""
        assert operator is not None
        backend, xp, old = self.backend, self.backend.xp, matrix.shape[0]
        columns = gram(backend, self.rows, image)
        if operator.is_hermitian:
            return border(backend, matrix, columns, xp.conj(columns[:old, :]).T)
        if operator.matrix is None:
            # An operator may lack its adjoint, so its products with the basis are kept instead.
            kept = self._images.get(operator.name, image[:0, :])
            self._images[operator.name] = xp.concat([kept, image])
            return border(backend, matrix, columns, xp.conj(gram(backend, kept, self._next)).T)
        mirrored = gram(backend, self.rows[:old, :], operator.adjoint(self._next))
        return border(backend, matrix, columns, xp.conj(mirrored).T)
