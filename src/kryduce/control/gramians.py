"""The H2 norm of a whole or a projected system, with an estimate of its error.

Let L be the Lyapunov operator, and R and S the residuals of the two Gramians on one Galerkin space.
The error of the squared norm is ``trace(S L^-1(R))``, which is at most ``|R| |S| |L^-1|``. The
projected operator stands in for L, which is why this is an estimate.
"""

import math
from typing import NamedTuple

import numpy as np

from kryduce.control.dissipativity import is_provably_stable
from kryduce.control.galerkin import Galerkin
from kryduce.control.system import System
from kryduce.dense.equations import balance
from kryduce.dense.functions import ROUNDING
from kryduce.dense.lyapunov import (
    AXIS_MARGIN,
    Gramians,
    LyapunovSolver,
    error_of_root,
    hammarling,
)
from kryduce.dense.systems import SmallSystem
from kryduce.errors import InputError


class Estimate(NamedTuple):
    """A norm, the two parts of its error, and the product of the relative residuals.

    `condition` is that of the projected Lyapunov equation.
    """

    norm: float
    truncation: float
    rounding: float
    residuals: float = 0.0
    condition: float = 1.0

    @property
    def error(self) -> float:
        """The absolute error."""
        return self.truncation + self.rounding

    @property
    def by_rounding(self) -> bool:
        """Whether rounding is the larger part of the error."""
        return self.rounding >= self.truncation

    @property
    def relative(self) -> float:
        """The relative error; infinite if the norm cannot be told from zero."""
        if not self.error < self.norm:
            return math.inf if self.error or self.norm else 0.0
        return self.error / self.norm


UNKNOWN = Estimate(0.0, math.inf, 0.0, math.inf)


class UnstableSystem(InputError):
    """The system has a mode that does not decay."""


def infinite(reason: str) -> InputError:
    """Return the refusal of a system whose norm is infinite."""
    return UnstableSystem(
        f"the system is unstable: {reason}; the H2 norm is infinite unless every mode decays"
    )


def _at(pole: complex) -> str:
    return f"it has an eigenvalue at or beyond {pole if pole.imag else pole.real:.6g}"


def dense_estimate(system: System) -> Estimate:
    """Solve the whole equations on the host."""
    whole, uncertainty = system.dense()
    A, units = balance(whole.A)
    gramians = Gramians(A, whole.B / units[:, None], whole.C * units)
    pole = complex(gramians.poles[np.argmax(gramians.poles.real)])
    if pole.real >= 0:
        raise infinite(_at(pole))
    norm, error = gramians.h2_norm(uncertainty * units / units[:, None])
    if pole.real >= -AXIS_MARGIN * np.abs(gramians.poles).max() and not error <= norm / 100:
        raise infinite(_at(pole) + ", which rounding cannot tell from the axis")
    return Estimate(norm, 0.0, error)


def hermitian_estimate(
    galerkin: Galerkin, inputs: int, source: float | None, tol: float
) -> Estimate:
    """Solve both small equations in the eigenvectors of J.

    The first `inputs` columns of the start are B. The rest is C, unless its squared norm is
    given as `source`.
    """
    backend, space, norm = galerkin.backend, galerkin.space, np.linalg.norm
    values, vectors = (backend.to_host(x) for x in backend.xp.linalg.eigh(space.J))
    if values[-1] >= AXIS_MARGIN * values[0]:
        if is_provably_stable(galerkin.pencil):
            return UNKNOWN  # rounding has spoilt the projection
        raise infinite(_at(complex(values[-1])))
    start = vectors.conj().T @ backend.to_host(galerkin.start)
    b, c = start[:, :inputs], start[:, inputs:]
    if source is not None:
        c = vectors.conj().T @ backend.to_host(space.projections)
    sums = -values[:, None] - values
    reach, sight = b @ b.conj().T / sums, c @ c.conj().T / sums
    terms = (reach * sight.conj()).real * sums
    value, cancellation = math.sqrt(max(terms.sum(), 0)), 4 * ROUNDING * np.abs(terms).sum()
    rounding = error_of_root(value, cancellation)
    if rounding > tol / 10 * value:  # a factor of the Gramian loses only half as many digits
        factor = hammarling(np.diag(values), b)
        value = float(norm(c.conj().T @ factor))
        rounding = 4 * ROUNDING * float(norm(abs(c).T @ abs(factor)))
    uncertainty = galerkin.uncertainty(-values[0])
    rounding += error_of_root(value, 2 * uncertainty * float(norm(reach @ sight)))
    reach, sight, rates = vectors @ reach, vectors @ sight, -values
    residuals = galerkin.residual(reach) / norm(b) ** 2
    # What lies in a mode's direction is magnified only by the time that this mode lasts.
    if source is None:
        residuals *= galerkin.residual(sight) / norm(c) ** 2
        error = 2 * math.prod(galerkin.residual(each / np.sqrt(rates)) for each in (reach, sight))
    else:
        error = 2 * galerkin.residual(reach / rates) * source
    return Estimate(
        value, error_of_root(value, error), rounding, float(residuals), values[0] / values[-1]
    )


def general_estimate(galerkin: Galerkin, source: float | None, tol: float) -> Estimate:
    """Solve both small equations by a Schur form. A projection need not be stable."""
    space, norm = galerkin.space, np.linalg.norm
    J, b, c = (galerkin.backend.to_host(x) for x in (space.J, galerkin.start, space.projections))
    solve = LyapunovSolver(J)
    largest = float(np.abs(solve.poles).max())
    if is_unstable := solve.poles.real.max() >= -AXIS_MARGIN * largest:
        values, vectors = np.linalg.eig(J)
        doubtful = np.flatnonzero(values.real >= -AXIS_MARGIN * largest)
        for index in doubtful[np.argsort(np.abs(values[doubtful]))[:20]]:
            if galerkin.is_eigenpair(values[index], vectors[:, index], largest):
                raise infinite(_at(complex(values[index])))
    reach = solve(b @ b.conj().T)
    first = math.sqrt(2) * galerkin.residual(reach)
    second = source or math.sqrt(2) * galerkin.dual_residual(solve(c @ c.conj().T, adjoint=True))
    residuals = float(first * second / (norm(b) ** 2 * (source or norm(c) ** 2)))
    if not residuals < math.inf:
        return UNKNOWN
    model, spurious = SmallSystem(J, b, c.conj().T), 0.0
    try:
        if is_unstable:  # that part belongs to the error
            rest = model.part(lambda poles: poles.real >= -AXIS_MARGIN * largest)
            model = model.part(lambda poles: poles.real < -AXIS_MARGIN * largest)
            spurious = Gramians(-rest.A, rest.B, rest.C).h2_norm()[0]
        value, rounding = Gramians(model.A, model.B, model.C).h2_norm(ROUNDING * largest)
    except (ValueError, np.linalg.LinAlgError):  # an empty part, or one that cannot be split off
        return UNKNOWN
    truncation = error_of_root(value, first * second * solve.inverse_norm) + spurious
    return Estimate(value, truncation, rounding, residuals, largest * solve.inverse_norm)
