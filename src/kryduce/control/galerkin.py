"""Systems projected on a growing rational Krylov space, and the residuals that judge them.

If ``A Q = E Q J + F``, a Galerkin solution ``Q Y Q^H`` of a Lyapunov or a Riccati equation has the
residual ``F Y Q^H`` plus its adjoint. So the norm of ``F Y`` says when to stop.
"""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from kryduce.backends.cpu.blas import BLAS_LIMIT
from kryduce.control.projection_bases import ProjectionBases
from kryduce.control.system import System, off_spectrum
from kryduce.dense.functions import ROUNDING
from kryduce.dense.norms import norms
from kryduce.krylov.blocks import gram, pad_rows
from kryduce.krylov.method_choice import MethodChoice
from kryduce.krylov.rational_arnoldi import RationalArnoldi
from kryduce.krylov.rational_lanczos import RationalLanczos
from kryduce.linalg.pencil import Pencil
from kryduce.progress import Progress
from kryduce.results import Array

# Where F is not known to be of low rank, this many random combinations measure a residual.
_SAMPLES = 8
_POLES_CHECKED = 3
_CONVERGED_PAIR = 1e-9
# A residual that has been this small, and then has not halved for this many tests, is rounding.
_NOISE_LEVEL, _PATIENCE = 1e-9, 4


class _ArnoldiOffSpectrum(RationalArnoldi):
    """Rational Arnoldi at poles of our own choice, which move if they meet the spectrum."""

    def step(self, pole: complex) -> None:
        super().step(off_spectrum(self.pencil, pole))


class TwoSidedArnoldi:
    """The rational Krylov spaces of (A, B) and of (A^H, C^H) together, at one factorisation a pole.

    The attributes are those of `RationalLanczos`, with C as the probes.
    """

    def __init__(self, system: System, moves_poles: bool) -> None:
        self.pencil, self._moves_poles = system.pencil, moves_poles
        self.bases = ProjectionBases(system, real=not system.is_complex)
        self.combine = self.bases.subspace.combine
        self.poles: list[complex] = []
        self.invariant = False
        self._extend(math.inf)

    def step(self, pole: complex) -> None:
        """Add a block to each of the two spaces."""
        self._extend(off_spectrum(self.pencil, pole) if self._moves_poles else pole)
        self.poles.append(pole)

    def _extend(self, pole: complex) -> None:
        bases, subspace = self.bases, self.bases.subspace
        before = [side.shape[1] for side in bases.coordinates]
        for side in (0, 1):
            bases.continue_with(side, pole)
        self.invariant = before == [side.shape[1] for side in bases.coordinates]
        self.invariant |= subspace.basis.size >= self.pencil.size
        inputs = bases.ports[0].shape[0]
        self.J = subspace.by_inverse_mass(subspace.stiffness)
        self.start_factor = subspace.by_inverse_mass(subspace.projections[:, :inputs])
        self.projections = subspace.projections[:, inputs:]


