"""`lqr`, by the rational Lanczos method of Palitta, Pozza and Simoncini, arXiv:2103.04054."""

from typing import Any

import numpy as np
import scipy.linalg

from kryduce import checks
from kryduce.backends import Backend, resolve
from kryduce.control.controller import Controller
from kryduce.control.galerkin import Galerkin, shortfall
from kryduce.control.riccati_projection import Regulator, dense_regulator, projected_regulator
from kryduce.control.system import System
from kryduce.dense.riccati import NoStabilizingSolution
from kryduce.errors import InputError, warn
from kryduce.linalg.operator import host_numbers, host_rows
from kryduce.progress import Progress

# A dense solve comes first up to one size. Up to the next it follows a projection that rounding
# has stopped, and up to the last it takes over from one that grows too large.
_DENSE_FIRST, _DENSE_SECOND, _DENSE_LAST = 300, 700, 2000


def lqr(
    A: Any,
    B: Any,
    C: Any,
    *,
    x0: Any = None,
    R: Any = None,
    E: Any = None,
    tol: float = 1e-8,
    poles: Any = "auto",
    solver: Any = "auto",
    method: str = "auto",
    backend: str | Backend | None = None,
    progress: bool = False,
) -> Controller:
    """Minimise the integral of ``y^T y + u^T R u`` for a real plant, and make it stable.

    The plant may be unstable. The gain comes from the stabilising solution of the Riccati equation.

    Parameters
    ----------
    x0 : array, optional
        The initial state, which the cost and the control over time need. The gain does not.
    R : array or float, optional
        The positive definite weight on the inputs. By default, the identity.
    tol : float
        The relative error allowed in the gain and in the cost.

    The other parameters are those of `h2_norm`.

    Returns
    -------
    Controller

    Raises
    ------
    InputError
        If the inputs cannot stabilise the plant, or the outputs miss a mode on the imaginary axis.

    Examples
    --------
    >>> import kryduce as kd
    >>> kd.lqr([[-3]], [[1]], [[4]]).gain().round(6)
    array([[2.]])
    """
    tol = checks.positive_number("tol", tol)
    backend = resolve(backend, A, B, C, E, x0)
    with backend.scope(), Progress(progress, "lqr", unit="steps") as bar:
        system = System(backend, A, B, C, E, solver)
        start = np.zeros((1, system.size)) if x0 is None else host_rows("x0", x0, system.size)[0]
        if system.is_complex or start.dtype.kind == "c" or len(start) != 1:
            raise InputError("lqr needs a real system, and one real vector as x0")
        root = _weight_root(R, len(system.inputs))
        inputs = scipy.linalg.solve_triangular(root, system.inputs, lower=True)
        system = system.with_ports(inputs, system.outputs).balanced(not system.pencil.is_hermitian)
        system.require_moderate()
        # The Riccati solution lies in the Krylov space of the dual system.
        galerkin = Galerkin(system.pencil.adjoint(), method, poles, tol, False)
        found = _by_best_method(system, start[0] / system.units, galerkin, tol, bar)
    if not found.error <= tol:
        warn(shortfall(found.error, tol, found.rounding >= found.truncation))
    elif not found.is_stable:
        warn(
            "the closed loop could not be shown to be stable: the space could grow no further; "
            "choose other poles, or pass matrices in place of operators"
        )
    pencils = {system.pencil, galerkin.pencil}
    return Controller(
        backend,
        found.loop._replace(gain=np.linalg.solve(root.T, found.loop.gain)),
        found.lift,
        cost=None if x0 is None else found.cost,
        error=found.error,
        converged=found.meets(tol) and all(pencil.is_double for pencil in pencils),
        products=sum(pencil.products for pencil in pencils),
        factorizations=sum(pencil.factorizations for pencil in pencils),
    )


def _by_best_method(
    system: System, start: np.ndarray, galerkin: Galerkin, tol: float, bar: Progress
) -> Regulator:
    size, is_hermitian, is_open = system.size, galerkin.is_hermitian, galerkin.is_open
    if is_open and size <= (_DENSE_FIRST // 4 if is_hermitian else _DENSE_FIRST):
        return dense_regulator(system, start)
    may_take_over = is_open and size <= _DENSE_LAST and not is_hermitian
    largest = size // 4 if may_take_over else np.inf
    try:
        found = projected_regulator(system, start, galerkin, tol, largest, bar)
    except NoStabilizingSolution as refusal:
        # The whole plant is the better judge of what its inputs reach.
        if size <= (_DENSE_LAST if is_open and refusal.pole is None else _DENSE_SECOND):
            return dense_regulator(system, start)
        raise
    is_unfinished = may_take_over and not found.by_rounding
    is_unfinished |= galerkin.size >= size
    if not found.meets(tol) and (is_unfinished or (is_open and size <= _DENSE_SECOND)):
        dense = dense_regulator(system, start)
        return found if found.is_stable and found.error < dense.error else dense
    return found


def _weight_root(weight: Any, inputs: int) -> np.ndarray:
    """Return the Cholesky factor of R."""
    matrix = host_numbers("R", 1.0 if weight is None else weight)
    matrix = matrix.item() * np.eye(inputs) if matrix.shape in ((), (1,)) else matrix
    if matrix.shape != (inputs, inputs) or matrix.dtype.kind == "c":
        raise InputError(
            f"R has shape {matrix.shape}, but must be real, with shape {(inputs, inputs)}"
        )
    roots = np.sqrt(np.abs(matrix.diagonal()))
    if (np.abs(matrix - matrix.T) > 1e-13 * np.outer(roots, roots)).any():
        raise InputError("R is not symmetric; it must be symmetric positive definite")
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise InputError("R is not positive definite; every input must cost something") from None
