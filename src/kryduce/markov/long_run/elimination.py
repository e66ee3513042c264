"""Factorising a leaky chain without subtraction, and what that costs.

Each pivot is the sum of its row's remaining rates (Grassmann, Taksar and Heyman,
doi:10.1287/opre.33.5.1107), so every entry of a solution has a small relative error however stiff
the chain is. Only rates within a component make fill: solves take the components in topological
order. Costs are nominal nanoseconds, so that decisions repeat.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from kryduce.backends.cpu.elimination import load, may_compile
from kryduce.backends.cpu.elimination.patterns import inverse, reordered, select, with_data
from kryduce.backends.cpu.elimination.triangular import Triangular
from kryduce.backends.memory import host_memory
from kryduce.markov.chains.paths import distances
from kryduce.markov.long_run import graph
from kryduce.markov.long_run.rates import WIDE, WIDE_ROUNDOFF, Bounded, Rates
from kryduce.markov.long_run.rounds import (
    BYTES_PER_ENTRY,
    DENSE_STATES,
    Rounds,
    Solve,
    predicted_cost,
)
from kryduce.markov.uniformization.poisson_weights import UNIT_ROUNDOFF

# The compiled elimination's cost for each rate, each entry of the factors, and each multiplication.
_PER_RATE, _PER_ENTRY, _PER_UPDATE = 150.0, 10.0, 0.12
# Work that SciPy is expected to finish within this cost does not wait for Numba.
_WORTH_COMPILING = 5e8
_MEMORY_SHARE = 0.5


class Forecast(NamedTuple):
    """What an elimination is expected to take."""

    entries: float
    """The entries of the factors. A solve costs about a nanosecond for each."""
    cost: float
    """Nominal nanoseconds."""


class Factor:
    """Solves with M = diag(R 1 + leak) - R, on the host.

    Attributes
    ----------
    entries, cost : float
        The entries of the factors, and the nominal nanoseconds that they took.
    relative_error : float
        Underflow aside, a solve is off by at most this times the solution for ``abs(vector)``, in
        every entry. `enclose` accounts for underflow too.
    """

    def __init__(
        self, rates: Rates, scales: np.ndarray, solve: Solve, size: Forecast, predecessors: float
    ) -> None:
        self.rates, self._scales, self._solve = rates, scales, solve
        self.entries, self.cost = size
        # Removing a state changes each of its predecessors' rows by five roundings. By the matrix
        # tree theorem, each such change moves an entry of the inverse by twice as much at most.
        # The substitutions add one rounding for each entry.
        operations = 10 * predecessors + self.entries + 16 * rates.states
        # In long doubles a pivot is a pairwise sum, which may round some thirty times.
        roundoff = UNIT_ROUNDOFF if scales.dtype == np.float64 else 8 * WIDE_ROUNDOFF
        leaks = 2 * WIDE_ROUNDOFF * float(rates.terms.sum())
        self.relative_error = math.expm1(operations * roundoff + leaks)
        self._reach: dict[bool, np.ndarray] = {}

    def solve(self, vector: np.ndarray, left: bool = False) -> np.ndarray:
        """Return the x with ``M x = vector``, or with ``x M = vector`` if `left`."""
        with np.errstate(all="ignore"):
            if left:
                return self._solve(np.asarray(vector, self._scales.dtype), True) * self._scales
            return self._solve(np.asarray(vector * self._scales, self._scales.dtype), False)

    def enclose(self, vector: np.ndarray, left: bool = False) -> Bounded:
        """Solve for a nonnegative vector, with a bound for each entry, in extended precision."""
        with np.errstate(all="ignore"):
            values, underflow = self._solve_in_range(vector, left)
            errors = (values + underflow) * self.relative_error / (1 - self.relative_error)
            errors += underflow
            return Bounded(values, np.where(np.isfinite(errors), errors, np.inf))

    def refine(self, solution: Bounded, vector: np.ndarray, left: bool = False) -> Bounded:
        """Sharpen what `enclose` gave, by a residual in extended precision.

        The bound then depends on the time that mass stays in the chain, and not on the fill.
        """
        with np.errstate(all="ignore"):
            residual, rounding = self.rates.residual(solution.values, vector, left)
            correction, underflow = self._solve_in_range(residual, left)
            doubt = self.enclose(self.relative_error * abs(residual) + rounding, left)
            values = np.maximum(solution.values + correction, 0)
            errors = doubt.values + doubt.errors + underflow + WIDE_ROUNDOFF * values
            better = errors < solution.errors
        return Bounded(
            np.where(better, values, solution.values), np.where(better, errors, solution.errors)
        )

    def _solve_in_range(self, vector: np.ndarray, left: bool) -> Bounded:
        """Solve with the vector scaled to a size of 1, and bound what underflow did.

        The rows are scaled to exit rates near 1. So each underflow is a tiny absolute change to a
        rate or to the vector, which the solution for a vector of ones carries to the answer.
        """
        dtype, scales = self._scales.dtype, self._scales.astype(WIDE)
        vector = np.asarray(vector, dtype=WIDE) if left else vector * scales
        unit = np.ldexp(WIDE(1), np.frexp(abs(vector).max())[1])
        values = self._solve((vector / unit).astype(dtype), left)
        if left not in self._reach:
            self._reach[left] = self._solve(np.ones(values.size, dtype=dtype), left)
        reach = self._reach[left]
        change = np.finfo(dtype).smallest_normal * 64 * (self.entries + values.size)
        if not change * reach.max() < 0.25:
            reach = np.full_like(reach, np.inf)
        underflow = reach.astype(WIDE) * (4 * WIDE(change) * np.maximum(abs(values).max(), 1))
        unit = unit * scales if left else unit
        return Bounded(values * unit, underflow * unit)


class Elimination:
    """The plan for eliminating a pattern of moves, which serves for any leak.

    Parameters
    ----------
    moves : scipy.sparse.csr_array
        The positive rates between different states.
    memory : float, optional
        The bytes that there are. The factors may take half.
    components : Components, optional
        Those of the moves, if they are known.
    uses : float
        About how many factorisations will be made.
    """

    def __init__(
        self,
        moves: sp.csr_array,
        memory: float | None = None,
        components: graph.Components | None = None,
        uses: float = 1,
    ) -> None:
        self._uses = uses
        self.components = components or graph.components(moves)
        self._moves, self._memory = moves, _MEMORY_SHARE * (memory or host_memory())
        self._inner_rates = moves.nnz - int(np.count_nonzero(self.components.crossing))
        self._analysis: Any = None
        self._refused_cost = -1.0

    @property
    def depth(self) -> int:
        """The most moves that it takes to cross a component."""
        return self._shape[0]

    def guess(self) -> Forecast:
        """Estimate the fill from the width of a breadth-first search, for a few products' time.

        It is of the right order for lattices and random graphs, and too high for trees.
        """
        _, entries, updates = self._shape
        by_rounds = updates and not self._compiles
        return Forecast(entries, self._rounds_cost if by_rounds else self._cost(entries, updates))

    def forecast(self, max_cost: float = math.inf) -> Forecast | None:
        """Predict the fill without eliminating; None if it passes `max_cost` or the memory.

        With the compiled kernel this orders the states, and the count is exact. Otherwise it is
        `guess`.
        """
        if not self._kernel:
            guess = self.guess()
            fits = guess.entries * BYTES_PER_ENTRY <= self._memory
            return guess if fits and guess.cost <= max_cost else None
        if self._analysis is None and max_cost > max(self._refused_cost, self._cost(0, 0)):
            entries = min(self._memory / 8, max_cost / _PER_ENTRY)
            updates = min(max_cost / _PER_UPDATE, entries**1.5)
            self._analysis = self._kernel.analyze(
                self._split(self._moves)[0], self.components.labels, entries, updates
            )
            self._refused_cost = max_cost
        if self._analysis is None or self._analysis.memory > self._memory:
            return None
        entries, between = self._analysis.entries, self._moves.nnz - self._inner_rates
        cost = self._cost(entries, self._analysis.updates)
        return Forecast(entries + between, cost) if cost <= max_cost else None

    def factorize(
        self, rates: Rates, max_cost: float = math.inf, wide: bool = False
    ) -> Factor | None:
        """Factorise rates with these moves, in which every state leads to a leak.

        Returns None rather than pass `max_cost` or the memory. `wide` computes in long doubles,
        which is slow, but underflows much later.
        """
        try:
            return self._factorize(rates, max_cost, wide)
        except MemoryError:  # others hold more of the memory than is allowed for
            return None

    def _factorize(self, rates: Rates, max_cost: float, wide: bool) -> Factor | None:
        dtype = WIDE if wide else np.float64
        with np.errstate(all="ignore"):
            exponents = np.clip(np.frexp(rates.exits)[1], -1022, 1023)
            scales = np.ldexp(dtype(1), -exponents)
            lengths = np.diff(rates.moves.indptr)
            scaled = with_data(rates.moves, rates.moves.data * np.repeat(scales, lengths))
            if not self._inner_rates:
                solve = self._acyclic(scaled, (rates.exits * scales).astype(dtype))
                return Factor(rates, scales, solve, self.guess(), scaled.nnz / 2)
            inner, between = self._split(scaled)
            leak = (rates.leak * scales + between @ np.ones(rates.states, WIDE)).astype(dtype)
            if self._kernel and not wide:
                if (size := self.forecast(max_cost)) is None:
                    return None
                solve = self._analysis.factorize(inner, between, leak)
                return Factor(rates, scales, solve, size, size.entries / 2)
            # If the guess was far too low, the kernel is worth waiting for after all.
            may_switch = not (wide or self._compiles) and may_compile(self._inner_rates, True)
            limit = min(max_cost, 6 * _WORTH_COMPILING) if may_switch else max_cost
            rounds = Rounds(inner, leak)
            if not rounds.run(self._memory / (BYTES_PER_ENTRY * (1 + wide)), limit):
                if limit == max_cost:
                    return None
                self._compiles = True
                return self._factorize(rates, max_cost, wide)
            solve = rounds.solver(between, self.components.labels)
            entries = rounds.entries + between.nnz
            return Factor(rates, scales, solve, Forecast(entries, rounds.cost), entries)

    @cached_property
    def _compiles(self) -> bool:
        worthwhile = self._uses * self._rounds_cost > _WORTH_COMPILING
        return self._inner_rates > 0 and may_compile(self._inner_rates, worthwhile)

    @property
    def _kernel(self) -> Any:
        return load("multifrontal") if self._compiles else None

    @property
    def _rounds_cost(self) -> float:
        _, entries, updates = self._shape
        return predicted_cost(self._moves, self._inner_rates, entries, updates)

    @cached_property
    def _shape(self) -> tuple[int, float, float]:
        """Return the depth of the components, and the entries and updates for their widths."""
        number, labels, _ = self.components
        sizes = np.bincount(labels)
        if not self._inner_rates:
            return 0, self._moves.nnz, 0.0
        if labels.size <= DENSE_STATES:
            return int(sizes.max()), labels.size**2, labels.size**3 / 3
        depths = distances(self._split(self._moves)[0], graph.representatives(labels, number))
        levels = (np.cumsum(sizes) - sizes)[labels] + depths
        # The mean width of a state's level stands for the size of a separator.
        widths = np.bincount(labels, np.bincount(levels)[levels]) / sizes
        entries = np.minimum(6 * widths**2 + 8 * sizes * np.log2(widths + 1), sizes * (sizes - 1.0))
        updates = np.minimum(6 * widths**3 + 12 * sizes * widths, sizes**3.0 / 3)
        return int(depths.max()), float(entries.sum()) + self._moves.nnz, float(updates.sum())

    def _cost(self, entries: float, updates: float) -> float:
        setup = _PER_RATE * self._inner_rates + 20.0 * (self._moves.nnz + self._moves.shape[0])
        return setup + _PER_ENTRY * entries + _PER_UPDATE * updates

    def _split(self, moves: sp.csr_array) -> tuple[sp.csr_array, sp.csr_array]:
        """Return the moves within components, and those between them."""
        if self._inner_rates == moves.nnz:
            return moves, sp.csr_array(moves.shape, dtype=moves.dtype)
        crossing = self.components.crossing
        return select(moves, ~crossing), select(moves, crossing)

    def _acyclic(self, moves: sp.csr_array, exits: np.ndarray) -> Solve:
        """Return the solve for a chain without cycles, which is triangular in the right order."""
        position = self.components.labels
        order = inverse(position)
        moves, exits = reordered(moves, order, position), exits[order]
        jumps = with_data(moves, moves.data / np.repeat(exits, np.diff(moves.indptr)))
        system = Triangular(jumps, lower=True)

        def solve(vector: np.ndarray, left: bool) -> np.ndarray:
            if left:
                return (system.solve(vector[order], left) / exits)[position]
            return system.solve(vector[order] / exits)[position]

        return solve
