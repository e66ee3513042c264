"""Splitting off the poles at zero, as of integrators and rigid-body modes, before reduction.

Rounding scatters a multiple eigenvalue widely, so they are found by decisions on rank instead: the
staircase of Kublanovskaya, as in Golub and Wilkinson, doi:10.1137/1018113.
"""

import contextlib

import numpy as np

from kryduce.control.projection_bases import ProjectionBases
from kryduce.control.system import System
from kryduce.dense.systems import SmallSystem
from kryduce.errors import InputError
from kryduce.krylov.blocks import gram
from kryduce.linalg.pencil import PoleError
from kryduce.results import Array

# Shifts to try, relative to the largest eigenvalue. Chained integrators need the larger ones.
_SHIFTS = (1e-11, 1e-9, 1e-7, 3e-6, 1e-4, 1e-3, 1e-2, 1e-1, 1.0, 10.0)
_LARGEST_GROWTH = 1e12
_NULL, _NULL_LATER = 5e-14, 1e-12
_WIDTHS, _STEPS = (2, 8, 32, 128), 24


def growth_of_solve(system: System, shift: float) -> float:
    """Estimate the norm of ``(A - shift E)^-1 E``, by a step of the power method."""
    pencil, backend = system.pencil, system.backend
    random = np.random.default_rng(0).standard_normal((1, system.size))
    row = backend.to_device(random / np.linalg.norm(random), system.dtype)
    if not callable(pencil.solver):  # which may lack the adjoint
        row = pencil.mass(pencil.solve(shift, row, adjoint=True), adjoint=True)
        row = row / backend.norm(row[0, :])
    return backend.norm(pencil.solve(shift, pencil.mass(row))[0, :])


def shift_beside_zero(system: System, largest: float) -> float:
    """Return the least shift at which a singular A can be solved with. Its factors are kept."""
    for share in _SHIFTS:
        with contextlib.suppress(PoleError):
            if growth_of_solve(system, share * largest) * largest <= _LARGEST_GROWTH:
                return share * largest
        system.pencil.release(share * largest)
    raise InputError("s E - A is singular to working precision wherever it was tried")


class Integrators:
    """The invariant subspace of the eigenvalue zero, and the two parts that it splits a system in.

    Attributes
    ----------
    count : int
        The multiplicity of the eigenvalue. It is 0 if A is only very ill-conditioned.
    part : SmallSystem
        What the inputs reach and the outputs see of it. Its poles are exactly zero.
    rest : System
        The system with inputs and outputs that miss it.
    """

    def __init__(self, system: System, shift: float, largest: float) -> None:
        self._system, backend = system, system.backend
        for width in _WIDTHS:
            bases, right, left, levels = _null_spaces(system, shift, largest, width)
            if levels.count(0) < width or width >= system.size:
                break
        self.count, joint = len(levels), bases.joint
        nilpotent = right.conj().T @ joint.standard().A @ right * np.less.outer(levels, levels)
        # Scaled so that W^H E V is the identity.
        left = np.linalg.solve(joint.E.conj().T, left @ np.linalg.inv(right.conj().T @ left))
        self._right, self._left = bases.lift(right), bases.lift(left)
        inputs, outputs = (
            backend.to_device(rows, system.dtype) for rows in (system.inputs, system.outputs.conj())
        )
        b, c = gram(backend, self._left, inputs), gram(backend, self._right, outputs)
        rests = (
            inputs - b.T @ system.pencil.mass(self._right),
            outputs - c.T @ system.pencil.mass(self._left, adjoint=True),
        )
        if self.count == system.size:
            rests = 0 * inputs, 0 * outputs
        self.rest = system.with_ports(backend.to_host(rests[0]), backend.to_host(rests[1]).conj())
        whole = SmallSystem(nilpotent, backend.to_host(b), backend.to_host(c).conj().T)
        scales = np.linalg.norm(left) * np.linalg.norm(system.inputs, axis=1)
        self.part = _minimal(whole, scales, np.linalg.norm(system.outputs, axis=1), largest)

    def deflate(self, rows: Array) -> Array:
        """Remove from states their component in the subspace."""
        shares = gram(self._system.backend, self._left, self._system.pencil.mass(rows))
        return rows - shares.T @ self._right


def _null_spaces(
    system: System, shift: float, largest: float, width: int
) -> tuple[ProjectionBases, np.ndarray, np.ndarray, list[int]]:
    """Iterate from random blocks. Return the coordinates of the right and the left subspace."""
    ports = np.random.default_rng(0).standard_normal((2, min(width, system.size), system.size))
    bases = ProjectionBases(system.with_ports(*ports), real=not system.is_complex)
    counts = []
    for _ in range(_STEPS):
        for side in (0, 1):
            bases.continue_with(side, shift)
        flow = bases.joint.standard().A
        scale = max(largest, float(np.linalg.norm(flow, 2)))
        (right, levels), (left, _) = _staircase(flow, scale), _staircase(flow.conj().T, scale)
        counts.append(len(levels) if right.shape == left.shape else 0)
        # The ranks settle when the vectors have only half of their digits.
        if counts[-1] and counts.count(counts[-1]) >= counts.index(counts[-1]) + 4:
            break
    return bases, right[:, : counts[-1]], left[:, : counts[-1]], levels[: counts[-1]]


def _staircase(matrix: np.ndarray, scale: float) -> tuple[np.ndarray, list[int]]:
    """Return orthonormal columns that powers of the matrix annul, and the least power less one."""
    vectors, levels = np.eye(len(matrix), dtype=matrix.dtype), list[int]()
    while (rest := vectors[:, len(levels) :]).size:
        _, values, turn = np.linalg.svd(rest.conj().T @ matrix @ rest)
        count = np.count_nonzero(values <= (_NULL_LATER if levels else _NULL) * scale)
        if not count:
            break
        vectors[:, len(levels) :] = rest @ turn[::-1].conj().T
        levels += [levels[-1] + 1 if levels else 0] * int(count)
    return vectors[:, : len(levels)], levels


def _minimal(
    system: SmallSystem, input_scales: np.ndarray, output_scales: np.ndarray, largest: float
) -> SmallSystem:
    """Drop the states of a nilpotent system that only rounding reaches or sees."""
    reached = _reached(system.A / largest, system.B / np.maximum(input_scales, 1e-300))
    system = system.project(reached, reached)
    seen = _reached(
        system.A.conj().T / largest, system.C.conj().T / np.maximum(output_scales, 1e-300)
    )
    system = system.project(seen, seen)
    turn, levels = _staircase(system.A, max(largest, float(np.linalg.norm(system.A))))
    if len(levels) < system.order:
        return system.standard()
    system = system.project(turn, turn)
    return SmallSystem(system.A * np.less.outer(levels, levels), system.B, system.C)


def _reached(matrix: np.ndarray, block: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of the Krylov space of a block, without what is negligible."""
    basis = block[:, :0]
    while block.size and basis.shape[1] < len(matrix):
        for _ in range(2):
            block = block - basis @ (basis.conj().T @ block)
        vectors, values, _ = np.linalg.svd(block, full_matrices=False)
        new = vectors[:, values > _NULL]
        basis, block = np.hstack([basis, new]), matrix @ new
    return basis
