"""Small linear systems of equations, and the diagonal scaling of matrices."""

from typing import Any

import numpy as np
import scipy.linalg

from kryduce.backends import Backend
from kryduce.errors import InputError
from kryduce.results import Array

_SWEEPS = 40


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


def balance(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ``D^-1 matrix D`` with rows and columns of like size, and the diagonal of D."""
    balanced, (scaling, _) = scipy.linalg.matrix_balance(matrix, permute=False, separate=True)
    return balanced, scaling


def equilibrate(magnitudes: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return divisors of the rows and of the columns that bring the sums of both near 1."""
    left = right = np.ones(magnitudes.shape[0])
    for _ in range(_SWEEPS):
        rows, columns = magnitudes @ (1 / right), (1 / left) @ magnitudes
        left, right = np.sqrt(left * rows), np.sqrt(right * columns)
    return left, right
