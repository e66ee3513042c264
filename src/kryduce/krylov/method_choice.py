"""The choice of method for a pencil: Lanczos or Arnoldi, which poles, and when to test."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from kryduce import checks
from kryduce.errors import InputError
from kryduce.krylov import poles as rules
from kryduce.krylov.poles import PoleRule, Spectrum
from kryduce.krylov.rational_arnoldi import RationalArnoldi
from kryduce.krylov.rational_lanczos import RationalLanczos
from kryduce.linalg.pencil import Pencil
from kryduce.progress import SILENT, Progress
from kryduce.results import Array

METHODS = ("auto", "lanczos", "arnoldi")

Decomposition: TypeAlias = RationalLanczos | RationalArnoldi

# Up to this size the basis is no burden, and keeping it ends the iteration exactly.
SMALL = 64
_SURVEY_STEPS = 20
_AFFORDABLE_SECONDS = 30.0
# Polynomial steps are preferred up to the first count, and put up with up to the second.
_FEW_STEPS, _MANY_STEPS = 60, 600
_LARGEST_J = {True: 2500, False: 700}  # by whether J is symmetric


def require_lanczos(pencil: Pencil, is_complex: bool = False) -> None:
    """Raise `InputError` unless the short recurrence applies."""
    if pencil.is_complex or is_complex:
        raise InputError("Lanczos needs real data; use Arnoldi for complex data")
    for operator in (pencil.A, pencil.E):
        if operator and not operator.is_hermitian:
            raise InputError(f"{operator.name} is not symmetric, as Lanczos needs; use Arnoldi")
    if not pencil.has_definite_mass:
        raise InputError("E is not positive definite, as Lanczos needs; use Arnoldi")


class MethodChoice:
    """How to build spaces for one pencil and one kind of function. It serves many starts.

    Parameters
    ----------
    pencil : Pencil
    method : {"auto", "lanczos", "arnoldi"}
    poles : "auto", "adaptive" or sequence
    shape : {"exp", "singular", "stable"}
        What the function is like: the exponential; perhaps singular at zero; or the resolvent of a
        system that should be stable.
    tol : float
    is_complex : bool
        Whether the starts will be.
    """

    def __init__(
        self,
        pencil: Pencil,
        method: str,
        poles: Any,
        shape: str,
        tol: float,
        is_complex: bool = False,
    ) -> None:
        self.pencil, self.backend = pencil, pencil.backend
        self._shape, self._tol = shape, tol
        checks.one_of("method", method, METHODS)
        self._poles: str | list[complex]
        if isinstance(poles, str):
            self._poles, plain_poles = checks.one_of("poles", poles, ("auto", "adaptive")), True
        else:
            self._poles = listed = rules.parse_poles(poles)
            plain_poles = all(pole and not pole.imag for pole in listed)
        self.is_open = method == "auto" and self._poles == "auto"
        """Whether the user left both the method and the poles to us."""
        self.dtype = self.backend.double(is_complex or pencil.is_complex)
        self.is_hermitian = pencil.is_hermitian and pencil.has_definite_mass
        if method == "lanczos":
            require_lanczos(pencil, is_complex)
        suits = self.is_hermitian and self.dtype == self.backend.xp.float64
        self._survey_class = RationalLanczos if suits else RationalArnoldi
        self.is_basis_free = method == "lanczos" or (
            method == "auto" and suits and plain_poles and pencil.size > SMALL
        )
        self._class = RationalLanczos if self.is_basis_free else RationalArnoldi

    @cached_property
    def spectrum(self) -> Spectrum:
        """The result of a few polynomial steps from a fixed random start."""
        return Spectrum.of(self.survey)

    @cached_property
    def survey(self) -> np.ndarray:
        """The Ritz values behind `spectrum`."""
        # The mean brings in the smooth modes, which a start of mean zero barely touches.
        start = np.random.default_rng(0).standard_normal((1, self.pencil.size)) + 1
        space = self._survey_class(self.pencil, self.backend.to_device(start, self.dtype))
        while not space.invariant and len(space.poles) < min(_SURVEY_STEPS, self.pencil.size):
            space.step(math.inf)
        return self.ritz_values(space)

    @property
    def has_listed_poles(self) -> bool:
        """Whether the user chose the poles."""
        return not isinstance(self._poles, str)

    @property
    def would_factorize(self) -> bool:
        """Whether the poles are left open, and a factorisation is affordable."""
        return self._poles == "auto" and self.pencil.factorization_seconds < _AFFORDABLE_SECONDS

    @property
    def is_polynomial(self) -> bool:
        """Whether every pole will be infinite."""
        if isinstance(self._poles, str):
            return self._poles == "auto" and self._prefers_products
        return all(pole == math.inf for pole in self._poles)

    def ritz_values(self, space: Decomposition) -> np.ndarray:
        """Return the eigenvalues of J on the host."""
        if self.is_hermitian:
            return self.backend.to_host(self.backend.xp.linalg.eigvalsh(space.J))
        return np.linalg.eigvals(self.backend.to_host(space.J))

    def begin(self, start: Array, probes: Array = None) -> Decomposition:
        """Return an empty decomposition for a block of rows."""
        return self._class(self.pencil, start, probes)

    def checkpoints(self, space: Decomposition, progress: Progress = SILENT) -> Iterator[None]:
        """Grow a space, pausing where it is worth testing. This ends when it can grow no more."""
        rule, largest = self._rule, _LARGEST_J[self.is_hermitian]
        if self._class is RationalArnoldi:
            largest = min(largest, self.backend.free_memory() // (64 * self.pencil.size))
        while not space.invariant and space.J.shape[0] < max(largest, 1):
            for _ in range(max(min(rule.cycle, 12), 2, len(space.poles) // 6)):
                pole = rule.choose(space.poles, lambda: self.ritz_values(space))
                space.step(pole)
                if not rule.reuses:
                    self.pencil.release(pole)
                progress.advance()
                if space.invariant:
                    break
            yield

    @cached_property
    def _rule(self) -> PoleRule:
        if not isinstance(self._poles, str):
            return rules.Cycle(self._poles)
        if self._poles == "auto" and self._prefers_products:
            return rules.Cycle([math.inf])
        side = -1 if self._shape == "stable" else self.spectrum.side
        if self._shape == "exp" and (self._poles == "auto" or side >= 0):
            return rules.Cycle([rules.pole_for_exponential(self.pencil, self.spectrum)])
        if not side:
            raise InputError(
                "poles='adaptive' needs a spectrum on one side of zero; list the poles"
            )
        if self._poles == "adaptive" or not self.is_hermitian:
            return rules.Adaptive(self.spectrum, side, self.dtype == self.backend.xp.float64)
        return rules.Pool(self.survey, side)

    @cached_property
    def _prefers_products(self) -> bool:
        """Whether infinite poles would be cheaper than factorising, or are the only choice."""
        pencil = self.pencil
        if pencil.size <= SMALL and self._class is RationalArnoldi:
            return True
        spectrum, digits = self.spectrum, max(-math.log(self._tol), 1)
        if self._shape == "exp":
            if spectrum.largest > 2 * max(-spectrum.low, spectrum.high):
                return True  # oscillation, which no real pole helps with
            steps = math.sqrt((spectrum.high - spectrum.low) * digits / 2) + digits
        elif self._shape == "singular" and not spectrum.side:
            return True
        else:
            spread = spectrum.largest / spectrum.smallest
            steps = math.sqrt(spread * (30 if spread > 50 else 1)) * digits / 3
        if steps <= _FEW_STEPS and (self.is_hermitian or self._shape != "stable"):
            return True
        seconds = pencil.factorization_seconds
        if seconds == math.inf:
            return pencil.solver != "cg" and not (pencil.has_entries and steps > 4 * _MANY_STEPS)
        entries = pencil.A.matrix.nnz if sp.issparse(pencil.A.matrix) else pencil.size**2 / 4
        return steps <= _MANY_STEPS and steps * 2e-9 * (entries + 6 * pencil.size) < seconds / 2
