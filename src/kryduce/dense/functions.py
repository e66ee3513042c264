"""Scalar functions applied to small matrices."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from kryduce import checks
from kryduce.backends import Backend
from kryduce.dense.pade import expm
from kryduce.errors import InputError
from kryduce.results import Array

NAMES = ("exp", "log", "sqrt", "inv", "invsqrt")

ROUNDING = 2.0**-52


class Function:
    """A function given by name or as a callable on an array of eigenvalues."""

    def __init__(self, backend: Backend, f: str | Callable[[Array], Array]) -> None:
        self._backend, xp = backend, backend.xp
        self.name = None if callable(f) else checks.one_of("f", f, NAMES)
        named: dict[Any, Callable[[Array], Array]] = {"exp": xp.exp, "log": xp.log, "sqrt": xp.sqrt}
        named |= {"inv": lambda x: 1 / x, "invsqrt": lambda x: 1 / xp.sqrt(x)}
        self._scalar = f if callable(f) else named[f]

    def on_real(self, values: Array, definite: bool = False) -> Array:
        """Apply it to rising Ritz values, or raise `InputError` where it is undefined.

        These lie between the extreme eigenvalues. One at zero shows a singular matrix only if
        that is `definite` otherwise.
        """
        backend, xp = self._backend, self._backend.xp
        noise = 16 * ROUNDING * xp.max(xp.abs(values))
        inside = values
        if self.name == "sqrt":
            inside = xp.where(xp.abs(values) <= noise, xp.abs(values), values)
        elif self.name in ("log", "invsqrt") or (self.name == "inv" and definite):
            inside = xp.where(xp.abs(values) <= noise, xp.zeros_like(values), values)
        results = xp.asarray(self._scalar(xp.asarray(inside, copy=True)))
        if results.shape != values.shape:
            raise InputError(f"f must return one value per eigenvalue, not shape {results.shape}")
        results = xp.astype(results, backend.double(xp.isdtype(results.dtype, "complex floating")))
        faulty = xp.astype(~xp.isfinite(results), xp.float64)
        if backend.scalar(xp.max(faulty)):
            raise self.undefined(backend.scalar(values[int(xp.argmax(faulty))]))
        return results

    def undefined(self, value: complex) -> InputError:
        """Return the error for a point of the spectrum at which there is no value."""
        if self.name == "exp":
            return InputError(
                f"exp overflows on the spectrum of A, which reaches {value:.6g}; scale A"
            )
        remedy = {None: "", "inv": "; A must be invertible"}.get(
            self.name, "; A must be positive definite"
        )
        return InputError(
            f"{self.name or 'f'} is undefined at {value:.6g}, within the spectrum of A{remedy}"
        )

    def of_hermitian(self, matrix: Array, columns: Array, definite: bool) -> tuple[Array, Array]:
        """Return ``f(matrix) @ columns``, and how far rounding in the eigenvalues moves it."""
        xp = self._backend.xp
        values, vectors = xp.linalg.eigh(matrix)
        weights = xp.conj(vectors).T @ columns
        results = self.on_real(values, definite)
        # Toward the middle of the spectrum, where f is sure to be defined.
        nudge = ROUNDING * xp.max(xp.abs(values)) * xp.sign(xp.mean(values) - values)
        moved = self.on_real(values + nudge) - results
        if results.dtype != weights.dtype:
            vectors, weights = (xp.astype(x, xp.complex128) for x in (vectors, weights))
        return vectors @ (results[:, None] * weights), vectors @ (moved[:, None] * weights)

    def of_general(self, matrix: Array, columns: Array, final: bool) -> tuple[Array, Array] | None:
        """Do the same for any matrix, through SciPy unless f is the exponential.

        Ritz values may then stray from the spectrum, so where f is undefined the result is None,
        unless the matrix is `final`.
        """
        backend, xp = self._backend, self._backend.xp
        if self.name == "exp":
            result = expm(backend, matrix) @ columns
            if not np.isfinite(backend.scalar(xp.max(xp.abs(result)))):
                return self._refuse(np.linalg.eigvals(backend.to_host(matrix)).real.max(), final)
            return result, ROUNDING * xp.max(xp.abs(matrix)) * result
        small, right = backend.to_host(matrix), backend.to_host(columns)
        values, vectors = np.linalg.eig(small)
        noise = 16 * ROUNDING * np.abs(values).max()
        on_cut = (values.real < 0) & (np.abs(values.imag) <= noise) & (self.name != "inv")
        if self.name and (faulty := on_cut | (np.abs(values) <= noise)).any():
            return self._refuse(values[faulty][0].real, final)
        if self.name:
            # A second evaluation, a rounding error away, shows how much that matters.
            nudge = (
                ROUNDING
                * np.abs(small).max()
                * np.random.default_rng(0).standard_normal(small.shape)
            )
            result, nearby = (_by_schur(self.name, m) @ right for m in (small, small + nudge))
            moved = nearby - result
        else:
            results = backend.to_host(
                xp.asarray(self._scalar(backend.to_device(values, xp.complex128)))
            )
            if not np.isfinite(results).all():
                return self._refuse(values[~np.isfinite(results)][0], final)
            terms = results[:, None] * np.linalg.lstsq(vectors, right, rcond=0)[0]
            result = vectors @ terms
            moved = ROUNDING * min(np.linalg.cond(vectors), 1e17) * result
        if right.dtype.kind == "f" and np.abs(result.imag).max() <= 1e-7 * np.abs(result).max():
            result, moved = result.real, np.abs(moved)
        dtype = backend.double(result.dtype.kind == "c")
        return backend.to_device(result, dtype), backend.to_device(moved, dtype)

    def _refuse(self, value: complex, final: bool) -> Any:
        if final:
            raise self.undefined(value)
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
