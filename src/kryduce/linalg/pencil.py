"""Shifted solves with ``A - pole * E``: one factorisation per pole, kept within a memory limit."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from kryduce import checks
from kryduce.backends.base import Backend
from kryduce.backends.direct import Cholmod, Factor, SingularError, estimate_cost
from kryduce.dense.equations import equilibrate
from kryduce.errors import InputError
from kryduce.linalg.conjugate_gradients import conjugate_gradients
from kryduce.linalg.operator import Operator, by_parts
from kryduce.results import Array, Result

SOLVERS = ("auto", "superlu", "cholmod", "cg")

CHOLMOD_SIZE = 2000
_LONGEST_FACTORIZATION = 120.0  # seconds, as estimated
# A solve that magnifies its input this much is solving with a singular matrix.
_SUSPECT, _SINGULAR = 1e10, 2e14
_BACKWARD_ERROR = 1e-8
_WIDEST_RANGE = 1e130
_NO_TRANSPOSE = "this needs solves with the transpose, which a callable solver lacks"


class PoleError(InputError):
    """A pole lies on the spectrum."""


class Pencil:
    """The pair (A, E), where E may be None for the identity.

    Parameters
    ----------
    A, E : Operator
    solver : str or callable
        One of `SOLVERS`, or ``solver(pole, B)`` returning X with ``(A - pole * E) @ X = B``.
    max_memory : float, optional
        Bytes for the factorisations kept. By default, a quarter of the memory.

    Attributes
    ----------
    factorizations : int
        Those made so far.
    condition : float
        A rough lower estimate of the condition number of the latest one, after equilibration
        if it is large.
    """

    def __init__(
        self, A: Operator, E: Operator | None, solver: Any = "auto", max_memory: float | None = None
    ) -> None:
        self.A, self.E, self.size = A, E, A.size
        self.backend: Backend = A.backend
        if E is not None and E.size != A.size:
            raise InputError(f"E has {E.size} rows, but A has {A.size}; they must match")
        self.solver: Any = solver if callable(solver) else checks.one_of("solver", solver, SOLVERS)
        self.is_complex = A.is_complex or bool(E and E.is_complex)
        self.has_entries = A.matrix is not None and (E is None or E.matrix is not None)
        self.may_factorize = self.has_entries and solver in ("auto", "superlu", "cholmod")
        if solver in ("superlu", "cholmod") and not self.has_entries:
            raise InputError(f"solver={solver!r} needs matrices, not operators; use solver='cg'")
        self.factorizations, self.condition = 0, 1.0
        self._memory = (
            self.backend.free_memory() / 4
            if max_memory is None
            else checks.positive_number("max_memory", max_memory)
        )
        self._factors: dict[complex, Factor] = {}

    @classmethod
    def of(cls, backend: Backend, A: Any, E: Any = None, *options: Any) -> "Pencil":
        """Check a user's matrices, and return their pencil."""
        backend.require_whole("a routine that solves shifted systems")
        return cls(
            Operator(backend, "A", A), None if E is None else Operator(backend, "E", E), *options
        )

    def adjoint(self) -> "Pencil":
        """Return the pencil of the conjugate transposes."""
        if self.is_hermitian:
            return self
        if callable(self.solver):
            raise InputError(_NO_TRANSPOSE)
        return Pencil(
            self.A.adjoint_operator(),
            self.E and self.E.adjoint_operator(),
            self.solver,
            self._memory,
        )

    @property
    def products(self) -> int:
        """The vectors multiplied by A so far."""
        return self.A.products

    def result(self, value: Array, error: Any, converged: bool, certified: bool = False) -> Result:
        """Return an answer with its error, and the work done for it."""
        certified, converged = (bool(claim and self.is_double) for claim in (certified, converged))
        return Result(value, error, certified, converged, self.products, self.factorizations)

    @property
    def is_double(self) -> bool:
        """Whether every product so far was in double precision."""
        return self.A.is_double and (self.E is None or self.E.is_double)

    @cached_property
    def is_hermitian(self) -> bool:
        """Whether both matrices are."""
        return self.A.is_hermitian and (self.E is None or self.E.is_hermitian)

    @cached_property
    def has_definite_mass(self) -> bool:
        """Whether E defines an inner product. An operator that is Hermitian is taken to."""
        return self.E is None or (self.E.is_hermitian and self.factor(math.inf).sign in (1, None))

    @cached_property
    def factorization_seconds(self) -> float:
        """A guess at the time of one factorisation; infinite if there will be none."""
        if callable(self.solver):
            return 0.0
        if not self.has_entries or self.solver == "cg":
            return math.inf
        seconds, size = estimate_cost(
            self._combination(1.0, 1.0, magnitudes=True) if self.E else self.A.matrix
        )
        too_large = size > self.backend.free_memory() / 2 or seconds > _LONGEST_FACTORIZATION
        return math.inf if too_large and self.solver == "auto" and self.is_hermitian else seconds

    @property
    def cholmod(self) -> Cholmod | None:
        """CHOLMOD, if it is asked for, or is installed and worth its overhead."""
        wanted = self.solver == "auto" and self.size >= CHOLMOD_SIZE and Cholmod.installed()
        return Cholmod() if wanted or self.solver == "cholmod" else None

    def require_moderate(self, **blocks: np.ndarray) -> None:
        """Refuse matrices and named blocks whose sizes, or their ratios, cannot be squared."""
        sizes = {each.name: each.largest_entry for each in (self.A, self.E) if each}
        sizes |= {name: float(np.abs(block).max()) for name, block in blocks.items()}
        known = {name: size for name, size in sizes.items() if size}
        if max([1.0, *known.values()]) > _WIDEST_RANGE * min([1.0, *known.values()]):
            listed = ", ".join(f"{size:.1g} in {name}" for name, size in known.items())
            raise InputError(
                f"the largest entries ({listed}) would overflow or underflow when squared; "
                "choose units that bring them nearer to 1"
            )

    def insist_on_factorizing(self) -> None:
        """Use a direct solver however costly it looks."""
        self.factorization_seconds = 0.0

    def mass(self, rows: Array, adjoint: bool = False) -> Array:
        """Multiply rows by E."""
        return rows if self.E is None else self.E.adjoint(rows) if adjoint else self.E(rows)

    def solve(self, pole: complex, rows: Array, adjoint: bool = False) -> Array:
        """Solve with ``A - pole * E`` for each row of a block; with E, if the pole is infinite."""
        if pole == math.inf and self.E is None:
            return rows
        xp = self.backend.xp
        if pole.imag < 0 and not self.is_complex:  # the conjugate's factors serve
            return xp.conj(self.solve(pole.conjugate(), xp.conj(rows), adjoint))
        factor = self.factor(pole)
        try:
            if self.is_complex or pole.imag:
                return factor.solve(xp.astype(rows, xp.complex128, copy=False), adjoint)
            return by_parts(xp, lambda part: factor.solve(part, adjoint), rows)
        except SingularError as error:
            raise self._singular(pole, str(error)) from None

    def factor(self, pole: complex) -> Factor:
        """Return the factorisation for a pole, making it if it is not at hand."""
        factor = self._factors.get(pole)
        if factor is None:
            self._make_room()
            try:
                factor = self._factors[pole] = self._make(pole if pole.imag else pole.real)
            except SingularError as error:
                raise self._singular(pole, str(error)) from None
        return factor

    def release(self, pole: complex) -> None:
        """Free a pole's factorisation."""
        self._factors.pop(pole if self.is_complex or pole.imag >= 0 else pole.conjugate(), None)

    def _make_room(self) -> None:
        """Drop the newest factors first: under poles used in a cycle, the oldest come next."""
        while self._factors:
            sizes = [factor.size for factor in self._factors.values()]
            if sum(sizes) + max(sizes) <= self._memory:
                return
            self._factors.popitem()

    def _singular(self, pole: complex, reason: str) -> InputError:
        if pole == math.inf:
            return InputError(f"E is singular ({reason}); it must be invertible")
        shown = pole if pole.imag else pole.real
        return PoleError(f"the pole {shown:.9g} lies on the spectrum of A ({reason}); move it away")

    def _make(self, pole: complex) -> Factor:
        of_a, of_e = (0.0, 1.0) if pole == math.inf else (1.0, -pole)
        hermitian = (
            bool(self.E and self.E.is_hermitian)
            if not of_a
            else self.is_hermitian and not pole.imag
        )

        def multiply(rows: Array) -> Array:
            return self.A(rows) + of_e * self.mass(rows) if of_a else self.mass(rows)

        if of_a and callable(self.solver):
            factor = Factor(self._by_user(pole))
        elif self._iterates(of_a, hermitian):
            return conjugate_gradients(self.backend, multiply, self._jacobi(of_a, of_e))
        else:
            factor = self.backend.factorize(self._combination(of_a, of_e), hermitian, self.cholmod)
            self.factorizations += 1
        largest_mass = (self.E.largest_entry or 0) if self.E else 1
        scale = of_a * (self.A.largest_entry or 0) + abs(of_e) * largest_mass
        is_complex = self.is_complex or bool(pole.imag)
        try:
            self._probe(factor.solve, multiply, scale, is_complex)
        except SingularError:
            if not self.has_entries:
                raise
            self.condition = math.inf
        if self.condition > _SUSPECT and self.has_entries:
            # Bad scaling alone makes no matrix singular, so judge it after equilibration.
            magnitudes = self._combination(of_a, abs(of_e), magnitudes=True)
            left, right = (self.backend.to_device(side) for side in equilibrate(magnitudes))
            self._probe(
                lambda rows: factor.solve(rows * left) * right,
                lambda rows: multiply(rows / right) / left,
                1.0,
                is_complex,
            )
        return factor

    def _iterates(self, of_a: float, hermitian: bool) -> bool:
        known = self.has_entries if of_a else self.E is not None and self.E.matrix is not None
        if known and self.solver != "cg":
            is_large = hermitian and self.has_entries and self.size >= CHOLMOD_SIZE
            return is_large and self.factorization_seconds == math.inf
        if not hermitian:
            raise InputError(
                "conjugate gradients need symmetric matrices and real poles; "
                "pass matrices with a direct solver, or your own solver"
            )
        return True

    def _jacobi(self, of_a: float, of_e: complex) -> Array | float:
        if not self.has_entries:
            return 1.0
        mass = self.E.matrix.diagonal() if self.E else 1
        diagonal = of_a * self.A.matrix.diagonal() + of_e * mass
        return self.backend.to_device(1 / np.abs(diagonal)) if diagonal.all() else 1.0

    def _combination(self, of_a: float, of_e: complex, magnitudes: bool = False) -> Any:
        mass = sp.eye_array(self.size, format="csr") if self.E is None else self.E.matrix
        if magnitudes:
            return of_a * abs(self.A.matrix) + abs(of_e) * abs(mass)
        if not of_a:
            return mass.astype(np.complex128) if self.is_complex else mass
        return self.A.matrix + of_e * mass

    def _by_user(self, pole: complex) -> Callable[..., Array]:
        xp = self.backend.xp

        def solve(rows: Array, adjoint: bool = False) -> Array:
            if adjoint and not self.is_hermitian:
                raise InputError(_NO_TRANSPOSE)
            solution = xp.asarray(
                self.solver(pole.conjugate() if adjoint else pole, xp.asarray(rows.T, copy=True))
            )
            if math.prod(solution.shape) != math.prod(rows.shape):
                raise InputError(f"solver returned shape {solution.shape}, not {rows.T.shape}")
            return xp.astype(xp.reshape(solution, rows.T.shape).T, rows.dtype)

        return solve

    def _probe(
        self, solve: Callable, multiply: Callable[[Array], Array], scale: float, is_complex: bool
    ) -> None:
        """Check one solve. Not every library raises on a singular matrix, or is right."""
        backend = self.backend
        random = np.random.default_rng(0).standard_normal((1, self.size))
        right = backend.to_device(random / np.linalg.norm(random), backend.double(is_complex))
        solution = solve(right)
        growth = backend.norm(solution[0, :])
        if _SUSPECT < growth * scale < _SINGULAR:
            right = solution / growth
            solution = solve(right)
            growth = backend.norm(solution[0, :])
        if not growth * scale < _SINGULAR:
            raise SingularError("it is singular to working precision")
        self.condition = max(growth * scale, 1.0)
        residual = backend.norm((multiply(solution) - right)[0, :])
        if not residual <= _BACKWARD_ERROR * (1 + growth * scale):
            raise InputError(
                f"the solver leaves a relative residual of {residual:.2g}; "
                "solver(pole, B) must return X with (A - pole * E) @ X = B, nearly to rounding"
            )
