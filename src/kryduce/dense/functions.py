"""Scalar functions applied to small matrices."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from kryduce import checks
from kryduce.backends import Backend
from kryduce.errors import InputError
from kryduce.results import Array

NAMES = ("exp", "log", "sqrt", "inv", "invsqrt")

ROUNDING = 2.0**-52
# Eigenvectors with a larger condition number may belong to a Jordan block.
_DEFECTIVE = 1e7

_SCALAR: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "inv": lambda x: 1 / x,
    "invsqrt": lambda x: 1 / np.sqrt(x),
}


class UndefinedError(InputError):
    """A function has no value at a point of the spectrum."""


class Function:
    """A function given by name or as a callable on an array of eigenvalues.

    Attributes
    ----------
    name : str or None
    needs_positive : bool
        Whether it is log, sqrt or invsqrt, whose cut is the negative axis.
    """

    def __init__(self, backend: Backend, f: str | Callable[[Array], Array]) -> None:
        self._backend, self._callable = backend, f
        self.name = None if callable(f) else checks.one_of("f", f, NAMES)
        self.needs_positive = self.name in ("log", "sqrt", "invsqrt")

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Evaluate it on a host array. A callable is given its argument on the device."""
        if not callable(self._callable):
            return _SCALAR[self._callable](points)
        backend = self._backend
        argument = backend.to_device(points.copy(), backend.double(points.dtype.kind == "c"))
        try:
            images = self._callable(argument)
        except (TypeError, np.linalg.LinAlgError) as error:
            raise InputError(
                f"f must act on each entry of an array of eigenvalues, like numpy.exp: {error}"
            ) from error
        results = backend.to_host(backend.xp.asarray(images))
        if results.shape != points.shape:
            raise InputError(f"f must return one value per eigenvalue, not shape {results.shape}")
        return results.astype(np.complex128 if results.dtype.kind == "c" else np.float64)

    def near(self, points: np.ndarray, low: float, high: float) -> np.ndarray:
        """Evaluate it around [low, high]. Outside that, a callable may raise: that gives NaN."""
        try:
            return self(points)
        except (ValueError, ArithmeticError, AssertionError):
            return np.where(
                (low <= points) & (points <= high), self(points.clip(low, high)), np.nan
            )

    def on_spectrum(self, values: np.ndarray) -> np.ndarray:
        """Apply it to points between the extreme eigenvalues, or raise `UndefinedError`."""
        results = self(values)
        if (faulty := ~np.isfinite(results)).any():
            raise self.undefined(values[faulty][0])
        return results

    def undefined(self, value: complex, is_hermitian: bool = True) -> InputError:
        """Return the error for a point of the spectrum at which there is no value."""
        if self.name == "exp":
            return UndefinedError(
                f"exp overflows on the spectrum of A, which reaches {value:.6g}; scale A"
            )
        needs = {"inv": "invertible", "sqrt": "positive semidefinite"}.get(self.name or "")
        remedy = f"; A must be {needs or 'positive definite'}" if self.name else ""
        if self.needs_positive and not is_hermitian:
            remedy = "; no eigenvalue may be negative, or zero up to rounding"
        return UndefinedError(
            f"{self.name or 'f'} is undefined at {value:.6g}, within the spectrum of A{remedy}"
        )

    def of_hermitian(self, matrix: Array, columns: Array) -> Array:
        """Return ``f(matrix) @ columns``, on the device."""
        backend, xp = self._backend, self._backend.xp
        values, vectors = xp.linalg.eigh(matrix)
        heights = self.on_spectrum(backend.to_host(values))
        return self.expand(
            vectors, heights[:, None] * backend.to_host(xp.conj(vectors).T @ columns)
        )

    def expand(self, vectors: Array, weights: np.ndarray) -> Array:
        """Return ``vectors @ weights`` on the device, for host weights that may be complex."""
        backend = self._backend
        dtype = backend.xp.complex128 if weights.dtype.kind == "c" else vectors.dtype
        return backend.xp.astype(vectors, dtype, copy=False) @ backend.to_device(weights, dtype)

    def of_general(
        self, matrix: np.ndarray, columns: np.ndarray, final: bool
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Return ``f(matrix) @ columns`` for any host matrix, and how far rounding moves it.

        Ritz values may stray from the spectrum, so where f is undefined the result is None,
        unless the matrix is `final`.
        """
        values = np.linalg.eigvals(matrix)
        noise = 16 * ROUNDING * np.abs(values).max()
        on_cut = (values.real < 0) & (np.abs(values.imag) <= noise) & self.needs_positive
        if self.name not in ("exp", None) and (faulty := on_cut | (np.abs(values) <= noise)).any():
            return self._refuse(values[faulty][0].real, final)
        if (faulty := ~np.isfinite(self(values.astype(complex)))).any():
            return self._refuse(values[faulty][0], final)
        # Evaluations a rounding error away show how much that matters.
        random = np.random.default_rng(0).standard_normal((2, *matrix.shape))
        nudges = ROUNDING * random * (2 * np.abs(matrix) + np.abs(matrix).mean() * (matrix != 0))
        result, *nearby = (self._times(matrix + nudge, columns) for nudge in (0, *nudges))
        moved = np.abs(nearby[0] - result) + np.abs(nearby[1] - result)
        if not np.isfinite(result).all():
            return self._refuse(values[np.argmax(values.real)], final)
        if not self.name:  # by eigenvectors, which a defective matrix lacks
            condition = min(np.linalg.cond(np.linalg.eig(matrix)[1]), 1e17)
            moved += ROUNDING * condition * np.abs(result)
            if condition > _DEFECTIVE:
                # Coinciding eigenvalues hide f's derivatives. Nudging the zeros too parts them.
                nudge = 4 * ROUNDING * np.abs(matrix).max() * random[0]
                moved += 2 * np.abs(self._times(matrix + nudge, columns) - result)
        if columns.dtype.kind == "f" and np.abs(result.imag).max() <= 1e-7 * np.abs(result).max():
            result, moved = result.real, moved + np.abs(result.imag)
        return result, moved

    def _times(self, matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
        if self.name == "exp":
            return scipy.linalg.expm(matrix) @ columns
        if self.name:
            return _by_schur(self.name, matrix) @ columns
        values, vectors = np.linalg.eig(matrix)
        weights = np.linalg.lstsq(vectors, columns, rcond=0)[0]
        return vectors @ (self(values.astype(complex))[:, None] * weights)

    def _refuse(self, value: complex, final: bool) -> Any:
        if final:
            raise self.undefined(value, is_hermitian=False)
        return None


def _by_schur(name: str, matrix: np.ndarray) -> np.ndarray:
    if name == "inv":
        return np.linalg.inv(matrix)
    if name == "log":
        # The logarithm of a high root, by a series. SciPy's own draws on the global random state.
        identity, roots = np.eye(len(matrix)), 0
        while np.linalg.norm(matrix - identity, 1) > 0.25 and roots < 60:
            matrix, roots = scipy.linalg.sqrtm(matrix), roots + 1
        ratio = np.linalg.solve(matrix + identity, matrix - identity)
        series = identity / 21
        for order in range(19, 0, -2):
            series = identity / order + ratio @ ratio @ series
        return 2.0 ** (roots + 1) * ratio @ series
    root = scipy.linalg.sqrtm(matrix)
    return root if name == "sqrt" else np.linalg.inv(root)
