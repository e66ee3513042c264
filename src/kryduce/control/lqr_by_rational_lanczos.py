"""`lqr`, by the rational Lanczos method of Palitta, Pozza and Simoncini, arXiv:2103.04054."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from kryduce import checks
from kryduce.backends import Backend, resolve
from kryduce.backends.cpu.backend import NumpyBackend
from kryduce.control.galerkin import Galerkin
from kryduce.control.system import System
from kryduce.dense.equations import output_product, riccati
from kryduce.dense.pade import expm
from kryduce.errors import InputError
from kryduce.krylov.stagnation import StagnationTest
from kryduce.linalg.operator import host_numbers, host_rows
from kryduce.progress import Progress
from kryduce.results import Array

_DENSE_SIZE = 300
# The paper's test (32) is a difference of squares, which rounding keeps above this.
_SMALLEST_SQUARE = 1e-10


class _Loop(NamedTuple):
    """A small closed loop on the host: ``u = -gain z``, ``z' = flow z``, ``z(0) = start``."""

    gain: np.ndarray
    flow: np.ndarray
    start: np.ndarray


class Controller:
    """The optimal feedback of `lqr`.

    Attributes
    ----------
    cost : float or None
        The least cost from `x0`; None if none was given.
    error, relative_error : float
        The estimated relative error of the gain and of the cost.
    absolute_error : float
        That of the cost; without `x0`, that of the gain, in the Frobenius norm.
    converged : bool
    order : int
        The size of the projected problem.
    products, factorizations : int
    """

    def __init__(self, galerkin: Galerkin, loop: _Loop, cost: float | None, error: float) -> None:
        self._galerkin, self._loop, self._backend = galerkin, loop, galerkin.backend
        self.cost, self.error, self.order = cost, error, len(loop.flow)
        self.converged = galerkin.judge(error)
        self.products = galerkin.pencil.products
        self.factorizations = galerkin.pencil.factorizations
        self._gain: Array = None

    @property
    def relative_error(self) -> float:
        """The same as `error`."""
        return self.error

    @property
    def absolute_error(self) -> float:
        """`error` times the cost; without one, times the norm of the gain."""
        if self.cost is not None:
            return self.error * self.cost
        return self.error * self._backend.norm(self._backend.xp.reshape(self.gain(), (-1,)))

    def __repr__(self) -> str:
        cost = "" if self.cost is None else f", cost {self.cost:.12g}"
        status = "" if self.converged else ", NOT converged"
        return f"<Controller: order {self.order}{cost}, relative error ~ {self.error:.1e}{status}>"

    def gain(self) -> Array:
        """Return K, of shape (inputs, states), with ``u = -K x``. Lanczos makes a second pass."""
        backend, galerkin = self._backend, self._galerkin
        with backend.scope():
            if self._gain is None:
                self._gain = galerkin.pencil.mass(
                    galerkin.space.combine(backend.to_device(self._loop.gain.T))
                )
            return backend.xp.asarray(self._gain, copy=True)

    def control(self, times: Any) -> Array:
        """Return the optimal input from `x0`: shape (inputs,), or (times, inputs)."""
        if self.cost is None:
            raise InputError("the control over time needs a start; pass x0 to lqr")
        when = host_numbers("times", times)
        if when.ndim > 1 or when.dtype.kind == "c" or np.any(when < 0):
            raise InputError("times must be a number of 0 or more, or a flat sequence of them")
        backend = self._backend
        with backend.scope():
            gain, flow, start = (backend.to_device(part) for part in self._loop)
            inputs = backend.zeros((when.size, gain.shape[0]))
            for index, time in enumerate(when.ravel().tolist() if self.order else []):
                inputs[index, :] = -gain @ (expm(backend, time * flow) @ start)
            return inputs if when.ndim else inputs[0, :]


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
    """Minimise the integral of ``y^T y + u^T R u`` for a stable, real system.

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
        weighted, mass = start, system.pencil.E
        if mass and mass.matrix is not None:
            weighted = (mass.matrix @ start.T).T
        elif mass:
            weighted = backend.to_host(mass(backend.to_device(start)))
        # The Riccati solution lies in the Krylov space of the dual system.
        probes = np.concatenate(
            [scipy.linalg.solve_triangular(root, system.inputs, lower=True), weighted]
        )
        galerkin = Galerkin(
            system.pencil.adjoint(), system.outputs, probes, method, poles, tol, _DENSE_SIZE
        )
        loop, cost, error = _converge(galerkin, len(root), tol, bar)
        gain = scipy.linalg.solve_triangular(root.T, loop.gain) if loop.gain.size else loop.gain
        return Controller(galerkin, loop._replace(gain=gain), None if x0 is None else cost, error)


def _weight_root(weight: Any, inputs: int) -> np.ndarray:
    """Return the Cholesky factor of R."""
    matrix = host_numbers("R", 1.0 if weight is None else weight)
    matrix = matrix.item() * np.eye(inputs) if matrix.shape in ((), (1,)) else matrix
    if matrix.shape != (inputs, inputs) or matrix.dtype.kind == "c":
        raise InputError(
            f"R has shape {matrix.shape}, but must be real, with shape {(inputs, inputs)}"
        )
    if np.abs(matrix - matrix.T).max() > 1e-13 * np.abs(matrix).max():
        raise InputError("R is not symmetric; it must be symmetric positive definite")
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise InputError("R is not positive definite; every input must cost something") from None


def _converge(
    galerkin: Galerkin, inputs: int, tol: float, bar: Progress
) -> tuple[_Loop, float, float]:
    """Grow until the gain, the cost and the control have all settled."""
    backend = galerkin.backend
    host = NumpyBackend()
    gains, costs = StagnationTest(host), StagnationTest(host)
    loop, cost, error = _Loop(np.zeros((inputs, 0)), np.zeros((0, 0)), np.zeros(0)), 0.0, 0.0
    for _ in galerkin.stable_models(bar):
        space, before = galerkin.space, loop
        flow, outputs, projections = (
            backend.to_host(x) for x in (space.J.T, galerkin.start.T, space.projections)
        )
        b, start = projections[:, :inputs], projections[:, inputs]
        solution, correction = riccati(flow, b, outputs)
        loop = _Loop(b.T @ solution, flow - b @ b.T @ solution, start)
        cost = float(start @ solution @ start)
        gains.update(loop.gain.T)
        costs.update(np.array([cost]))
        floor = float(np.linalg.norm(correction @ b)) / (gains.size or 1)
        followed = [gains] * bool(b.any()) + [costs] * bool(start.any())
        errors = [
            each.error / each.size if each.size else each.error for each in followed or [gains]
        ]
        error = floor + (0.0 if space.invariant else max(errors))
        if gains.stalled and error > tol and (costs.stalled or costs not in followed):
            break
        if error <= max(tol, 2 * floor) and (
            space.invariant or _control_settled(loop, before, tol)
        ):
            break
    return loop, cost, error


def _control_settled(loop: _Loop, before: _Loop, tol: float) -> bool:
    """The paper's test (32), with its integrals in closed form."""
    if not loop.start.any() or not before.flow.size:
        return True
    square = output_product(loop, loop)
    change = square - 2 * output_product(loop, before) + output_product(before, before)
    return math.fabs(change) <= max(tol, _SMALLEST_SQUARE) * square
