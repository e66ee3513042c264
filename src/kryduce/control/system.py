"""A checked linear system."""

from typing import Any

import numpy as np

from kryduce.backends import Backend
from kryduce.errors import InputError
from kryduce.linalg.operator import host_numbers, host_rows
from kryduce.linalg.pencil import Pencil, PoleError


class System:
    """A pencil, with the columns of B and the rows of C as rows on the host, and D."""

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

    def off_spectrum(self, shift: complex) -> complex:
        """Factorise at a shift; if that is an eigenvalue, take a neighbour. Return the shift."""
        pencil = self.pencil
        try:
            pencil.factor(shift if pencil.is_complex or shift.imag >= 0 else shift.conjugate())
        except PoleError:
            return shift + 1e-4 * abs(shift)
        return shift

    def response(self, points: np.ndarray) -> np.ndarray:
        """Return the transfer function without D, at one factorisation a point."""
        backend, responses = self.backend, []
        inputs, outputs = (
            backend.to_device(x, backend.xp.complex128) for x in (self.inputs, self.outputs)
        )
        for point in points.tolist():
            point = self.off_spectrum(point)
            responses.append(-backend.to_host(outputs @ self.pencil.solve(point, inputs).T))
            self.pencil.release(point)
        return np.array(responses)
