"""Proved enclosures of a Hermitian matrix's spectrum: Gershgorin's discs, and Cholesky's test."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from kryduce.backends.direct import SingularError, factorize
from kryduce.dense.functions import ROUNDING
from kryduce.errors import InputError
from kryduce.linalg.operator import host_numbers
from kryduce.linalg.pencil import Pencil

# A proof is worth a factorisation this long, or any if the method itself factorises.
_PROOF_SECONDS = 1.0
# Cholesky's backward error, relative to the diagonal.
CHOLESKY_ROUNDING = 16 * ROUNDING
_POWER_STEPS = 60


def parse_spectrum(spectrum: Any) -> tuple[float, float]:
    """Check the enclosure that a user gives."""
    ends = host_numbers("spectrum", spectrum)
    if ends.shape != (2,) or ends.dtype.kind == "c" or ends[0] > ends[1]:
        raise InputError(f"spectrum must be two real numbers (a, b) with a <= b, not {spectrum!r}")
    return float(ends[0]), float(ends[1])


def disc_ends(centres: np.ndarray, radii: np.ndarray) -> tuple[float, float]:
    """Return the extreme real parts of discs. An end that is 0 up to rounding is 0."""
    noise = 4 * ROUNDING * radii
    low, high = (np.where(np.abs(x) <= noise, 0, x) for x in (centres - radii, centres + radii))
    return float(low.min(initial=math.inf)), float(high.max(initial=-math.inf))


def first_passing(candidates: Sequence[float], passes: Callable[[float], bool]) -> float | None:
    """Return the first candidate that passes, where all after it do. The very first is likely."""
    if not len(candidates) or passes(candidates[0]):
        return candidates[0] if len(candidates) else None
    failed, passed = 0, len(candidates)
    while passed - failed > 1:
        middle = (failed + passed) // 2
        failed, passed = (failed, middle) if passes(candidates[middle]) else (middle, passed)
    return candidates[passed] if passed < len(candidates) else None


class Enclosure:
    """An interval that is known to hold the spectrum, and that can be narrowed at a price.

    Attributes
    ----------
    is_given : bool
        Whether the user vouches for an interval.
    """

    def __init__(self, pencil: Pencil, given: tuple[float, float] | None = None) -> None:
        self._pencil, self._matrix = pencil, pencil.A.matrix
        self.is_given, self._given = given is not None, given or (-math.inf, math.inf)
        self._asked = {1: math.inf, -1: math.inf}
        low, high = self._given if self._matrix is None else disc_ends(*self.discs)
        # For the spectra of A and of -A.
        self._floors = {1: max(low, self._given[0]), -1: -min(high, self._given[1])}

    @property
    def ends(self) -> tuple[float, float]:
        """The interval. It is infinite for an operator."""
        return self._floors[1], -self._floors[-1]

    @cached_property
    def discs(self) -> tuple[np.ndarray, np.ndarray]:
        """The centres and the radii of Gershgorin's discs."""
        centres, sums = self._matrix.diagonal().real, self._pencil.A.magnitude_sums[0]
        return centres, np.maximum(sums - np.abs(centres), 0)

    @property
    def can_factorize(self) -> bool:
        """Whether Cholesky's test is allowed, and affordable."""
        pencil = self._pencil
        if not pencil.may_factorize:
            return False
        return pencil.factorizations > 0 or pencil.factorization_seconds <= _PROOF_SECONDS

    def require_inside(self, values: np.ndarray, noise: np.ndarray | float) -> None:
        """Refuse a user's enclosure that Ritz values contradict."""
        low, high = self._given
        if (beyond := np.maximum(low - values, values - high) - noise).max() > 0:
            raise InputError(
                f"spectrum=({low:.9g}, {high:.9g}) does not hold the spectrum of A, which reaches "
                f"{values[np.argmax(beyond)]:.9g}; widen it, or leave it out"
            )

    def narrow(self, side: int, ritz: float, margin: float, keep_sign: bool = False) -> bool:
        """Try to prove an end near a Ritz value, and say whether the interval has changed.

        Parameters
        ----------
        side : int
            1 for the lower end, -1 for the upper.
        margin : float
            How near is near enough.
        keep_sign : bool
            Keep zero outside the interval too, if the Ritz value allows.
        """
        ritz, old = side * ritz, self._floors[side]
        keep_sign &= ritz > 0
        margin = min(margin, 0.75 * ritz) if keep_sign else margin
        margin = max(margin, 64 * ROUNDING * abs(ritz), 1e-300)
        enough = max(ritz - 2 * margin, ritz / 8) if keep_sign else ritz - 2 * margin
        if self._matrix is None or old >= enough or ritz >= self._asked[side]:
            return False
        self._asked[side] = ritz - margin
        self._floors[side] = floor = max(old, self._weighted_discs(side, enough))
        if floor < enough and self.can_factorize:
            candidates = ritz - margin * 2.0 ** np.arange(64)
            if keep_sign:
                positive = candidates[candidates > 0]
                falling = positive[-1] * 4.0 ** -np.arange(1, 64)
                candidates = np.concatenate([positive, falling])
            candidates = candidates[candidates > floor]
            found = first_passing(candidates.tolist(), lambda x: self.exceeds(side, x))
            self._floors[side] = floor if found is None else found
        return self._floors[side] > old

    def exceeds(self, side: int, shift: Any) -> bool:
        """Say whether ``side * A - diag(shift)`` is positive definite beyond rounding."""
        matrix, centres = self._matrix, self.discs[0]
        shift = shift + CHOLESKY_ROUNDING * (np.abs(centres) + np.abs(shift))
        if not np.all(side * centres > shift):
            return False
        shifted = side * matrix - sp.diags_array(shift)
        self._pencil.factorizations += 1
        try:
            return factorize(shifted, True, self._pencil.cholmod).sign == 1
        except SingularError:
            return False

    def scaled_floor(self, guess: float = 0.25) -> float | None:
        """Prove ``A >= alpha diag(A)``, and return alpha; None if A is not positive definite.

        Unlike an eigenvalue, alpha does not depend on how the variables are scaled.
        """
        centres = self.discs[0]
        candidates = guess * 4.0 ** -np.arange(30)
        candidates = candidates[candidates > ROUNDING].tolist()
        alpha = first_passing(candidates, lambda share: self.exceeds(1, share * centres))
        if alpha is not None:
            self._floors[1] = max(self._floors[1], alpha * float(centres.min()))
        return alpha

    def _weighted_discs(self, side: int, enough: float) -> float:
        """Return the lower end of Gershgorin's discs after a diagonal similarity.

        Power steps improve the weights (Collatz and Wielandt). For a graph's largest eigenvalue,
        whose factorisation would fill in, the bound tends to the eigenvalue itself.
        """
        centres, others = side * self.discs[0], abs(self._matrix)
        others = others - sp.diags_array(others.diagonal())
        weights, best = np.ones(centres.size), -math.inf
        for step in range(_POWER_STEPS):
            pull = others @ weights
            radii, before = pull / weights, best
            best = max(best, float((centres - radii * (1 + 8 * ROUNDING)).min()))
            if best >= enough or (step > 8 and best - before < (enough - best) / _POWER_STEPS):
                break
            # The shift keeps the iteration positive, and stops a bipartite graph's from swinging.
            weights = pull + (centres.max() - centres + (centres.max() - best) / 4) * weights
            weights = np.maximum(weights / (weights.max() or 1), 1e-100)
        return best
