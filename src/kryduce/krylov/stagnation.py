"""The stagnation test: an iterate's error, estimated from the differences between iterates."""

import math

from kryduce.backends import Backend
from kryduce.dense.norms import frobenius
from kryduce.results import Array

_SLOWEST_RATE = 0.95
# Differences that have been this small, and then set no record for this long, are rounding noise.
_NOISE_LEVEL, _PATIENCE = 1e-9, 6


class StagnationTest:
    """Follows iterates whose first axis may grow; an earlier one is padded with zeros.

    Attributes
    ----------
    error : float
        The estimate for the latest iterate: its difference from the one before, enlarged if the
        differences fall slowly, or if this one fell suspiciously far.
    size : float
        The norm of the latest iterate.
    """

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._previous: Array = None
        self._gaps: list[float] = []
        self.error, self.size = math.inf, 0.0

    def update(self, iterate: Array) -> None:
        """Take the next iterate."""
        backend, previous = self._backend, self._previous
        self._previous, self.size = iterate, frobenius(backend, iterate)
        # Iterates that are still zero, as after underflow, say nothing yet.
        if previous is None or (not self.size and len(self._gaps) < 3 * _PATIENCE):
            self._gaps += [] if previous is None else [0.0]
            return
        change = backend.xp.asarray(iterate, copy=True)
        change[: previous.shape[0], ...] -= previous
        self._gaps.append(frobenius(backend, change))
        *_, earlier, before, gap = [math.inf, math.inf, *self._gaps]
        if before < math.inf:
            rate = min(gap / before, _SLOWEST_RATE) if before else _SLOWEST_RATE
            expected = before * min(before / earlier, 1) if 0 < earlier < math.inf else before
            self.error = max(gap * max(rate / (1 - rate), 1), expected / 10)

    @property
    def stalled(self) -> bool:
        """Whether the differences have sunk to rounding, so that more steps cannot help."""
        gaps = [gap for gap in self._gaps if gap]
        if self.error <= 1e-15 * self.size:
            return True
        best = min(gaps[:-_PATIENCE], default=math.inf)
        return best <= _NOISE_LEVEL * self.size and min(gaps[-_PATIENCE:]) > best / 2
