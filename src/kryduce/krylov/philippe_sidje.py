"""One step of Philippe and Sidje's Krylov exponential: a basis, and any step length on it.

The source is INRIA report RR-1989 (HAL inria-00074683): the augmented matrix is its (21), the
k-corrected scheme (23), the a priori bound (25), and deflation (27) to (30). In place of its error
estimate, the residual is integrated over the step, which bounds the error.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from kryduce.backends import Backend
from kryduce.backends.basis import Basis
from kryduce.dense.norms import norm1
from kryduce.dense.pade import expm
from kryduce.dense.trajectory import Trajectory
from kryduce.krylov.arnoldi import Arnoldi
from kryduce.results import Array

UNIT_ROUNDOFF = 2.0**-53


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
        The integral of the residual's norm, and the 2-norm of the result.
    path : Trajectory
        The coefficients throughout the step.
    """

    length: float
    coefficients: Array
    error: float
    norm: float
    path: Trajectory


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
        The norm in which errors are measured, as a device scalar.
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
        terms, lead = self._corrections + 1, self._leading.shape[0]
        self._order = order = lead + arnoldi.size
        matrix = backend.zeros((order + terms,) * 2, self._leading.dtype)
        matrix[lead:, lead:] = arnoldi.hessenberg(arnoldi.size + terms).T
        # At a breakdown the recurrence's own norm has cancelled, so it is taken afresh.
        self._remainder = arnoldi.residual_norm
        if arnoldi.invariant:
            self._remainder = xp.sqrt(backend.squared_norm(arnoldi.residual))
            matrix[order, order - 1] = self._remainder
        if self._deflation:
            matrix[:lead, :lead] = self._deflation.block
            matrix[:lead, lead:order] = xp.stack(self._couplings, axis=1)
        self._norm = norm1(backend, matrix) or 1.0
        # The series is kept in units of the norm, so that no scale of A is favoured.
        self._series = [arnoldi.residual * (1 / (self._remainder + 1e-300))]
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

    def attempt(self, length: float, rate: float = 0.0) -> Trial:
        """Try a step length. This makes no product, and reads a fixed few scalars.

        The error is a bound if ``|exp(s A)| <= exp(rate * s)``.
        """
        backend, xp, order = self._backend, self._backend.xp, self._order
        path = Trajectory(backend, self._matrix, self._norm, self._start, length, rate)
        coefficients, sizes = path.states[-1, :], xp.abs(path.states)
        # The plain scheme's error and the corrections; or the corrected scheme's own residual.
        bound = path.integral(sizes[:, order - 1]) * self._remainder * self._sizes[0]
        if self._corrections:
            plain = bound + sizes[-1, order:-1] @ self._sizes[:-1]
            bound = xp.minimum(plain, path.integral(sizes[:, -2]) * self._norm * self._sizes[-1])
        if self._deflation:
            weight = xp.sum(sizes[:, : self._leading.shape[0]], axis=1)
            bound = bound + self._deflation.residual * path.integral(weight)
        error = backend.scalar(bound)
        magnitudes = xp.abs(coefficients[:order])
        largest = backend.scalar(xp.max(magnitudes))
        norm = largest and largest * backend.scalar(xp.linalg.vector_norm(magnitudes / largest))
        if not math.isfinite(error + norm):
            error = norm = math.inf
        return Trial(length, coefficients, error, norm, path)

    def rounding(self, trial: Trial, norm: float) -> float:
        """Return what rounding adds to a step, given a bound on the norm of A if one is known."""
        backend, xp, length = self._backend, self._backend.xp, trial.length
        states = trial.path.states[:, : self._order]
        unit = xp.max(xp.abs(states))
        sizes = unit * xp.linalg.vector_norm(states / unit, axis=1)
        products = UNIT_ROUNDOFF * 2 * max(self._norm, norm) * trial.path.integral(sizes)
        # Far from normality, squaring loses more than the norm says. A second route shows how much.
        other = expm(backend, length * self._matrix, length * self._norm) @ self._start
        gap = unit * xp.linalg.vector_norm((other - trial.coefficients)[: self._order] / unit)
        return backend.scalar(products + 2 * gap)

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
