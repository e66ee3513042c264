"""The right and left rational Krylov spaces of a system, inside one joint basis."""

import math
from typing import Any

import numpy as np

from kryduce.control.system import System
from kryduce.dense.systems import SmallSystem
from kryduce.krylov.blocks import RANK_TOLERANCE, GrowingBasis, gram
from kryduce.results import Array

_SAME_SPACE = 1e-8


class Spaces:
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
    joint : SmallSystem
        The Galerkin model on Q.
    bases : list of ndarray
        The coordinates of V and of W, as orthonormal columns. W has none in a one-sided model.
    shifts : list of list
        The right and the left shifts.
    """

    def __init__(self, system: System, real: bool) -> None:
        self.system, self.real = system, real
        self._backend = backend = system.backend
        self._dtype, host_type = backend.double(not real), np.float64 if real else np.complex128
        self.ports = [
            backend.to_device(rows, self._dtype) for rows in (system.inputs, system.outputs.conj())
        ]
        self._basis = GrowingBasis(backend, self.ports[0])
        empty = np.zeros((0, 0), host_type)
        inputs, outputs = len(system.inputs), len(system.outputs)
        self.joint = SmallSystem(empty, np.zeros((0, inputs)), np.zeros((outputs, 0)), empty)
        self.bases = [empty, empty]
        self.shifts: list[list[complex]] = [[], []]

    @property
    def order(self) -> int:
        """The order of `model`."""
        right, left = (basis.shape[1] for basis in self.bases)
        return min(right, left) if self.shifts[1] else right

    @property
    def coincide(self) -> bool:
        """Whether V and W span one space, so that the joint model knows nothing more."""
        right, left = self.bases
        return not left.size or np.abs(left - right @ (right.conj().T @ left)).max() <= _SAME_SPACE

    def model(self) -> SmallSystem:
        """Return the interpolating model."""
        right, left = self.bases[0], self.bases[bool(self.shifts[1])]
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
        return (
            backend.to_device(np.ascontiguousarray(coordinates.T), self._dtype) @ self._basis.rows
        )

    def continue_with(self, side: int, shift: complex) -> None:
        """Extend V (side 0) or W (side 1) by a shift, from the latest block: rational Arnoldi."""
        pencil, adjoint, basis = self.system.pencil, bool(side), self.bases[side]
        right = self.ports[side]
        if basis.shape[1]:
            latest = self.lift(basis[:, -right.shape[0] :])
            by_a = pencil.A.adjoint if adjoint else pencil.A
            right = by_a(latest) if shift == math.inf else pencil.mass(latest, adjoint)
        self.add(side, shift, pencil.solve(shift, right, adjoint))

    def add(self, side: int, shift: complex, rows: Array) -> None:
        """Extend a side by solutions at a shift."""
        backend, xp = self._backend, self._backend.xp
        self.shifts[side] += [shift, shift.conjugate()] if self.real and shift.imag else [shift]
        if rows.dtype != self._dtype:
            rows = xp.concat([xp.real(rows), xp.imag(rows)]) if shift.imag else xp.real(rows)
        self._extend(self._basis.orthogonalize(rows).rows)
        coordinates = backend.to_host(gram(backend, self._basis.rows, rows))
        for column in coordinates.T:
            basis, norm = self.bases[side], np.linalg.norm(column)
            for _ in range(2):
                column = column - basis @ (basis.conj().T @ column)
            if np.linalg.norm(column) > 10 * RANK_TOLERANCE * norm:
                self.bases[side] = np.column_stack([basis, column / np.linalg.norm(column)])

    def _extend(self, rows: Array) -> None:
        """Add rows to Q, and border the joint model."""
        if not (count := rows.shape[0]):
            return
        backend, pencil, joint = self._backend, self.system.pencil, self.joint
        self._basis.append(rows)

        def bordered(old: np.ndarray, operator: Any) -> np.ndarray:
            if operator is None:
                return np.eye(len(old) + count, dtype=old.dtype)
            columns = mirrored = backend.to_host(gram(backend, self._basis.rows, operator(rows)))
            if not operator.is_hermitian:
                mirrored = backend.to_host(gram(backend, self._basis.rows, operator.adjoint(rows)))
            return np.hstack([np.vstack([old, mirrored[: len(old)].conj().T]), columns])

        inputs, outputs = (backend.to_host(gram(backend, rows, port)) for port in self.ports)
        self.joint = SmallSystem(
            bordered(joint.A, pencil.A),
            np.vstack([joint.B, inputs]),
            np.hstack([joint.C, outputs.conj().T]),
            bordered(joint.E, pencil.E),
        )
        self.bases = [np.pad(basis, ((0, count), (0, 0))) for basis in self.bases]
