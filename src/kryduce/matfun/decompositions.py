"""`rational_lanczos` and `rational_arnoldi`: the projected matrix for given poles."""

import math
from typing import Any

from kryduce import checks
from kryduce.backends import Backend, resolve
from kryduce.dense.functions import Function
from kryduce.errors import InputError
from kryduce.krylov.blocks import pad_rows
from kryduce.krylov.method_choice import Decomposition, require_lanczos
from kryduce.krylov.poles import parse_poles
from kryduce.krylov.rational_arnoldi import RationalArnoldi
from kryduce.krylov.rational_lanczos import RationalLanczos
from kryduce.linalg.operator import host_rows
from kryduce.linalg.pencil import Pencil
from kryduce.progress import Progress
from kryduce.results import Array


class Projected:
    """A matrix projected on a rational Krylov space.

    Attributes
    ----------
    J : array
        ``Q^H A Q``, with one block row per pole. It is smaller where blocks lose rank.
    R : array
        The starting block is ``Q[:, :len(R)] @ R``. With a mass matrix, that block is ``E^-1 V``.
    projections : array
        ``Q^H`` times the columns given as `project`.
    poles : list
        Those that were used; fewer than were given if the space became invariant.
    invariant : bool
    products, factorizations : int
    """

    def __init__(self, space: Decomposition) -> None:
        self._space = space
        self.J, self.R, self.projections = space.J, space.start_factor, space.projections
        self.poles, self.invariant = list(space.poles), space.invariant
        self.products, self.factorizations = space.pencil.products, space.pencil.factorizations

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: J of size {self.J.shape[0]}, {len(self.poles)} poles>"

    def combine(self, coefficients: Any) -> Array:
        """Return ``Q @ coefficients``. Lanczos makes a second pass for it."""
        backend = self._space.backend
        with backend.scope():
            rows, is_vector = host_rows("coefficients", coefficients, self.J.shape[0])
            if rows.dtype.kind == "c" and self.J.dtype == backend.xp.float64:
                raise InputError("coefficients is complex, but the basis is real")
            combined = self._space.combine(backend.to_device(rows.T, self.J.dtype))
            return combined[0, :] if is_vector else combined.T


class LanczosProjection(Projected):
    """What `rational_lanczos` returns. It holds no basis."""

    def residual_bound(
        self, f: Any = "exp", tau: float = 1.0, *, sharp: bool = True, norm: float | None = None
    ) -> float:
        """Bound the residual of ``Y(tau) = Q f(tau J) R`` in the equation ``Y' = A Y``.

        The same holds for any f that solves such an equation of higher order. The norm is the
        2-norm, or that of E.

        Parameters
        ----------
        f : str or callable
        tau : float
        sharp : bool
            Measure the last block. If False, give the paper's bound (20), which needs only a
            bound on the norm of A.
        norm : float, optional
            That bound. It must be given for an operator, and with a mass matrix for ``E^-1 A``.
        """
        space, backend = self._space, self._space.backend
        if not sharp:
            norm = space.pencil.A.norm if norm is None and space.pencil.E is None else norm
            norm = checks.positive_number("norm", norm, or_zero=True)
        if self.invariant:
            return 0.0
        with backend.scope():
            start = pad_rows(backend, self.R, self.J.shape[0])
            coefficients = Function(backend, f).of_hermitian(float(tau) * self.J, start)
            return space.residual_bound(coefficients, None if sharp else norm)


class ArnoldiProjection(Projected):
    """What `rational_arnoldi` returns."""

    @property
    def basis(self) -> Array:
        """Q, with one column for each row of J."""
        assert isinstance(self._space, RationalArnoldi)
        return self._space.rows.T


def rational_lanczos(
    A: Any,
    V: Any,
    poles: Any,
    *,
    E: Any = None,
    project: Any = None,
    solver: Any = "auto",
    max_memory: float | None = None,
    backend: str | Backend | None = None,
    progress: bool = False,
) -> LanczosProjection:
    """Project a symmetric matrix on a rational Krylov space, without keeping the basis.

    Parameters
    ----------
    A : array, sparse matrix or LinearOperator
        Real and symmetric.
    V : array
        A vector, or a block of columns, which need not be independent.
    poles : sequence
        Real, not zero, and outside the spectrum. They may repeat, or be ``math.inf``.
    E : array, sparse matrix or LinearOperator, optional
        A positive definite mass matrix, in whose inner product the basis is orthonormal.
    project : array, optional
        Columns whose inner products with the basis are gathered on the way.
    solver : {"auto", "superlu", "cholmod", "cg"} or callable
        A callable ``solver(pole, B)`` returns X with ``(A - pole * E) @ X = B``.
    max_memory : int, optional
        Bytes for the factorisations that are kept for reuse. One is always held.
    backend : str, optional
    progress : bool

    Returns
    -------
    LanczosProjection
    """
    backend = resolve(backend, A, V, E)
    with backend.scope():
        pencil = Pencil.of(backend, A, E, solver, max_memory)
        return LanczosProjection(_run(RationalLanczos, pencil, V, poles, project, progress))


def rational_arnoldi(
    A: Any,
    V: Any,
    poles: Any,
    *,
    E: Any = None,
    project: Any = None,
    solver: Any = "auto",
    max_memory: float | None = None,
    backend: str | Backend | None = None,
    progress: bool = False,
) -> ArnoldiProjection:
    """Project any matrix on a rational Krylov space, with full orthogonalisation.

    The parameters are those of `rational_lanczos`, but the data and the poles may be complex, and
    a pole may be zero. If E is not positive definite, the basis is orthonormal in the usual inner
    product, and J is ``(Q^H E Q)^-1 Q^H A Q``.

    Returns
    -------
    ArnoldiProjection
    """
    backend = resolve(backend, A, V, E)
    with backend.scope():
        pencil = Pencil.of(backend, A, E, solver, max_memory)
        return ArnoldiProjection(_run(RationalArnoldi, pencil, V, poles, project, progress))


def _run(
    kind: Any, pencil: Pencil, V: Any, poles: Any, project: Any, progress: bool
) -> Decomposition:
    backend, poles = pencil.backend, parse_poles(poles)
    blocks = [
        host_rows(name, x, pencil.size)[0]
        for name, x in (("V", V), ("project", project))
        if x is not None
    ]
    pencil.require_moderate(V=blocks[0])
    is_complex = pencil.is_complex or any(block.dtype.kind == "c" for block in blocks)
    if kind is RationalLanczos:
        require_lanczos(pencil, is_complex)
    else:
        is_complex |= any(pole.imag for pole in poles)
    space: Decomposition = kind(
        pencil, *(backend.to_device(b, backend.double(is_complex)) for b in blocks)
    )
    last_use = {pole: index for index, pole in enumerate(poles)}
    with Progress(progress, "rational Krylov", len(poles), "steps") as bar:
        for index, pole in enumerate(poles):
            if space.invariant:
                break
            space.step(pole)
            if last_use[pole] == index and pole != math.inf:
                pencil.release(pole)
            bar.advance()
    return space
