"""The small system that `reduce` returns."""

import os
from typing import Any, Self

import numpy as np
import scipy.linalg

from kryduce import archive
from kryduce.archive import Archive, require_shape
from kryduce.backends import Backend
from kryduce.backends.cpu.backend import NumpyBackend
from kryduce.dense.equations import solve_or_refuse
from kryduce.dense.systems import ON_THE_AXIS, SmallSystem, magnitudes, peak
from kryduce.errors import BackendError, InputError
from kryduce.linalg.operator import host_numbers
from kryduce.results import Array

_ENTRIES_AT_ONCE = 2**22
_AT_A_POLE = "s is a pole of the model, where it has no value"


class ReducedModel:
    """A small system ``E x' = A x + B u``, ``y = C x + D u``.

    Attributes
    ----------
    A, B, C, D, E : array
        On the device.
    order : int
    poles, shifts : array
        The eigenvalues of (A, E), and the points at which the system was sampled.
    stable : bool
        Whether every pole lies left of the imaginary axis, and none on it.
    error, relative_error : float
        An estimate, not a bound, of the largest error on the imaginary axis, relative to the
        largest response; with poles on the axis, to that of the rest. NaN if none was made.
    absolute_error : float
        The same estimate, in the units of the response.
    certified : bool
        Always False: see `error`.
    converged : bool
        Whether the method ended as it should, and within any tolerance.
    method : str
    factorizations : int
    """

    certified = False

    def __init__(
        self,
        backend: Backend,
        system: SmallSystem,
        feedthrough: np.ndarray,
        shifts: Any,
        *,
        method: str,
        error: float,
        converged: bool,
        factorizations: int,
        norm: float | None = None,
    ) -> None:
        self._backend, self._small, self._feedthrough = backend, system, feedthrough
        matrices = system.A, system.B, system.C, feedthrough, system.E
        dtype = backend.double(any(matrix.dtype.kind == "c" for matrix in matrices))
        self.A, self.B, self.C, self.D, self.E = (
            backend.to_device(np.array(m, order="C"), dtype) for m in matrices
        )
        poles = (
            np.sort_complex(scipy.linalg.eigvals(system.A, system.E))
            if system.order
            else np.zeros(0)
        )
        self.poles = backend.to_device(poles, backend.xp.complex128)
        self.shifts = backend.to_device(np.array(shifts, dtype=complex), backend.xp.complex128)
        self.order, self.stable = (
            system.order,
            bool(np.all(poles.real < -ON_THE_AXIS * np.abs(poles))),
        )
        self.method, self.error, self.converged = method, float(error), bool(converged)
        self.factorizations, self._norm = factorizations, norm
        self._is_unstable = not np.all(poles.real <= ON_THE_AXIS * np.abs(poles))

    @property
    def relative_error(self) -> float:
        """The same as `error`."""
        return self.error

    @property
    def absolute_error(self) -> float:
        """`error` times the largest response."""
        small = self._small
        if self._norm is not None:
            return self.error * self._norm
        if not small.order:
            return self.error * 0
        with self._backend.scope():
            sizes = np.abs(small.poles[small.poles != 0])
            spread = np.geomspace(sizes.min() / 100, 10 * sizes.max(), 500) if sizes.size else [1]
            frequencies = np.concatenate([spread, small.poles.imag])
            response = small.response(1j * np.concatenate([frequencies, -frequencies]))
            return self.error * min(peak(magnitudes(response + d)) for d in (0, self._feedthrough))

    def __repr__(self) -> str:
        stability = (
            "stable" if self.stable else "UNSTABLE" if self._is_unstable else "poles on the axis"
        )
        error = "" if np.isnan(self.error) else f", relative error ~ {self.error:.1e}"
        status = "" if self.converged else ", NOT converged"
        return f"<{type(self).__name__}: order {self.order}, {stability}{error}{status}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return ReducedModel.from_archive, (self._archive(), NumpyBackend())

    def transfer(self, s: Any) -> Array:
        """Return ``C (s E - A)^-1 B + D``: (outputs, inputs), or (points, outputs, inputs)."""
        points = self._points(s)
        backend, xp = self._backend, self._backend.xp
        with backend.scope():
            A, B, C, D, E = (
                xp.astype(m, xp.complex128) for m in (self.A, self.B, self.C, self.D, self.E)
            )
            pieces, parts = 1 + points.size * self.order**2 // _ENTRIES_AT_ONCE, []
            for part in np.array_split(points.ravel(), pieces):
                shifted = backend.to_device(part, xp.complex128)[:, None, None] * E - A
                inputs = xp.broadcast_to(B, (part.size, *B.shape))
                parts.append(C @ solve_or_refuse(backend, shifted, inputs, _AT_A_POLE) + D)
            values = xp.concat(parts)
            return values if points.ndim else values[0, ...]

    def to_scipy(self) -> Any:
        """Return a `scipy.signal.StateSpace`, with E absorbed."""
        import scipy.signal

        standard = self._small.standard()
        return scipy.signal.StateSpace(
            standard.A, standard.B, standard.C.copy(), self._feedthrough.copy()
        )

    def to_control(self) -> Any:
        """Return a python-control `StateSpace`, with E absorbed (the ``control`` extra)."""
        try:
            import control
        except ImportError:
            raise BackendError(
                "to_control needs kryduce installed with the 'control' extra"
            ) from None
        system = self.to_scipy()
        if any(matrix.dtype.kind == "c" for matrix in (system.A, system.D)):
            raise InputError("python-control takes real systems only; reduce with method='auto'")
        return control.ss(system.A, system.B, system.C, system.D)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one ``.npz`` file, atomically. `kryduce.load` opens it."""
        archive.write(path, self._archive())

    @classmethod
    def from_archive(cls, stored: Archive, backend: Backend) -> Self:
        """Rebuild a model from what `save` wrote."""
        order, (outputs, inputs) = len(stored.arrays["A"]), stored.arrays["D"].shape
        shapes = {
            "A": (order, order),
            "B": (order, inputs),
            "C": (outputs, order),
            "E": (order, order),
        }
        system = SmallSystem(
            *(require_shape(stored, name, shape) for name, shape in shapes.items())
        )
        header = stored.header
        return cls(
            backend,
            system,
            require_shape(stored, "D", (outputs, inputs)),
            stored.arrays["shifts"],
            method=str(header["method"]),
            error=header["error"],
            converged=header["converged"],
            factorizations=int(header["factorizations"]),
            norm=None if header.get("norm") is None else float(header["norm"]),
        )

    def _archive(self) -> Archive:
        small = self._small
        header = {
            name: getattr(self, name) for name in ("method", "error", "converged", "factorizations")
        }
        header["norm"] = self._norm
        arrays = {"A": small.A, "B": small.B, "C": small.C, "D": self._feedthrough, "E": small.E}
        return Archive(
            "reduced model", header, {**arrays, "shifts": self._backend.to_host(self.shifts)}
        )

    @staticmethod
    def _points(s: Any) -> np.ndarray:
        points = host_numbers("s", s).astype(complex)
        if points.ndim > 1:
            raise InputError("s must be a number or a flat sequence of numbers")
        return points
