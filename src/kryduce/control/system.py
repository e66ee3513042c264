"""A checked linear system."""

import copy
import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from kryduce.backends import Backend
from kryduce.control import scaling
from kryduce.dense.functions import ROUNDING
from kryduce.dense.systems import SmallSystem
from kryduce.errors import InputError
from kryduce.linalg.operator import host_numbers, host_rows
from kryduce.linalg.pencil import Pencil, PoleError

_MOVES = (0, 1e-4, 1e-2, 1, 1e2, 1e4, 1e8)


class System:
    """A pencil, with the columns of B and the rows of C as rows on the host, and D.

    Attributes
    ----------
    units : ndarray
        The user's states are these times the system's own.
    """

    def __init__(
        self, backend: Backend, A: Any, B: Any, C: Any, E: Any, solver: Any = "auto", D: Any = None
    ) -> None:
        self.backend = backend
        self.pencil = Pencil.of(backend, A, E, solver)
        self.size = self.pencil.size
        self.inputs = host_rows("B", np.atleast_1d(host_numbers("B", B)), self.size)[0]
        self.outputs = np.atleast_2d(host_numbers("C", C))
        if self.outputs.ndim != 2 or self.outputs.shape[1] != self.size or not self.outputs.size:
            raise InputError(
                f"C has shape {self.outputs.shape}, but needs {self.size} columns to match A"
            )
        shape = len(self.outputs), len(self.inputs)
        self.feedthrough = np.atleast_2d(host_numbers("D", 0 if D is None else D))
        if self.feedthrough.shape != shape:
            if self.feedthrough.shape != (1, 1) or self.feedthrough.any():
                raise InputError(
                    f"D has shape {self.feedthrough.shape}, but B and C call for {shape}"
                )
            self.feedthrough = np.zeros(shape)
        kinds = self.inputs.dtype.kind, self.outputs.dtype.kind
        self.is_complex = self.pencil.is_complex or "c" in kinds
        self.dtype = backend.double(self.is_complex)
        self.units = np.ones(self.size)

    def balanced(self, ports: bool = True) -> "System":
        """Return the system with its states scaled, if that helps and its entries are known.

        With `ports`, uncoupled subsystems are also scaled against each other.
        """
        pencil = self.pencil
        if not pencil.has_entries or callable(pencil.solver):
            return self
        A, E = pencil.A.matrix, pencil.E and pencil.E.matrix
        left = right = np.ones(self.size) if E is None else scaling.mass_scaling(E)
        if not pencil.is_hermitian:
            factors = scaling.similarity_scaling(A if E is None else scaling.scaled(A, left, right))
            left, right = left / factors, right * factors
        if ports:
            factors = scaling.port_scaling(
                self._pattern(), self.inputs * left, self.outputs * right
            )
            left, right = left / factors, right * factors
        level = scaling.level_ports(self.inputs * left, self.outputs * right)
        left, right = left / level, right * level
        if (left == 1).all() and (right == 1).all():
            return self
        A, E = (None if m is None else scaling.scaled(m, left, right) for m in (A, E))
        B, C = (self.inputs * left).T, self.outputs * right
        system = System(self.backend, A, B, C, E, pencil.solver, self.feedthrough)
        system.units = right
        return system

    def require_moderate(self) -> None:
        """Refuse a system whose scale is too extreme for double precision."""
        self.pencil.require_moderate(B=self.inputs, C=self.outputs)

    def with_ports(self, inputs: np.ndarray, outputs: np.ndarray) -> "System":
        """Return the system with other rows for B and C. It shares the pencil."""
        other = copy.copy(self)
        other.inputs, other.outputs = inputs, outputs
        return other

    def dense(self) -> tuple[SmallSystem, np.ndarray | float]:
        """Return the whole system on the host with E = I, and the rounding error of its A."""
        backend, pencil = self.backend, self.pencil
        identity = backend.eye(self.size, self.dtype)
        A = backend.to_host(pencil.solve(math.inf, pencil.A(identity))).T
        B = backend.to_host(pencil.solve(math.inf, backend.to_device(self.inputs, self.dtype))).T
        whole = SmallSystem(A, B, self.outputs.astype(A.dtype))
        if pencil.E is None:
            return whole, 0.0
        mass, inverse = (
            np.abs(backend.to_host(rows)).T
            for rows in (pencil.E(identity), pencil.solve(math.inf, identity))
        )
        return whole, ROUNDING * (inverse @ (mass @ np.abs(A)))

    def is_decoupled(self) -> bool:
        """Whether no path of nonzero entries leads from an input to an output."""
        if not (self.inputs.any() and self.outputs.any()):
            return True
        if not self.pencil.has_entries or (
            self.pencil.E and not self.pencil.E.matrix.diagonal().all()
        ):
            return False
        sources = np.flatnonzero(self.inputs.any(axis=0))
        graph = sp.csr_array(self._pattern().T != 0)
        steps = dijkstra(graph, indices=sources, unweighted=True, min_only=True)
        return not self.outputs[:, np.isfinite(steps)].any()

    def response(self, points: np.ndarray) -> np.ndarray:
        """Return the transfer function without D, at one factorisation a point."""
        backend, responses = self.backend, []
        inputs, outputs = (
            backend.to_device(x, backend.xp.complex128) for x in (self.inputs, self.outputs)
        )
        for point in points.tolist():
            point = off_spectrum(self.pencil, point)
            responses.append(-backend.to_host(outputs @ self.pencil.solve(point, inputs).T))
            self.pencil.release(point)
        return np.array(responses)

    def _pattern(self) -> Any:
        A, E = self.pencil.A.matrix, self.pencil.E
        return A if E is None else abs(A) + abs(E.matrix)


def off_spectrum(pencil: Pencil, shift: complex) -> complex:
    """Factorise at a shift of our own choice, moved right if it is an eigenvalue. Return it."""
    if shift == math.inf:
        return shift
    for move in _MOVES:
        moved = shift + move * abs(shift) if move else shift
        try:
            pencil.factor(moved if pencil.is_complex or moved.imag >= 0 else moved.conjugate())
        except PoleError:
            continue
        return moved
    raise InputError(
        f"s E - A is singular to working precision all around s = {shift:.3g}: "
        "the system is too ill-conditioned for double precision"
    )
