"""Small linear systems on the host: responses, additive splitting and balanced truncation."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg

from kryduce.dense.equations import balance
from kryduce.dense.lyapunov import Gramians, complex_schur
from kryduce.dense.norms import norms

ON_THE_AXIS = 1e-11
"""A pole with less relative damping than this counts as undamped."""

_WELL_CONDITIONED = 1e5
_NEGLIGIBLE_HANKEL = 1e-14
_ENTRIES_AT_ONCE = 2**22


class SmallSystem:
    """``E x' = A x + B u``, ``y = C x``, with dense matrices. E is the identity by default."""

    def __init__(
        self, A: np.ndarray, B: np.ndarray, C: np.ndarray, E: np.ndarray | None = None
    ) -> None:
        self.A, self.B, self.C = A, B, C
        self.order = len(A)
        self.E = np.eye(self.order, dtype=A.dtype) if E is None else E

    def __add__(self, other: "SmallSystem") -> "SmallSystem":
        A, E = (scipy.linalg.block_diag(*pair) for pair in ((self.A, other.A), (self.E, other.E)))
        return SmallSystem(A, np.vstack([self.B, other.B]), np.hstack([self.C, other.C]), E)

    def project(self, left: np.ndarray, right: np.ndarray) -> "SmallSystem":
        """Return the Petrov-Galerkin projection on these columns."""
        left = left.conj().T
        return SmallSystem(
            left @ self.A @ right, left @ self.B, self.C @ right, left @ self.E @ right
        )

    def standard(self) -> "SmallSystem":
        """Return the same system with E = I."""
        return SmallSystem(np.linalg.solve(self.E, self.A), np.linalg.solve(self.E, self.B), self.C)

    @cached_property
    def poles(self) -> np.ndarray:
        """The finite eigenvalues of (A, E)."""
        top, bottom = (triangle.diagonal() for triangle in self._triangular[:2])
        values = top / bottom
        return values[np.isfinite(values)]

    def states(self, points: np.ndarray) -> np.ndarray:
        """Return ``(z E - A)^-1 B`` in unitary coordinates, as (order, points, inputs)."""
        top, bottom, inputs, _ = self._triangular
        width = inputs.shape[1]
        z = np.repeat(points, width)
        states = np.tile(inputs, points.size)
        pencil = np.stack([top, bottom], axis=1)
        for row in reversed(range(self.order)):
            later = pencil[row, :, row + 1 :] @ states[row + 1 :]
            states[row] = (states[row] + later[0] - z * later[1]) / (
                z * bottom[row, row] - top[row, row]
            )
        return states.reshape(self.order, points.size, width)

    def response(self, points: np.ndarray) -> np.ndarray:
        """Return the transfer function at each point: (points, outputs, inputs)."""
        pieces = 1 + points.size * self.B.size // _ENTRIES_AT_ONCE
        outputs = self._triangular[3]
        parts = [
            np.tensordot(outputs, self.states(part), 1) for part in np.array_split(points, pieces)
        ]
        return np.concatenate(parts, axis=1).transpose(1, 0, 2)

    def part(self, wanted: Callable[[np.ndarray], np.ndarray]) -> "SmallSystem":
        """Return the additive part whose poles `wanted` marks, by ordered QZ, with E = I."""
        if not self.order:
            return self
        output = "complex" if self.A.dtype.kind == "c" else "real"

        def marked(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
            return np.isfinite(top / bottom) & wanted(top / bottom)

        *_, top, bottom, _, right = scipy.linalg.ordqz(self.A, self.E, marked, output)
        count = int(np.count_nonzero(marked(top, bottom)))
        if count == self.order:
            return self.standard()
        left = scipy.linalg.ordqz(self.A, self.E, lambda a, b: ~marked(a, b), output)[4]
        return self.project(left[:, self.order - count :], right[:, :count]).standard()

    @cached_property
    def _triangular(self) -> tuple[np.ndarray, ...]:
        """A, E, B and C in complex triangular form, which makes each point cheap."""
        A, B, C, E = (matrix.astype(complex) for matrix in (self.A, self.B, self.C, self.E))
        if not self.order:
            return A, E, B, C
        if np.linalg.cond(self.E, 1) > _WELL_CONDITIONED:
            top, bottom, left, right = scipy.linalg.qz(A, E, output="complex")
            return top, bottom, left.conj().T @ B, C @ right
        standard = self.standard()
        top, vectors = complex_schur(standard.A)
        return top, np.eye(self.order), vectors.conj().T @ standard.B, C @ vectors


def magnitudes(responses: np.ndarray) -> np.ndarray:
    """Return the 2-norm of each matrix of a response; infinity where it has no value."""
    finite = np.isfinite(responses).all(axis=(1, 2))
    safe = np.where(finite[:, None, None], responses, 0)
    is_vector = min(responses.shape[1:]) == 1
    sizes = norms(safe, (1, 2)) if is_vector else np.linalg.norm(safe, 2, axis=(1, 2))
    return np.where(finite, sizes, np.inf)


def peak(values: np.ndarray) -> float:
    """Return the largest finite value; a pole on the axis has none."""
    return float(values[np.isfinite(values)].max(initial=0))


class Balancing:
    """Square-root balanced truncation of a stable system with E = I.

    Attributes
    ----------
    values : ndarray
        The Hankel singular values that are above rounding.
    """

    def __init__(self, system: SmallSystem) -> None:
        self._system, self.values = system, np.zeros(0)
        self._left = self._right = system.A
        if system.order:
            A, scaling = balance(system.A)
            self._system = system = SmallSystem(A, system.B / scaling[:, None], system.C * scaling)
            reach, sight = Gramians(A, system.B, system.C).factors
            if A.dtype.kind != "c":
                reach, sight = _real_factor(reach), _real_factor(sight)
            left, values, right = np.linalg.svd(sight.conj().T @ reach)
            self.values = values[values > _NEGLIGIBLE_HANKEL * values[0]]
            self._left, self._right = sight @ left, reach @ right.conj().T

    def truncate(self, order: int) -> SmallSystem:
        """Return the system of this order, or of the highest that rounding supports."""
        roots = np.sqrt(self.values[:order])
        return self._system.project(
            self._left[:, : roots.size] / roots, self._right[:, : roots.size] / roots
        ).standard()


def _real_factor(factor: np.ndarray) -> np.ndarray:
    """Return a real square factor of the real matrix ``factor factor^H``."""
    return scipy.linalg.qr(np.hstack([factor.real, factor.imag]).T, mode="r")[0][: len(factor)].T
