"""Short-term rational Lanczos (Palitta, Pozza and Simoncini, arXiv:2103.04054, Algorithms 1, 2).

With s_j the reciprocal of pole j, and s_0 = s_(-1) = 0, the blocks obey

    (E - s_j A) Q_(j+1) b_j = A Q_j - (E - s_(j-1) A) Q_j a_j - (E - s_(j-2) A) Q_(j-1) b_(j-1)^T

that is, A Q K = E Q H with H block tridiagonal and K = I + diag(s) H. The last block column of
J = Q^T A Q follows from the last block columns y of K^-1, t of K^-T and z of H K^-1, each of which
has a short recurrence of its own.
"""

import math
from functools import partial
from typing import NamedTuple

from kryduce.errors import InputError
from kryduce.krylov.blocks import Orthonormal, border, gram, mix, orthonormalize
from kryduce.linalg.pencil import Pencil, PoleError
from kryduce.results import Array


class _Block(NamedTuple):
    """A block of the basis, its products with E and A, and the s of the pole that made it."""

    rows: Array
    weighted: Array
    image: Array
    inverse_pole: float

    def shifted(self) -> Array:
        """Return ``(E - s A) Q``."""
        return (
            self.weighted - self.inverse_pole * self.image if self.inverse_pole else self.weighted
        )


class _Recurrence:
    """The long vectors: two blocks, however many steps are taken."""

    def __init__(self, pencil: Pencil, first: Orthonormal) -> None:
        self._pencil = pencil
        self.block = _Block(first.rows, first.weighted, pencil.A(first.rows), 0.0)
        self._behind: Array = None

    def advance(self, pole: float) -> tuple[Array, Array]:
        """Move to the next block, and return the coefficients a and b."""
        pencil, block = self._pencil, self.block
        backend, xp, count = pencil.backend, pencil.backend.xp, block.rows.shape[0]
        inverse_pole, shifted = 1 / pole, block.shifted()
        right = block.image if self._behind is None else block.image - self._behind
        repeats = inverse_pole == block.inverse_pole
        solved = pencil.solve(pole, right if repeats else xp.concat([right, shifted]))
        solved = solved * -pole if inverse_pole else solved
        first, second = solved[:count, :], block.rows if repeats else solved[count:, :]
        shares = gram(backend, block.weighted, first)
        a = shares if repeats else xp.linalg.solve(gram(backend, block.weighted, second), shares)
        removed = xp.sum(shares * shares, axis=0)
        rows, weighted, b = orthonormalize(backend, first - mix(a, second), pencil.E, removed)
        self._behind = mix(b.T, shifted)
        self.block = _Block(rows, weighted, pencil.A(rows) if rows.shape[0] else rows, inverse_pole)
        return a, b


