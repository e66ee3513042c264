"""Small Lyapunov, Sylvester and Riccati equations. What needs a Schur form runs in SciPy."""

import numpy as np
import scipy.linalg

from kryduce.backends import Backend
from kryduce.dense.functions import ROUNDING
from kryduce.errors import InputError
from kryduce.results import Array


def solve_or_refuse(backend: Backend, matrix: Array, right: Array, refusal: str) -> Array:
    """Solve on the device, or raise `InputError` if the matrix is singular.

    NumPy and PyTorch raise an error of their own there, while CuPy returns NaN or infinity.
    """
    xp = backend.xp
    try:
        solution = xp.linalg.solve(matrix, right)
    except (np.linalg.LinAlgError, getattr(xp.linalg, "LinAlgError", np.linalg.LinAlgError)):
        raise InputError(refusal) from None
    if not backend.scalar(xp.astype(xp.all(xp.isfinite(solution)), xp.float64)):
        raise InputError(refusal)
    return solution


def squared_h2(
    backend: Backend, matrix: Array, inputs: Array, outputs: Array, hermitian: bool
) -> tuple[float, float]:
    """Return ``trace(outputs^H Y outputs)`` for the Gramian Y, and an estimate of its rounding."""
    xp = backend.xp
    if hermitian:
        values, vectors = xp.linalg.eigh(matrix)
        b, c = xp.conj(vectors).T @ inputs, xp.conj(vectors).T @ outputs
        sums = -values[:, None] - values
        terms = xp.real((b @ xp.conj(b).T) * (xp.conj(c) @ c.T)) / sums
        return backend.scalar(xp.sum(terms)), 4 * ROUNDING * backend.scalar(xp.sum(xp.abs(terms)))
    small, b, c = (backend.to_host(array) for array in (matrix, inputs, outputs))
    small, scaling = balance(small)
    b, c = b / scaling[:, None], c * scaling[:, None]
    solve = LyapunovSolver(small)
    source = b @ b.conj().T
    gramian = solve(source)
    correction = solve(small @ gramian + gramian @ small.conj().T + source)
    value, change = (float(np.sum(c.conj() * (y @ c)).real) for y in (gramian, correction))
    return value + change, abs(change) + 4 * ROUNDING * float(
        np.sum(abs(c) * (abs(gramian) @ abs(c)))
    )


def balance(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ``D^-1 matrix D`` with rows and columns of like size, and the diagonal of D."""
    balanced, (scaling, _) = scipy.linalg.matrix_balance(matrix, permute=False, separate=True)
    return balanced, scaling


class LyapunovSolver:
    """Solves ``A Y + Y A^H + source = 0`` for several sources, from one Schur form."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._triangle, self._vectors = scipy.linalg.schur(matrix)
        self._trsyl = scipy.linalg.get_lapack_funcs("trsyl", (self._triangle,))

    def __call__(self, source: np.ndarray) -> np.ndarray:
        vectors, adjoint = self._vectors, "C" if self._triangle.dtype.kind == "c" else "T"
        right = -vectors.conj().T @ source @ vectors
        solution, scale, _ = self._trsyl(self._triangle, self._triangle, right, tranb=adjoint)
        return vectors @ (solution / scale) @ vectors.conj().T


def riccati(
    matrix: np.ndarray, inputs: np.ndarray, outputs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Solve ``A^T X + X A - X B B^T X + C^T C = 0`` for a stable real A.

    Returns the stabilising X, and the last Newton correction, which measures its error.
    """
    size, source, quadratic = len(matrix), outputs.T @ outputs, inputs @ inputs.T
    solution = np.zeros((size, size))
    if source.any() and quadratic.any():
        weight = np.sqrt(np.abs(source).max()) / np.sqrt(np.abs(quadratic).max())
        hamiltonian = np.block([[matrix, -weight * quadratic], [-source / weight, -matrix.T]])
        try:
            _, vectors, stable = scipy.linalg.schur(hamiltonian, sort="lhp")
            guess = weight * np.linalg.solve(vectors[:size, :size].T, vectors[size:, :size].T)
            solution = (guess + guess.T) / 2 if stable == size else solution
        except np.linalg.LinAlgError:
            pass  # Newton's method also converges from zero, only more slowly
    before = np.inf
    for _ in range(100):
        gain = inputs.T @ solution
        residual = matrix.T @ solution + solution @ matrix - gain.T @ gain + source
        correction = LyapunovSolver((matrix - inputs @ gain).T)(residual)
        solution = solution + (correction + correction.T) / 2
        change = np.abs(correction).max() / (np.abs(solution).max() or 1)
        if change <= 1e-12 or before / 2 <= change <= 1e-6:
            break
        before = change
    return solution, correction


def output_product(first: tuple[np.ndarray, ...], second: tuple[np.ndarray, ...]) -> float:
    """Integrate the inner product of two signals ``K exp(F t) z``, each given as (K, F, z)."""
    (gain, flow, start), (other_gain, other_flow, other_start) = first, second
    cross = scipy.linalg.solve_sylvester(flow, other_flow.T, -np.outer(start, other_start))
    return float(np.sum((gain @ cross) * other_gain))
