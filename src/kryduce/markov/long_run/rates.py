"""A chain as the long-run solvers see it: rates between different states, and a leak.

With R for the rates, every question here is a solve with M = diag(R 1 + leak) - R. The diagonal of
the chain's own matrix is never used for it, since it cannot hold a slow rate beside a fast one.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from kryduce.backends.cpu.elimination.patterns import select, with_data
from kryduce.backends.transfer import rows_of_entries
from kryduce.errors import InputError
from kryduce.markov.chains.chain import Chain
from kryduce.markov.chains.validation import row_sums
from kryduce.markov.uniformization.poisson_weights import UNIT_ROUNDOFF

WIDE = np.longdouble
"""The type of residuals and sums. Where it is only a double, the bounds grow to match."""

WIDE_ROUNDOFF = float(np.finfo(WIDE).eps) / 2
SUM_ROUNDOFF = 64 * WIDE_ROUNDOFF
"""The relative error of a pairwise sum of nonnegative terms, of any length."""

START_ROUNDOFF = 3 * UNIT_ROUNDOFF
"""What scaling a start to a sum of 1 may have done to each entry."""

SMALLEST = float(np.finfo(np.float64).smallest_subnormal)


class Bounded(NamedTuple):
    """Values on the host, and a bound on the error of each."""

    values: np.ndarray
    errors: np.ndarray

    def take(self, states: np.ndarray) -> "Bounded":
        """Return the entries of a list of states."""
        return Bounded(self.values[states], self.errors[states])

    def rounded(self) -> "Bounded":
        """Return both as doubles, with the rounding added to the errors."""
        with np.errstate(all="ignore"):
            values = self.values.astype(np.float64)
            moved = np.where(values == self.values, 0, abs(values - self.values))
            errors = self.errors + moved
            padded = errors.astype(np.float64) * (1 + 8 * UNIT_ROUNDOFF) + SMALLEST
        return Bounded(values, np.where(errors == 0, 0.0, padded))


class Rates:
    """The rates of a leaky chain. In discrete time, they are its probabilities.

    Attributes
    ----------
    moves : scipy.sparse.csr_array
        The positive rates between different states.
    leak : ndarray
        The rate at which each state loses mass, in extended precision.
    terms : ndarray
        How many numbers add up to each state's exit rate, which limits its rounding error.
    """

    def __init__(
        self, moves: sp.csr_array, leak: np.ndarray, terms: np.ndarray | None = None
    ) -> None:
        self.moves, self.leak, self.states = moves, np.asarray(leak, dtype=WIDE), moves.shape[0]
        self.terms = np.diff(moves.indptr) + 2 if terms is None else terms

    @cached_property
    def exits(self) -> np.ndarray:
        """The diagonal of M, in extended precision."""
        return self.moves @ np.ones(self.states, dtype=WIDE) + self.leak

    def within(self, kept: np.ndarray) -> "Rates":
        """Return the chain on a list of states, in that order. Moves to others become leaks."""
        if kept.size == self.states and np.all(kept[1:] > kept[:-1]):
            return self
        place = np.full(self.states, -1, dtype=self.moves.indices.dtype)
        place[kept] = np.arange(kept.size)
        rows = self.moves[kept]
        columns = place[rows.indices]
        inside = columns >= 0
        leak = self.leak[kept] + select(rows, ~inside) @ np.ones(self.states, dtype=WIDE)
        rows = select(rows, inside)
        moves = sp.csr_array((rows.data, columns[inside], rows.indptr), (kept.size, kept.size))
        return Rates(moves, leak, self.terms[kept])

    def leaking(self, extra: np.ndarray | float) -> "Rates":
        """Return the chain with a further leak, so that M becomes M + diag(extra)."""
        other = Rates(self.moves, self.leak + extra, self.terms + 1)
        other.exits = self.exits + extra
        return other

    def residual(
        self, solution: np.ndarray, source: np.ndarray, left: bool, wide: bool = True
    ) -> Bounded:
        """Return ``source - M solution``, or ``source - solution M``, with its rounding error.

        Without `wide`, it is computed in doubles, which is several times as fast.
        """
        dtype = WIDE if wide else np.float64
        solution, source, moves = solution.astype(dtype), source.astype(dtype), self.moves
        if wide and not left:
            # Rates times differences round far less where the solution is large and nearly level.
            flows = solution[moves.indices]
            flows -= np.repeat(solution, np.diff(moves.indptr))
            flows *= moves.data
            gained, lost = _sums(moves, flows), self.leak * solution
            sizes = _sums(moves, np.abs(flows, out=flows))
        else:
            moves = moves.T if left else moves
            gained, lost = moves @ solution, self.exits.astype(dtype) * solution
            sizes = moves @ abs(solution) if solution.min() < 0 else gained
        terms, limits = self.terms + self._inflows if left else self.terms, np.finfo(dtype)
        rounding = (sizes + abs(lost) + abs(source)) * (0.51 * limits.eps * (terms + 5))
        # An entry of the solution that underflows takes its rates' worth out of the residual.
        underflow = limits.smallest_normal * max(self._fastest, 1)
        return Bounded(gained - lost + source, rounding + underflow)

    @cached_property
    def _fastest(self) -> float:
        return float(self.exits.max())

    @cached_property
    def _inflows(self) -> np.ndarray:
        return np.bincount(self.moves.indices, minlength=self.states)


def rates_of(chain: Chain) -> Rates:
    """Return the rates and the leak of a checked chain that one process holds whole."""
    if chain.is_operator:
        raise InputError(
            "the long run depends on the chain's graph, which an operator cannot give; pass a "
            "matrix, or take aggregate(...).stationary() as an estimate"
        )
    matrix = chain.matrix
    moves = select(matrix, (matrix.indices != rows_of_entries(matrix)) & (matrix.data > 0))
    leak = np.zeros(chain.states, dtype=WIDE)
    if chain.leaky:
        due = float(chain.kind == "dtmc")
        coarse, fine = split_row_sums(matrix)
        leak = (WIDE(due) - coarse) - fine
        # A row that misses its due sum by no more than rounding could have made does not leak.
        rounding = (np.diff(matrix.indptr) + 6) * UNIT_ROUNDOFF
        leak[leak < rounding * (due or -matrix.diagonal())] = 0
    return Rates(moves, leak)


def _sums(matrix: sp.csr_array, data: np.ndarray) -> np.ndarray:
    """Sum the rows of other data in a matrix's pattern, in extended precision."""
    return with_data(matrix, data) @ np.ones(matrix.shape[1], dtype=WIDE)


def split_row_sums(matrix: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Return the row sums in two parts: an exact sum of leading digits, and a sum of the rest.

    The splitting is that of Rump, Ogita and Oishi (doi:10.1137/050645671).
    """
    lengths = np.diff(matrix.indptr)
    _, exponents = np.frexp(row_sums(matrix, abs(matrix.data) / 4))
    data = np.ldexp(matrix.data, -np.repeat(exponents, lengths)).astype(WIDE)
    leading = (data + 8) - 8
    coarse, fine = _sums(matrix, leading), _sums(matrix, data - leading)
    return np.ldexp(coarse, exponents), np.ldexp(fine, exponents)
