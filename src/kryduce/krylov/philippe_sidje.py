"""One step of Philippe and Sidje's Krylov exponential: a basis, and any step length on it."""

import math
from collections.abc import Callable
from typing import NamedTuple

from kryduce.backends import Backend
from kryduce.backends.basis import Basis
from kryduce.dense.pade import expm, norm1
from kryduce.krylov.arnoldi import Arnoldi
from kryduce.results import Array


class Deflation(NamedTuple):
    """Schur vectors X as rows, ``X^H A X``, and the norm by which they fail to be invariant."""

    vectors: Array
    block: Array
    residual: float


class Trial(NamedTuple):
    """A step length tried on a basis.

    Attributes
    ----------
    length : float
    coefficients : array
        Of the Schur vectors, the basis and the correction vectors.
    error, norm : float
        The estimated local error, and the 2-norm of the result.
    propagator : array
        The exponential of the projected matrix.
    """

    length: float
    coefficients: Array
    error: float
    norm: float
    propagator: Array


class ExponentialStep:
    """Approximates ``exp(length * A) @ start`` from one Krylov basis.

    Parameters
    ----------
    apply : callable
        The product with A.
    start : array
        Of unit size, roughly.
    basis : Basis
        Empty storage.
    dimension : int
        The size of A.
    corrections : int
        The terms of the error's series to add to the plain approximation.
    measure : callable
        The norm in which errors are estimated, as a device scalar.
    deflation : Deflation, optional
    """

    def __init__(
        self,
        apply: Callable[[Array], Array],
        start: Array,
        basis: Basis,
        dimension: int,
        corrections: int,
        measure: Callable[[Array], Array],
        deflation: Deflation | None = None,
    ) -> None:
        self._backend: Backend = basis.backend
        self._apply, self._corrections, self._measure = apply, corrections, measure
        self._deflation = deflation
        self._couplings: list[Array] = []
        self._leading = self._backend.zeros(0, start.dtype)
        product = apply
        if deflation:
            self._leading, start = _split(self._backend, deflation, start)
            couplings, backend = self._couplings, self._backend

            def product(vector: Array) -> Array:
                coupling, rest = _split(backend, deflation, apply(vector))
                couplings.append(coupling)
                return rest

        self.arnoldi = Arnoldi(product, start, basis, max(dimension - self._leading.shape[0], 1))

    def prepare(self) -> None:
        """Build the basis's augmented matrix, and the vectors of the error's series."""
        backend, arnoldi, xp = self._backend, self.arnoldi, self._backend.xp
        terms, lead = max(self._corrections, 1) + 1, self._leading.shape[0]
        self._order = order = lead + arnoldi.size
        matrix = backend.zeros((order + terms,) * 2, self._leading.dtype)
        matrix[lead:, lead:] = arnoldi.hessenberg(arnoldi.size + terms).T
        if self._deflation:
            matrix[:lead, :lead] = self._deflation.block
            matrix[:lead, lead:order] = xp.stack(self._couplings, axis=1)
        self._norm = norm1(backend, matrix) or 1.0
        # The series is kept in units of the norm, so that no scale of A is favoured.
        self._series = [arnoldi.next_vector()]
        for term in range(1, terms):
            matrix[order + term, order + term - 1] = self._norm
            self._series.append(self._apply(self._series[-1]) / self._norm)
        self._sizes = xp.stack([self._measure(vector) for vector in self._series])
        self._matrix = matrix
        self._start = backend.zeros(order + terms, matrix.dtype)
        self._start[:lead], self._start[lead] = self._leading, arnoldi.start_norm

    @property
    def norm(self) -> float:
        """The 1-norm of the projected matrix, which stands for that of A."""
        return self._norm

    def first_length(self, tol: float) -> float:
        """Return the step at which the a priori bound ``4 (norm * step)**m / m!`` equals `tol`."""
        order = self.arnoldi.size + self._corrections
        return math.exp((math.lgamma(order + 1) + math.log(tol / 4)) / order) / self._norm

    def attempt(self, length: float) -> Trial:
        """Try a step length. This makes no product, and reads a fixed few scalars."""
        backend, xp, order = self._backend, self._backend.xp, self._order
        exponential = expm(backend, length * self._matrix, length * self._norm)
        coefficients = exponential @ self._start
        terms = xp.abs(coefficients[order:]) * self._sizes
        first, second = backend.scalar(terms[-2]), backend.scalar(terms[-1])
        if first > 10 * second:
            error = second
        elif first > second:
            error = min(first * second / (first - second), 4 * first)
        else:
            # An oscillating residual can integrate to nothing; its final value cannot hide as well.
            final = xp.abs(coefficients[order - 1]) * self.arnoldi.residual_norm * self._sizes[0]
            error = max(first, backend.scalar(final) * length / self.arnoldi.size)
        if self._corrections == 0:
            error += first
        if self._deflation:
            lead = self._leading.shape[0]
            weight = xp.maximum(xp.abs(self._leading), xp.abs(coefficients[:lead]))
            error += length * self._deflation.residual * backend.scalar(xp.sum(weight))
        magnitudes = xp.abs(coefficients[:order])
        largest = backend.scalar(xp.max(magnitudes))
        norm = largest and largest * backend.scalar(xp.linalg.vector_norm(magnitudes / largest))
        if not math.isfinite(error + norm + second):
            error = norm = math.inf
        return Trial(length, coefficients, error, norm, exponential[:order, :order])

    def vector(self, trial: Trial) -> Array:
        """Return the long vector of a trial."""
        lead, order = self._leading.shape[0], self._order
        result = self.arnoldi.basis.combine(trial.coefficients[lead:order])
        if self._deflation:
            result += trial.coefficients[:lead] @ self._deflation.vectors
        for term in range(self._corrections):
            result += trial.coefficients[order + term] * self._series[term]
        return result


def _split(backend: Backend, deflation: Deflation, vector: Array) -> tuple[Array, Array]:
    """Return a vector's coordinates on the Schur vectors, and what is left of it."""
    coordinates = 0
    for _ in range(2):
        part = backend.xp.conj(backend.reduce_sum(deflation.vectors @ backend.xp.conj(vector)))
        vector, coordinates = vector - part @ deflation.vectors, coordinates + part
    return coordinates, vector
