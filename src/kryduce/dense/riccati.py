"""The stabilising solution of a small Riccati equation, with a measure of its rounding error."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from kryduce.dense.equations import balance
from kryduce.dense.functions import ROUNDING
from kryduce.dense.lyapunov import AXIS_MARGIN, LyapunovSolver
from kryduce.errors import InputError

_NEWTON_STEPS = 100
# Rounding can move a multiple eigenvalue this far off the axis, relative to the largest entry.
_CLUSTER = 1e-7
# The inputs or outputs miss a mode if this small a change of the system makes them miss it.
_MISSED = 3e-14
_MODES_TESTED = 12


class NoStabilizingSolution(InputError):
    """No optimal feedback makes the plant stable, because of the eigenvalue `pole` if known."""

    pole: complex | None = None


class Riccati(NamedTuple):
    """A stabilising solution X.

    Attributes
    ----------
    solution : ndarray
    deviations : list of ndarray
        Samples of its rounding error.
    closed_loop : LyapunovSolver
        For the transpose of ``A - B B^T X``, which is stable.
    """

    solution: np.ndarray
    deviations: list[np.ndarray]
    closed_loop: LyapunovSolver


def hamiltonian_scaling(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> np.ndarray:
    """Return the powers of two by which to divide the states to balance the Hamiltonian matrix."""
    magnitudes = np.abs(np.block([[A, B @ B.T], [C.T @ C, A.T]]))
    upper, lower = np.split(np.log2(balance(magnitudes)[1]), 2)
    return 2.0 ** np.round((upper - lower) / 2)


def riccati(
    A: np.ndarray,
    B: np.ndarray,
    C: np.ndarray,
    uncertainty: np.ndarray | float = 0.0,
    guess: np.ndarray | None = None,
) -> Riccati:
    """Solve ``A^T X + X A - X B B^T X + C^T C = 0`` for real matrices.

    Laub's Schur method (doi:10.1109/TAC.1979.1102178) gives a start, and Kleinman's Newton
    iteration (doi:10.1109/TAC.1968.1098829) refines it. `uncertainty` is that of A's entries.
    A good `guess` saves the Schur form of twice the size.

    Raises
    ------
    NoStabilizingSolution
    """
    result, scale = None, float(np.abs(A).max()) or 1.0
    for start in [lambda *_: guess] * (guess is not None) + [_schur_start, _mirroring_start]:
        with contextlib.suppress(np.linalg.LinAlgError, ValueError):
            result = result or _newton(A, B, C, start(A, B, C), uncertainty)
    if result and _is_accurate(result) and _has_moved(result, scale):
        return result
    poles = np.linalg.eigvals(A)
    slack = AXIS_MARGIN * np.abs(poles).max()
    if result and poles.real.max() < -slack and _is_accurate(result):
        return result
    doubtful = poles[(poles.real >= -_CLUSTER * scale) & (poles.imag >= 0)]
    _require_detectable(A, C, doubtful, result)
    if result and (_is_accurate(result) or poles.real.max() < -slack):
        return result
    if poles.real.max() < -slack:
        raise _refusal(
            poles[np.argmax(poles.real)],
            "the Riccati equation is too ill-conditioned for double precision: "
            "the mode at {} is too slow beside the closed loop's fastest",
        )
    suspects = doubtful if doubtful.size else poles[[np.argmax(poles.real)]]
    pole, strength = _weakest_mode(A, B, suspects)
    if result and strength > _MISSED:
        return result
    reach = "do not reach" if strength <= _MISSED else "reach too weakly for double precision"
    raise _refusal(pole, f"the plant cannot be stabilised: the inputs {reach} the mode at {{}}")


def _is_accurate(result: Riccati) -> bool:
    size = np.abs(result.solution).max()
    return all(np.abs(deviation).max() <= 1e-6 * size for deviation in result.deviations)


def _refusal(pole: complex, message: str) -> NoStabilizingSolution:
    refusal = NoStabilizingSolution(message.format(f"{pole if pole.imag else pole.real:.6g}"))
    refusal.pole = pole
    return refusal


def _require_detectable(
    A: np.ndarray, C: np.ndarray, doubtful: np.ndarray, result: Riccati | None
) -> None:
    """Refuse an unseen mode on the axis: ever weaker feedback costs ever less, so none is best."""
    scale = float(np.abs(A).max()) or 1.0
    points = 1j * doubtful.imag[np.abs(doubtful.real) <= _CLUSTER * scale]
    if result and points.size:  # such a mode stays where it was
        closed = result.closed_loop.poles
        nearest = closed[np.argmax(closed.real)]
        points = points[[np.argmin(np.abs(points.imag - abs(nearest.imag)))]]
    if points.size:
        if np.abs(points).min() <= _CLUSTER * scale:
            points = np.unique(np.append(points, 0))
        pole, strength = _weakest_mode(A.T, C.T, points)
        if strength <= _MISSED:
            raise _refusal(
                pole,
                "the plant is not detectable: the outputs do not see the mode at {}, on the "
                "imaginary axis, so no optimal feedback stabilises it; add an output that does",
            )


def _has_moved(result: Riccati, scale: float) -> bool:
    """Whether the closed loop is so far from the axis that rounding cannot be the cause."""
    return bool(result.closed_loop.poles.real.max() < -1e-3 * scale)


def _weakest_mode(A: np.ndarray, B: np.ndarray, points: np.ndarray) -> tuple[complex, float]:
    """Return the s at which ``[A - s I, B]`` is nearest to losing rank (Hautus), and how near."""
    scale = float(np.abs(A).max()) or 1.0
    B = B * (scale / np.maximum(np.abs(B).max(axis=0), 1e-150))
    if points.size > _MODES_TESTED:
        poles, vectors = np.linalg.eig(A.T)
        reach = np.linalg.norm(vectors.T @ B, axis=1)[
            np.abs(points[:, None] - poles).argmin(axis=1)
        ]
        points = points[np.argsort(reach)[:_MODES_TESTED]]
    shifted = (A - (s if s.imag else s.real) * np.eye(len(A)) for s in points)
    strengths = [scipy.linalg.svdvals(np.hstack([matrix, B]))[-1] for matrix in shifted]
    return complex(points[np.argmin(strengths)]), min(strengths) / scale


def _schur_start(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> np.ndarray:
    size, source, quadratic = len(A), C.T @ C, B @ B.T
    if not (source.any() and quadratic.any()):
        raise ValueError("the equation is linear, or has no source")
    weight = np.sqrt(np.abs(source).max()) / np.sqrt(np.abs(quadratic).max())
    hamiltonian = np.block([[A, -weight * quadratic], [-source / weight, -A.T]])
    vectors = scipy.linalg.schur(hamiltonian, sort="lhp")[1]
    guess = weight * np.linalg.solve(vectors[:size, :size].T, vectors[size:, :size].T)
    return (guess + guess.T) / 2


def _mirroring_start(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> np.ndarray:
    """Return the X of least effort that reflects each unstable eigenvalue to the left (Bass)."""
    scale = float(np.abs(A).max()) or 1.0
    slack = AXIS_MARGIN * scale
    triangle, vectors, count = scipy.linalg.schur(A.T, sort=lambda real, _: real >= -slack)
    if not count:
        return np.zeros(A.shape)
    block, vectors = triangle[:count, :count].T, vectors[:, :count]
    shift = max(1e-3 * (np.abs(block).max() or scale) - block.diagonal().min(), 0) + 2 * slack
    inputs = vectors.T @ B
    gramian = LyapunovSolver(-block - shift * np.eye(count))(inputs @ inputs.T)
    guess = vectors @ np.linalg.solve(gramian, vectors.T)
    return (guess + guess.T) / 2


def _newton(
    A: np.ndarray, B: np.ndarray, C: np.ndarray, X: np.ndarray, uncertainty: np.ndarray | float
) -> Riccati | None:
    """Refine a stabilising X. Return None if the closed loop is not stable, or does not stay so."""
    source, before, correction = C.T @ C, np.inf, None
    for step in range(_NEWTON_STEPS):
        gain = B.T @ X
        solve = LyapunovSolver((A - B @ gain).T)
        if not solve.poles.real.max() < -AXIS_MARGIN * np.abs(solve.poles).max():
            return None
        product = X @ A
        residual = product + product.T - gain.T @ gain + source
        correction = solve(residual)
        correction = (correction + correction.T) / 2
        # Each entry counts against its own scale, since a small block may be far from done.
        roots = np.sqrt(np.abs(X.diagonal()) + 1e-12 * np.abs(X).max() + 1e-290)
        change = np.abs(correction / roots / roots[:, None]).max()
        overall = np.abs(correction).max() / (np.abs(X).max() + 1e-290)
        stalled = change >= 0.7 * before and (overall <= 1e-6 or (step > 60 and overall <= 0.1))
        # The last correction is left out, so that the closed loop checked is the one returned.
        if change <= 1e-13 or stalled or step == _NEWTON_STEPS - 1:
            break
        # From far away a whole step overshoots hugely; any shorter one keeps the loop stable.
        overshoot = np.linalg.norm(B.T @ correction) ** 2 / (np.linalg.norm(residual) or 1)
        length = overshoot**-0.5 if overshoot > 100 and step < _NEWTON_STEPS // 2 else 1.0
        X, before = X + length * correction, change
    assert correction is not None
    sizes = ROUNDING * (abs(X) @ abs(A) + (abs(X) @ abs(B)) @ abs(gain) + abs(C).T @ abs(C))
    deviations = [correction, *_rounding_samples(solve, X, sizes, uncertainty)]
    return Riccati(X, deviations, solve) if np.isfinite(deviations).all() else None


def _rounding_samples(
    solve: LyapunovSolver, X: np.ndarray, sizes: np.ndarray, uncertainty: np.ndarray | float
) -> Iterator[np.ndarray]:
    """Yield the effect on X of random errors in the residual's entries, and in A's."""
    generator = np.random.default_rng(0)
    for _ in range(2):
        noise = sizes * generator.uniform(-1, 1, X.shape)
        if np.any(uncertainty):
            noise += X @ (uncertainty * generator.standard_normal(X.shape))
        yield solve(noise + noise.T)


def output_product(first: tuple[np.ndarray, ...], second: tuple[np.ndarray, ...]) -> float:
    """Integrate the inner product of two signals ``K exp(F t) z``, each given as (K, F, z)."""
    (gain, flow, start), (other_gain, other_flow, other_start) = first, second
    cross = scipy.linalg.solve_sylvester(flow, other_flow.T, -np.outer(start, other_start))
    return float(np.sum((gain @ cross) * other_gain))
