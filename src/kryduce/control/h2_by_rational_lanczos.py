"""`h2_norm`, by the rational Lanczos method of Palitta, Pozza and Simoncini, arXiv:2103.04054."""

import math
from typing import Any

import numpy as np

from kryduce import checks
from kryduce.backends import Backend, resolve
from kryduce.control.galerkin import Galerkin
from kryduce.control.system import System
from kryduce.dense.equations import squared_h2
from kryduce.krylov.stagnation import StagnationTest
from kryduce.progress import Progress
from kryduce.results import Result

_DENSE_SIZE = 500


def h2_norm(
    A: Any,
    B: Any,
    C: Any,
    *,
    E: Any = None,
    tol: float = 1e-8,
    poles: Any = "auto",
    solver: Any = "auto",
    method: str = "auto",
    backend: str | Backend | None = None,
    progress: bool = False,
) -> Result:
    """Compute the H2 norm of the stable system ``E x' = A x + B u``, ``y = C x``.

    Parameters
    ----------
    A, E : array, sparse matrix or LinearOperator
    B : array
        One column per input.
    C : array
        One row per output.
    tol : float
        The relative error allowed.
    method : {"auto", "lanczos", "arnoldi"}
        "auto" solves a small system densely, and otherwise takes basis-free Lanczos if A is
        symmetric and E is positive definite.
    poles, solver
        See `funm_multiply`.
    backend : str, optional
    progress : bool

    Returns
    -------
    Result
        The error is an estimate.

    Raises
    ------
    InputError
        If the system is unstable.

    Examples
    --------
    >>> import kryduce as kd
    >>> round(float(kd.h2_norm([[-2]], [[1]], [[3]])), 6)
    1.5
    """
    tol = checks.positive_number("tol", tol)
    backend = resolve(backend, A, B, C, E)
    with backend.scope(), Progress(progress, "h2_norm", unit="steps") as bar:
        system = System(backend, A, B, C, E, solver)
        sides = [system.inputs, system.outputs.conj()]
        scales = [float(np.abs(side).max()) or 1.0 for side in sides]
        sides = [side / scale for side, scale in zip(sides, scales, strict=True)]
        # The norm of the dual system is the same, and the narrower block is cheaper.
        if len(sides[1]) < len(sides[0]) and system.pencil.is_hermitian:
            sides.reverse()
        galerkin = Galerkin(system.pencil, sides[0], sides[1], method, poles, tol, _DENSE_SIZE)
        differences, norm, error = StagnationTest(backend), 0.0, 0.0
        for _ in galerkin.stable_models(bar):
            space = galerkin.space
            square, rounding = squared_h2(
                backend, space.J, galerkin.start, space.projections, galerkin.is_hermitian
            )
            norm = math.sqrt(max(square, 0))
            differences.update(backend.to_device(np.array([norm])))
            floor = math.sqrt(norm**2 + rounding) - norm
            error = floor + (0.0 if space.invariant else differences.error)
            if error <= max(tol * norm, 2 * floor) or differences.stalled:
                break
        converged = galerkin.judge(error / norm if norm else 0.0 if error < 1e-7 else math.inf)
        scale = scales[0] * scales[1]
        return system.pencil.result(backend.number(scale * norm), scale * error, converged)
