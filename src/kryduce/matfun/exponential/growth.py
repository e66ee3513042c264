"""How fast errors can grow under ``x' = A x``: logarithmic norms, or else a measurement."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from kryduce.krylov.rational_lanczos import RationalLanczos
from kryduce.linalg.operator import Operator
from kryduce.linalg.pencil import Pencil
from kryduce.matfun.enclosure import Enclosure, disc_ends

# The logarithm of the growth, beyond the true one, that a certificate may cost.
MODEST = 6.0
_LANCZOS_STEPS = 300


class Envelope(NamedTuple):
    """The claim ``|exp(t A)| <= constant * exp(rate * t)``, in the 2-norm."""

    constant: float
    rate: float
    proved: bool

    def logarithm(self, time: float) -> float:
        """Return the logarithm of the growth allowed by that time."""
        return math.log(self.constant) + self.rate * time


class LogarithmicNorm:
    """Envelopes for `factor` times a matrix or operator."""

    def __init__(self, operator: Operator, factor: float = 1.0, solver: Any = "auto") -> None:
        self._operator, self._factor = operator, factor
        self._solver = solver if operator.matrix is not None else "auto"
        self._rightmost: dict[int, float] = {}

    @cached_property
    def gershgorin(self) -> list[Envelope]:
        """From the logarithmic norms for 2, 1 and infinity. That for the 2-norm comes first."""
        operator, factor, root = self._operator, self._factor, self._operator.size**0.5
        unknown = Envelope(1.0, math.inf, False)

        def rate(diagonal: np.ndarray, sums: np.ndarray) -> float:
            return disc_ends(factor * diagonal.real, abs(factor) * (sums - np.abs(diagonal)))[1]

        if operator.matrix is None:
            if not (known := operator.column_sums()):
                return [unknown]
            own = known[0][: operator.length]  # distributed, so that only whole rows are at hand
            rows = operator.backend.across(rate(own.diagonal(), abs(own).sum(axis=1)), max)
            columns = [Envelope(root, 0.0, True)] if factor > 0 and generates(operator) else []
            return [unknown, Envelope(root, rows, True), *columns]
        diagonal = operator.matrix.diagonal()
        rows, by_columns = (rate(diagonal, sums) for sums in operator.magnitude_sums)
        # The 2-norm is at most the geometric mean of the other two.
        mean = Envelope(1.0, (rows + by_columns) / 2, True)
        return [mean, Envelope(root, by_columns, True), Envelope(root, rows, True)]

    @property
    def factorizations(self) -> int:
        """Those made for proofs."""
        return self._part.factorizations if "_part" in vars(self) else 0

    @cached_property
    def is_hermitian(self) -> bool:
        """Whether A is, so that its rightmost eigenvalue says everything."""
        return not self._operator.backend.is_distributed and self._operator.is_hermitian

    def envelopes(self, end: float, observe: Callable[[], Envelope]) -> Iterator[Envelope]:
        """Yield the envelopes that are worth a run up to time `end`, the proved ones first."""

        def size(envelope: Envelope) -> float:
            return envelope.logarithm(end)

        has_entries, tried = self._operator.matrix is not None, math.inf
        best = min(self.gershgorin, key=size)
        if has_entries and size(best) > 1:
            best = min(best, self._proved, key=size)
        if best.rate * end <= MODEST:
            tried = size(best)
            yield best
        seen = None
        if self.is_hermitian and self._resolves(end):
            seen = Envelope(1.0, self._ritz(end) + 1 / end, False)
        if has_entries:
            if self._resolves(end):
                guess = self._ritz(end)
            else:  # once a run has fallen short, it is decay that must be proved
                guess = (
                    self._lanczos(_LANCZOS_STEPS) if tried < math.inf else max(self._ritz(end), 0)
                )
            if not self.is_hermitian and guess * end > MODEST:
                seen = observe()  # far from normality, the true growth may be much less
            limit = size(seen) + MODEST if seen else math.inf
            if guess * end < min(tried - 2, limit):
                best = min(best, self.near(guess, end), key=size)
            if not (seen or (self.is_hermitian and self._enclosure.can_factorize)):
                limit = math.log(best.constant) + MODEST
            if size(best) < tried - 1 and size(best) <= limit:
                tried = size(best)
                yield best
        if size(seen := seen or observe()) < tried - 1:
            yield seen

    def near(self, ritz: float, end: float) -> Envelope:
        """Try to prove a rate so near a Ritz value that the gap does not matter up to `end`."""
        self._enclosure.narrow(-1, ritz, 1 / end)
        return self._proved

    def below_zero(self) -> float:
        """Return a proved rate, which is negative if that can be shown."""
        if self._operator.matrix is None:
            return math.inf
        if (ritz := self._lanczos(20)) < 0:
            self._enclosure.narrow(-1, ritz, -ritz, keep_sign=True)
        return self._proved.rate

    @property
    def _proved(self) -> Envelope:
        return Envelope(1.0, self._enclosure.ends[1], self._operator.matrix is not None)

    @cached_property
    def _part(self) -> Pencil:
        """The Hermitian part of `factor` times A. A complex one is given its real form."""
        operator, matrix = self._operator, self._operator.matrix
        if matrix is None:
            return Pencil(operator, None)
        part = (matrix + matrix.conj().T) * (self._factor / 2)
        if operator.is_complex:
            blocks = [[part.real, -part.imag], [part.imag, part.real]]
            part = sp.block_array(blocks, format="csr") if sp.issparse(part) else np.block(blocks)
        return Pencil(Operator(operator.backend, "A", part), None, self._solver)

    @cached_property
    def _enclosure(self) -> Enclosure:
        return Enclosure(self._part)

    def _steps(self, end: float) -> int:
        """Return the Lanczos steps that find the rightmost eigenvalue to within ``1 / end``."""
        return 20 + int(4 * min(self._spread * end, 1e12) ** 0.5)

    def _resolves(self, end: float) -> bool:
        operator = self._operator
        known = operator.matrix is not None or (self.is_hermitian and not operator.is_complex)
        return known and self._steps(end) <= _LANCZOS_STEPS

    def _ritz(self, end: float) -> float:
        return self._lanczos(self._steps(end) if self._resolves(end) else 20)

    @cached_property
    def _spread(self) -> float:
        return float(np.ptp(self._ritz_values(8)))

    def _lanczos(self, steps: int) -> float:
        if steps not in self._rightmost:
            self._rightmost[steps] = float(self._ritz_values(steps).max())
        return self._rightmost[steps]

    def _ritz_values(self, steps: int) -> np.ndarray:
        space, backend = self._space, self._operator.backend
        while not space.invariant and len(space.poles) < steps:
            space.step(math.inf)
        values = backend.to_host(backend.xp.linalg.eigvalsh(space.J))
        return values * (self._factor if self._operator.matrix is None else 1)

    @cached_property
    def _space(self) -> RationalLanczos:
        start = np.random.default_rng(0).standard_normal((1, self._part.size)) + 1
        return RationalLanczos(self._part, self._operator.backend.to_device(start))


def observation_times(end: float) -> list[float]:
    """Return the times at which a random vector's growth is recorded."""
    return (end * np.concatenate([4.0 ** np.arange(-7, -1), np.arange(1, 9) / 8])).tolist()


