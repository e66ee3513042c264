"""Small Lyapunov equations and H2 norms. They need a Schur form, so they run in SciPy."""

import math
from functools import cached_property

import numpy as np
import scipy.linalg

from kryduce.dense.functions import ROUNDING

AXIS_MARGIN = 2e-15
"""An eigenvalue this near the axis, relative to the largest, cannot be told from one on it."""

_UNBLOCKED = 64


def complex_schur(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the triangular Schur form and its vectors; a real matrix gets there more cheaply."""
    triangle, vectors = scipy.linalg.schur(matrix)
    return (
        (triangle, vectors) if matrix.dtype.kind == "c" else scipy.linalg.rsf2csf(triangle, vectors)
    )


def _reversed_adjoint(triangle: np.ndarray) -> np.ndarray:
    """Return the Schur form of the adjoint, whose vectors are the same ones in reverse."""
    return triangle.conj().T[::-1, ::-1]


class LyapunovSolver:
    """Solves ``A Y + Y A^H + source = 0`` for several sources, by Bartels and Stewart's method.

    A need not be stable. The source is complex only if A is.
    """

    def __init__(self, matrix: np.ndarray) -> None:
        self._triangle, self._vectors = scipy.linalg.schur(matrix)

    def __call__(self, source: np.ndarray, adjoint: bool = False) -> np.ndarray:
        triangle, vectors = self._triangle, self._vectors
        if adjoint:
            triangle, vectors = _reversed_adjoint(triangle), vectors[:, ::-1].copy()
        solution = _sylvester(triangle, triangle, -vectors.conj().T @ source @ vectors)
        return vectors @ solution @ vectors.conj().T

    @cached_property
    def poles(self) -> np.ndarray:
        """The eigenvalues of A."""
        triangle = self._triangle
        poles = triangle.diagonal().astype(complex)
        # LAPACK gives each 2 by 2 block equal diagonal entries.
        heights = np.sqrt(np.abs(triangle.diagonal(-1))) * np.sqrt(np.abs(triangle.diagonal(1)))
        poles[:-1] += 1j * heights
        poles[1:] -= 1j * heights
        return poles

    @cached_property
    def persistence(self) -> np.ndarray:
        """The solution for the identity. For a normal A, it has eigenvalues 1 / |2 Re pole|."""
        return self(np.eye(len(self._triangle)))

    @cached_property
    def inverse_norm(self) -> float:
        """The most that a source is magnified in the 2-norm, if A is stable."""
        if not np.isfinite(self.persistence).all():
            return math.inf
        return float(np.abs(np.linalg.eigvalsh(self.persistence)).max())


def _sylvester(first: np.ndarray, second: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve ``first X + X second^H = right`` for Schur forms. Halving turns it into products."""
    if max(right.shape) <= _UNBLOCKED:
        trsyl = scipy.linalg.get_lapack_funcs("trsyl", (first,))
        solution, scale, _ = trsyl(first, second, right, tranb="C")
        return solution / scale
    if len(first) < len(second):
        return _sylvester(second, first, right.conj().T).conj().T
    half = len(first) // 2
    half += bool(first[half, half - 1])  # a 2 by 2 block stays whole
    lower = _sylvester(first[half:, half:], second, right[half:])
    upper = _sylvester(first[:half, :half], second, right[:half] - first[:half, half:] @ lower)
    return np.vstack([upper, lower])


def hammarling(triangle: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Return L with ``T L L^H + L L^H T^H + B B^H = 0``, for a stable upper triangular T.

    This is Hammarling's method, doi:10.1093/imanum/2.3.303. Factorising a computed Gramian would
    lose half the digits of whatever is small in it.
    """
    size, rest, poles = len(triangle), inputs.astype(complex), triangle.diagonal()
    # Packed by columns, each leading block is a prefix, which BLAS solves with in place.
    packed = triangle.T[np.tril_indices(size)].astype(complex)
    diagonal = np.cumsum(np.arange(1, size + 1)) - 1
    factor = np.zeros((size, size), complex, order="F")
    for last in reversed(range(size)):
        row, rest, pole = rest[last], rest[:last], poles[last]
        if not (norm := np.linalg.norm(row)) > 1e-150:
            continue
        factor[last, last] = scale = norm / np.sqrt(2 * abs(pole.real))
        if last:
            packed[diagonal[:last]] = poles[:last] + pole.conjugate()
            right = rest @ (row.conj() / scale) + scale * triangle[:last, last]
            factor[:last, last] = -scipy.linalg.blas.ztpsv(last, packed, right)
            rest = rest - np.outer(factor[:last, last], row / scale)
    return factor


class Gramians:
    """The two Gramians of ``x' = A x + B u``, ``y = C x``, as factors from one Schur form.

    Attributes
    ----------
    poles : ndarray
        They must all be stable before anything else is asked.
    """

    def __init__(self, A: np.ndarray, B: np.ndarray, C: np.ndarray) -> None:
        self._matrices = A, B, C
        self._triangle, self._vectors = complex_schur(A)
        self.poles = self._triangle.diagonal()

    @cached_property
    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """Square complex factors of the controllability and the observability Gramian."""
        _, B, C = self._matrices
        vectors, reverse = self._vectors, self._vectors[:, ::-1].copy()
        return (
            vectors @ hammarling(self._triangle, vectors.conj().T @ B),
            reverse @ hammarling(_reversed_adjoint(self._triangle), (C @ reverse).conj().T),
        )

    def h2_norm(self, uncertainty: np.ndarray | float = 0.0) -> tuple[float, float]:
        """Return the H2 norm and an estimate of its error, given that of A's entries.

        The error of the squared norm is the trace of one Gramian's residual times the other
        Gramian. That corrects the Schur form's rounding, and leaves the residual's own.
        """
        (A, B, C), (reach, sight) = self._matrices, self.factors
        norm = np.linalg.norm
        hankel, seen = sight.conj().T @ reach, sight.conj().T @ B
        weights = sight @ hankel
        square = norm(C @ reach) ** 2
        correction = 2 * np.vdot(weights, A @ reach).real + norm(seen) ** 2
        noise = norm((abs(A) @ abs(reach)) * abs(weights)) + norm(
            (abs(sight).T @ abs(B)) * abs(seen)
        )
        noise += norm(abs(sight).T @ abs(A @ reach) * abs(hankel)) + square
        # The correction is itself as wrong as the Gramians that it is made of.
        persistence = max(
            1 / np.abs(self.poles.real).min(),
            (norm(reach) / (norm(B) or 1)) ** 2,
            (norm(sight) / (norm(C) or 1)) ** 2,
        )
        share = max(10 * ROUNDING * norm(A, 1) * persistence, 4 * abs(correction) / (square or 1))
        error = 4 * ROUNDING * noise + abs(correction) * min(share, 2)
        if np.any(uncertainty):
            error += 2 * norm(uncertainty * (weights @ reach.conj().T))
        value = math.sqrt(max(square + correction, 0))
        return value, error_of_root(value, error) + 2 * ROUNDING * float(norm(abs(C) @ abs(reach)))


def error_of_root(root: float, error: float) -> float:
    """Return how wrong a square root can be, if its square is wrong by `error`."""
    if not error < root**2:
        return math.sqrt(error) if error >= 0 else math.inf
    return float(error / (root + math.sqrt(root**2 - error)))