class Galerkin(MethodChoice):
    """Grows ever better models ``z' = J z + start u``, with outputs ``projections^H z``.

    Attributes
    ----------
    space : decomposition
        Set by `project` or by `project_both_sides`.
    feedback : ndarray or None
        A small gain on the first probes. Poles are then chosen for the closed loop.
    """

    space: Any
    _residual_factor: np.ndarray

    def __init__(
        self, pencil: Pencil, method: str, poles: Any, tol: float, is_complex: bool
    ) -> None:
        super().__init__(pencil, method, poles, "stable", tol, is_complex)
        self.feedback: np.ndarray | None = None
        self._may_switch = method == "auto"

    def project(self, start: np.ndarray, probes: np.ndarray | None, keep: bool = False) -> None:
        """Begin the space of the rows `start`. With `keep`, the basis is kept in any case."""
        blocks = [
            None if x is None else self.backend.to_device(x, self.dtype) for x in (start, probes)
        ]
        self.feedback, self._is_damaged = None, False
        self._start, self._probes = blocks
        self._moments: dict[complex, np.ndarray] = {}
        if self.is_basis_free and not keep:
            self.space = self.begin(*blocks)
        else:
            arnoldi = RationalArnoldi if self.has_listed_poles else _ArnoldiOffSpectrum
            self.space = arnoldi(self.pencil, *blocks)

    def project_both_sides(self, system: System) -> None:
        """Begin the space of both the inputs and the outputs. It needs solves with the adjoint."""
        self.space = TwoSidedArnoldi(system, not self.has_listed_poles)

    def thread_limit(self) -> AbstractContextManager[Any]:
        """Return the context to grow in. Schur forms call SciPy's BLAS, which fights NumPy's."""
        return nullcontext() if self.is_hermitian else BLAS_LIMIT.hold()

    def models(self, progress: Progress) -> Iterator[None]:
        """Grow the space, pausing at each model that is worth testing."""
        if self.size:
            yield
        for _ in self.checkpoints(self.space, progress):
            if isinstance(self.space, RationalLanczos):
                self._residual_factor = self.backend.to_host(self.space.residual_factor())
            yield

    @property
    def size(self) -> int:
        """The order of the present model."""
        return int(self.space.J.shape[0])

    def may_keep_basis(self, by_rounding: bool) -> bool:
        """Whether Arnoldi is free to follow Lanczos, and could do better against this obstacle."""
        is_free = self._may_switch and isinstance(self.space, RationalLanczos)
        return is_free and (self._is_damaged or not by_rounding)

    @property
    def start(self) -> Array:
        """The input matrix of the present model."""
        return pad_rows(self.backend, self.space.start_factor, self.size)

    def ritz_values(self, space: Any) -> np.ndarray:
        """Return the eigenvalues of J on the host; under `feedback`, those of the closed loop."""
        if self.feedback is None or space is not self.space or isinstance(space, RationalLanczos):
            return super().ritz_values(space)
        closed, inputs = (self.backend.to_host(x).copy() for x in (space.J, space.projections))
        count, known = self.feedback.shape
        closed[:known] -= self.feedback.T @ inputs[:, :count].T
        return np.linalg.eigvals(closed)

    def dual_norm(self, rows: np.ndarray) -> float:
        """Return the Frobenius norm that these rows have as probes of a complete basis."""
        on_device = self.backend.to_device(rows, self.dtype)
        weighted = self.pencil.solve(math.inf, on_device) if self._is_weighted else on_device
        return self._root_of_product(on_device, weighted)

    def residual(self, solution: np.ndarray) -> float:
        """Return the Frobenius norm of ``E^-1 F @ solution``, in the basis's inner product."""
        backend, pencil, space = self.backend, self.pencil, self.space
        if isinstance(space, RationalLanczos):
            return float(norms(self._residual_factor @ solution))
        columns = backend.to_device(_sketch(solution), self.dtype)
        rows = pencil.A(space.combine(columns)) - pencil.mass(space.combine(space.J @ columns))
        solved = pencil.solve(math.inf, rows)
        return self._root_of_product(rows if self._is_weighted else solved, solved)

    def dual_residual(self, solution: np.ndarray) -> float:
        """Return the same for the adjoint system, on the space of `project_both_sides`."""
        backend, pencil, space = self.backend, self.pencil, self.space
        columns = backend.to_device(_sketch(solution), self.dtype)
        lifted, image = (
            space.combine(space.bases.subspace.by_inverse_mass(each, adjoint=True))
            for each in (columns, backend.xp.conj(space.J).T @ columns)
        )
        rows = pencil.A.adjoint(lifted) - pencil.mass(image, adjoint=True)
        return self._root_of_product(rows, rows)

    def uncertainty(self, largest: float) -> float:
        """Return the rounding error of J's entries, where they act on the slow modes.

        Beside an isolated slow mode, or without orthogonality, the short recurrence can lose far
        more than a rounding unit. The model must match a direct solve at each of its poles, and
        the miss shows how much.
        """
        miss = 0.0
        if isinstance(self.space, RationalLanczos):
            poles = sorted(set(self.space.poles[:-1]) - {math.inf}, key=abs)[:_POLES_CHECKED]
            slow = [pole for pole in poles if abs(pole) < 1e-4 * largest]
            # Probes rely on orthogonality, which is lost at any pole; a user's solver may be rough.
            always = self._probes is not None or callable(self.pencil.solver)
            miss = max(map(self._miss, slow or poles[:always]), default=0.0)
        # A miss beyond plain rounding is an average, and the worst mode can be 100 times as wrong.
        self._is_damaged = miss > 3 * ROUNDING * largest
        return max(ROUNDING * largest, miss * (100 if self._is_damaged else 1))

    def is_eigenpair(self, value: complex, vector: np.ndarray, largest: float) -> bool:
        """Whether a Ritz pair of unit length has converged to one of the system."""
        is_real = self.dtype == self.backend.xp.float64
        columns = np.column_stack([vector.real, vector.imag] if is_real else [vector])
        return self.residual(columns) <= _CONVERGED_PAIR * abs(value) + 1e3 * ROUNDING * largest

    def _miss(self, pole: float) -> float:
        """Return the change of J that would explain the model's error at one of its poles."""
        backend, space = self.backend, self.space
        if pole not in self._moments:
            solved = self.pencil.solve(pole, self._start)
            sides = [side for side in (self._start, self._probes) if side is not None]
            self._moments[pole] = np.vstack(
                [backend.to_host(gram(backend, x, solved)) for x in sides]
            )
        J, start, probes = (backend.to_host(x) for x in (space.J, self.start, space.projections))
        ports, count = np.hstack([start, probes]) if probes.size else start, start.shape[1]
        states = np.linalg.solve(J - pole * np.eye(len(J)), ports)
        lengths = np.linalg.norm(states, axis=0)
        scales = np.outer(lengths, lengths[:count])
        misses = abs(ports.T @ states[:, :count] - self._moments[pole])
        return float((misses[scales > 0] / scales[scales > 0]).max(initial=0))

    @property
    def _is_weighted(self) -> bool:
        return self.pencil.has_definite_mass and not isinstance(self.space, TwoSidedArnoldi)

    def _root_of_product(self, left: Array, right: Array) -> float:
        backend, xp = self.backend, self.backend.xp
        unit = xp.max(xp.abs(right)) + 1e-300  # squares of a tiny residual would underflow
        flat = (xp.reshape(rows / unit, (1, -1)) for rows in (left, right))
        return backend.scalar(unit) * math.sqrt(abs(backend.to_host(gram(backend, *flat))[0, 0]))


def has_stalled(residuals: list[float], condition: float) -> bool:
    """Whether relative residuals have sunk to rounding, so that more steps cannot help."""
    best = min(residuals[:-_PATIENCE], default=math.inf)
    is_small = best <= max(_NOISE_LEVEL, 10 * ROUNDING * condition)
    return is_small and min(residuals[-_PATIENCE:]) >= best / 2


def shortfall(relative: float, tol: float, by_rounding: bool) -> str:
    """Return the warning for a tolerance that was not met."""
    cause = (
        "rounding allows no more on this system; raise tol"
        if by_rounding
        else "the residual was still too large when the space could grow no further; "
        "raise tol, or choose other poles"
    )
    return f"the estimated relative error is {relative:.2g}, above tol={tol:g}: {cause}"


def _sketch(columns: np.ndarray) -> np.ndarray:
    """Return a few columns on which any linear map has the same expected Frobenius norm."""
    if columns.shape[1] <= _SAMPLES:
        return columns
    mixes = np.random.default_rng(0).standard_normal((columns.shape[1], _SAMPLES))
    return columns @ mixes / math.sqrt(_SAMPLES)