def fit_envelope(times: list[float], growth: np.ndarray, size: int) -> Envelope:
    """Return an envelope for the worst direction, given how a random vector has grown.

    The worst grows up to ``sqrt(size)`` times more. That much is assumed only where the vector
    has clearly grown or decayed; where it has not, errors are taken to keep their size.
    """
    seen, when = np.log(np.append(1.0, growth) + 1e-300), np.append(0.0, times)
    worst = np.minimum(seen + math.log(size) / 2, np.maximum(3 * seen, 0))
    end, rates = when[-1], [0.0, worst[-1] / when[-1], (worst[-1] - worst[-5]) / (when[-1] / 2)]
    humps = [min(float((worst - rate * when).max()), 700) for rate in rates]
    best = np.argmin(
        [hump + max(rate * end, seen[-1]) for hump, rate in zip(humps, rates, strict=True)]
    )
    return Envelope(math.exp(humps[best]), float(rates[best]), False)


def generates(operator: Operator) -> bool:
    """Say whether a matrix is the transpose of a Markov chain's generator."""
    if operator.is_complex or not (known := operator.column_sums()):
        return False
    matrix, sums = known
    diagonal = matrix.diagonal()[: sums.size]
    entries = matrix.data if sp.issparse(matrix) else matrix
    fits = np.all(np.abs(sums) <= -1e-14 * diagonal)
    fits = fits and np.count_nonzero(entries < 0) == np.count_nonzero(diagonal < 0)
    return operator.backend.across(fits, all)