class RationalLanczos:
    """Grows ``J = Q^T A Q`` for a rational Krylov basis Q that it does not keep.

    Parameters
    ----------
    pencil : Pencil
        Real and symmetric, with E positive definite. Q is orthonormal in E's inner product.
    start : array
        Rows. The first block spans E^-1 times them.
    probes : array, optional
        Rows whose inner products with the basis are gathered.

    Attributes
    ----------
    J : array
    start_factor : array
        R with ``E^-1 V = Q_1 R``.
    projections : array
        ``Q^T`` times the probes.
    poles : list
        Those used so far.
    """

    def __init__(self, pencil: Pencil, start: Array, probes: Array = None) -> None:
        self.pencil, self._probes = pencil, probes
        self.backend = backend = pencil.backend
        self._first = orthonormalize(backend, pencil.solve(math.inf, start), pencil.E)
        self.start_factor = self._first.factor
        self._recurrence = _Recurrence(pencil, self._first) if self.start_factor.shape[0] else None
        self.poles: list[float] = []
        self.J = backend.zeros((0, 0))
        self.projections = backend.zeros((0, 0 if probes is None else probes.shape[0]))
        self._w_inverse: Array = None
        self._y: Array = None
        self._t: Array = None
        self._z: Array = None
        self._b: Array = None

    @property
    def invariant(self) -> bool:
        """Whether the space can grow no further."""
        return self._recurrence is None or self._recurrence.block.rows.shape[0] == 0

    def step(self, pole: complex) -> None:
        """Add one block row to J."""
        assert self._recurrence is not None
        backend, recurrence = self.backend, self._recurrence
        self._check(pole)
        if self._probes is not None:
            gathered = gram(backend, recurrence.block.rows, self._probes)
            self.projections = backend.xp.concat([self.projections, gathered])
        a, b = recurrence.advance(pole.real)
        last, before = (1 / earlier for earlier in [math.inf, math.inf, *self.poles][:-3:-1])
        inverse = self._extend_columns(a, last, before)
        self.poles.append(pole.real)
        self._b, column, block = b, self._z, recurrence.block
        if block.inverse_pole and b.shape[0]:
            rayleigh = gram(backend, block.rows, block.image)
            corner = backend.eye(b.shape[0]) - block.inverse_pole * rayleigh
            column = column - block.inverse_pole * self._t @ (b.T @ corner @ b @ inverse)
        old = self.J.shape[0]
        diagonal = column[old:, :]
        column = backend.xp.concat([column[:old, :], (diagonal + diagonal.T) / 2])
        self.J = border(backend, self.J, column, column[:old, :].T)

    def combine(self, coefficients: Array) -> Array:
        """Return ``(Q @ coefficients).T`` by a second pass, which repeats the first exactly."""
        total = self.backend.zeros((coefficients.shape[1], self.pencil.size))
        recurrence, done = _Recurrence(self.pencil, self._first) if self.poles else None, 0
        for pole in self.poles:
            assert recurrence is not None
            rows = recurrence.block.rows
            total += mix(coefficients[done : done + rows.shape[0], :], rows)
            if (done := done + rows.shape[0]) >= coefficients.shape[0]:
                break
            recurrence.advance(pole)
        return total

    def residual_factor(self) -> Array:
        """Return the small G in ``E^-1 A Q - Q J = W G``, with ``|W| <= 1`` in E's inner product.

        G has a row for each vector of the last block, and none if the space is invariant.
        """
        if self.invariant:
            return self.backend.zeros((0, self.J.shape[0]))
        assert self._recurrence is not None and self._t is not None and self._b is not None
        backend, xp, block = self.backend, self.backend.xp, self._recurrence.block
        tail = self._b @ self._t.T
        if not block.inverse_pole:
            return tail
        shifted = block.shifted()
        squares, vectors = xp.linalg.eigh(
            gram(backend, shifted, self.pencil.solve(math.inf, shifted))
        )
        return (vectors * xp.sqrt(xp.abs(squares))).T @ tail

    def residual_bound(self, coefficients: Array, norm: float | None = None) -> float:
        """Bound the 2-norm of ``(E^-1 A Q - Q J) @ coefficients``, in E's inner product.

        Given a bound on the `norm` of E^-1 A, this is bound (20) of arXiv:2103.04054. Without,
        it is a sharper one, which measures the last block.
        """
        if self.invariant:
            return 0.0
        assert self._recurrence is not None and self._t is not None
        backend, spectral = self.backend, partial(self.backend.xp.linalg.matrix_norm, ord=2)
        if norm is None:
            return backend.scalar(spectral(self.residual_factor() @ coefficients))
        sizes = backend.scalar(spectral(self._b) * spectral(self._t.T @ coefficients))
        return (1 + abs(self._recurrence.block.inverse_pole) * norm) * sizes

    def _check(self, pole: complex) -> None:
        if pole.imag or pole == 0:
            raise InputError(
                f"Lanczos needs real poles other than 0, not {pole}; use Arnoldi for it"
            )
        if pole != math.inf and self.pencil.factor(pole).sign == 0:
            raise PoleError(
                f"the pole {pole.real:.9g} lies within the spectrum of A; "
                "Lanczos needs poles outside it"
            )

    def _extend_columns(self, a: Array, last: float, before: float) -> Array:
        """Advance w, y, t and z, given the two latest s. Return the inverse of w."""
        xp, b = self.backend.xp, self._b
        identity = self.backend.eye(a.shape[0])
        if b is None:
            self._w_inverse = self._y = self._t = identity
            self._z = a
            return identity
        inverse = identity
        if last:
            inverse = xp.linalg.inv(identity + last * (a - before * b @ self._w_inverse @ b.T))
        step, width = b.T @ inverse, b.shape[1]
        y, z = -before * self._y @ step, -before * self._z @ step
        z[-width:, :] += step
        self._z = xp.concat([z, b @ y[-width:, :] + a @ inverse])
        self._y = xp.concat([y, inverse])
        self._t = xp.concat([-last * self._t @ (b.T @ inverse.T), inverse.T])
        self._w_inverse = inverse
        return inverse
