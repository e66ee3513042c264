"""The right and left rational Krylov spaces of a system, inside one joint basis."""

import math

import numpy as np

from kryduce.control.system import System
from kryduce.dense.systems import SmallSystem
from kryduce.krylov.blocks import RANK_TOLERANCE
from kryduce.krylov.rational_arnoldi import RationalSubspace
from kryduce.results import Array

_SAME_SPACE = 1e-8


class ProjectionBases:
    """V and W, held as coordinates in an orthonormal basis Q of both.

    Only Q is long, and it stays on the device. The system projected on Q is kept up to date, so
    every smaller model follows from small matrices.

    Parameters
    ----------
    system : System
    real : bool
        Keep the bases real; a complex shift then brings its conjugate along.

    Attributes
    ----------
    coordinates : list of ndarray
        The coordinates of V and of W, as orthonormal columns. W has none in a one-sided model.
    shifts : list of list
        The right and the left shifts.
    """

    def __init__(self, system: System, real: bool) -> None:
        self.system, self.real = system, real
        self._backend = backend = system.backend
        self._dtype = backend.double(not real)
        self.ports = [
            backend.to_device(rows, self._dtype) for rows in (system.inputs, system.outputs.conj())
        ]
        self.subspace = RationalSubspace(system.pencil, self._dtype, backend.xp.concat(self.ports))
        self._joint: SmallSystem | None = None
        empty = np.zeros((0, 0), np.float64 if real else np.complex128)
        self.coordinates = [empty, empty]
        self.shifts: list[list[complex]] = [[], []]

    @property
    def joint(self) -> SmallSystem:
        """The Galerkin model on Q."""
        if self._joint is None:
            subspace, to_host, inputs = (
                self.subspace,
                self._backend.to_host,
                len(self.system.inputs),
            )
            ports = to_host(subspace.projections)
            mass = None if subspace.mass is None else to_host(subspace.mass)
            self._joint = SmallSystem(
                to_host(subspace.stiffness), ports[:, :inputs], ports[:, inputs:].conj().T, mass
            )
        return self._joint

    @property
    def order(self) -> int:
        """The order of `model`."""
        right, left = (basis.shape[1] for basis in self.coordinates)
        return min(right, left) if self.shifts[1] else right

    @property
    def coincide(self) -> bool:
        """Whether V and W span one space, so that the joint model knows nothing more."""
        right, left = self.coordinates
        return not left.size or np.abs(left - right @ (right.conj().T @ left)).max() <= _SAME_SPACE

    def model(self) -> SmallSystem:
        """Return the interpolating model."""
        right, left = self.coordinates[0], self.coordinates[bool(self.shifts[1])]
        return self.joint.project(left[:, : self.order], right[:, : self.order])

    def lift(self, coordinates: np.ndarray) -> Array:
        """Return the long rows for columns of coordinates in Q."""
        backend, xp = self._backend, self._backend.xp
        if self.real and coordinates.dtype.kind == "c":
            real, imaginary = (
                xp.astype(self.lift(part), xp.complex128)
                for part in (coordinates.real, coordinates.imag)
            )
            return real + 1j * imaginary
        return self.subspace.combine(backend.to_device(coordinates, self._dtype))

    def continue_with(self, side: int, shift: complex) -> None:
        """Extend V (side 0) or W (side 1) by a shift, from the latest block: rational Arnoldi."""
        pencil, adjoint, basis = self.system.pencil, bool(side), self.coordinates[side]
        right = self.ports[side]
        if basis.shape[1]:
            latest = self.lift(basis[:, -right.shape[0] :])
            by_a = pencil.A.adjoint if adjoint else pencil.A
            right = by_a(latest) if shift == math.inf else pencil.mass(latest, adjoint)
        self.add(side, shift, pencil.solve(shift, right, adjoint))

    def add(self, side: int, shift: complex, rows: Array) -> None:
        """Extend a side by solutions at a shift."""
        subspace = self.subspace
        self.shifts[side] += [shift, shift.conjugate()] if self.real and shift.imag else [shift]
        rows = subspace.split(shift, rows)
        new = subspace.orthogonalize(rows).rows
        if count := new.shape[0]:
            subspace.append(new)
            self._joint = None
            self.coordinates = [np.pad(basis, ((0, count), (0, 0))) for basis in self.coordinates]
        for column in self._backend.to_host(subspace.coordinates(rows)).T:
            basis, norm = self.coordinates[side], np.linalg.norm(column)
            for _ in range(2):
                column = column - basis @ (basis.conj().T @ column)
            if np.linalg.norm(column) > 10 * RANK_TOLERANCE * norm:
                self.coordinates[side] = np.column_stack([basis, column / np.linalg.norm(column)])
