"""Stable systems projected on a growing rational Krylov space, for the H2 norm and for LQR."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from kryduce.errors import InputError
from kryduce.krylov.blocks import gram, pad_rows
from kryduce.krylov.method_choice import Decomposition, MethodChoice
from kryduce.krylov.stagnation import meets_tolerance
from kryduce.linalg.pencil import Pencil, PoleError
from kryduce.progress import Progress
from kryduce.results import Array

# An eigenvalue this near the axis, relative to the largest, cannot be told from one on it.
_MARGIN = 2e-15
_CONVERGED_PAIR = 1e-7


def unstable(reason: str) -> InputError:
    """Return the error for a system that is not stable."""
    return InputError(
        f"the system is unstable: {reason}; every eigenvalue must have a negative real part"
    )


class WholeSpace:
    """The trivial decomposition, for a system small enough to be solved as it is."""

    invariant = True

    def __init__(self, pencil: Pencil, start: Array, probes: Array) -> None:
        identity = pencil.backend.eye(pencil.size, start.dtype)
        self.J = pencil.solve(math.inf, pencil.A(identity)).T
        self.start_factor = pencil.solve(math.inf, start).T
        self.projections = gram(pencil.backend, identity, probes)

    def combine(self, coefficients: Array) -> Array:
        """Return ``(Q @ coefficients).T``, where Q is the identity."""
        return coefficients.T


class Galerkin:
    """Yields ever better models ``z' = J z + start u``, with outputs ``projections^H z``.

    Attributes
    ----------
    space : decomposition
    is_hermitian : bool
        Whether J is.
    """

    def __init__(
        self,
        pencil: Pencil,
        start: np.ndarray,
        probes: np.ndarray,
        method: str,
        poles: Any,
        tol: float,
        dense_size: int,
    ) -> None:
        self.pencil, self.backend, self._tol = pencil, pencil.backend, tol
        is_complex = "c" in (start.dtype.kind, probes.dtype.kind)
        self._choice = choice = MethodChoice(pencil, method, poles, "stable", tol, is_complex)
        blocks = [self.backend.to_device(rows, choice.dtype) for rows in (start, probes)]
        chosen = method != "auto" or choice.has_listed_poles or poles != "auto"
        self.space: Decomposition | WholeSpace
        if not chosen and pencil.size <= (dense_size // 4 if choice.is_hermitian else dense_size):
            self.space, self.is_hermitian = WholeSpace(pencil, *blocks), False
        else:
            self.is_hermitian = choice.is_hermitian
            if self.is_hermitian:
                _require_negative(pencil)
            self.space = choice.begin(*blocks)

    @property
    def start(self) -> Array:
        """The input matrix of the present model."""
        return pad_rows(self.backend, self.space.start_factor, self.space.J.shape[0])

    def stable_models(self, progress: Progress) -> Iterator[None]:
        """Pause at each model that is stable. A projection of a stable system need not be."""
        space, found = self.space, False
        pauses = (
            [None] if isinstance(space, WholeSpace) else self._choice.checkpoints(space, progress)
        )
        try:
            for _ in pauses:
                if self._is_stable():
                    found = True
                    yield
        except PoleError as error:
            if self._choice.has_listed_poles:
                raise
            raise unstable("an eigenvalue lies right of the axis") from error
        if not found and space.J.shape[0]:
            raise unstable("or so it seems, for none of its projections is stable")

    def judge(self, relative: float) -> bool:
        """Say whether an estimated relative error meets the tolerance, and warn if not."""
        return meets_tolerance(relative, self._tol)

    def _is_stable(self) -> bool:
        backend, space = self.backend, self.space
        if self.is_hermitian:
            assert not isinstance(space, WholeSpace)
            values, vectors = self._choice.ritz_values(space), None
        else:
            values, vectors = np.linalg.eig(backend.to_host(space.J))
        worst = int(np.argmax(values.real))
        if values[worst].real < -_MARGIN * np.abs(values).max():
            return True
        if vectors is not None and not space.invariant and not isinstance(space, WholeSpace):
            pair = np.column_stack([vectors[:, worst].real, vectors[:, worst].imag])
            pair = pair if space.J.dtype == backend.xp.float64 else vectors[:, [worst]]
            coefficients = backend.to_device(pair, space.J.dtype)
            mass = backend.norm(
                backend.xp.reshape(self.pencil.mass(space.combine(coefficients)), (-1,))
            )
            if space.residual_bound(coefficients) > _CONVERGED_PAIR * mass * abs(values[worst]):
                return False
        raise unstable(f"it has an eigenvalue at or beyond {values[worst]:.6g}")


def _require_negative(pencil: Pencil) -> None:
    """Look for an unstable mode that the space might never meet, where that is affordable."""
    matrix = pencil.A.matrix
    if matrix is None:
        return
    diagonal = matrix.diagonal().real
    if np.all(abs(matrix).sum(axis=1) <= -2 * (1 + 1e-14) * diagonal):
        return  # Gershgorin's discs lie on the left
    if sp.issparse(matrix) and pencil.factorization_seconds == math.inf:
        return
    try:
        sign = pencil.factor(0.0).sign
    except PoleError:
        sign = 0
    pencil.release(0.0)
    if sign in (0, 1):
        raise unstable("A is not negative definite")
