"""Solves with I - gamma G, by an elimination that keeps slow rates beside fast ones."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp

from kryduce.backends.cpu.elimination.patterns import with_data
from kryduce.backends.direct import factorize
from kryduce.backends.transfer import rows_of_entries
from kryduce.markov.chains.validation import row_sums
from kryduce.markov.long_run.elimination import Elimination
from kryduce.markov.long_run.rates import Rates, split_row_sums
from kryduce.markov.uniformization.poisson_weights import UNIT_ROUNDOFF
from kryduce.markov.uniformization.uniformized_chain import UniformizedChain
from kryduce.results import Array

# The errors of all solves are taken to be within this many times that of the ones measured.
_MARGIN = 4
# With fewer moves, an ordinary LU is the faster. It loses about gamma q rounding units, and is used
# while this many times that is within the tolerance.
_FEW_MOVES, _AMPLIFICATION = 12_000, 1e4


def suits_lu(rates: Rates, steps: float, tol: float) -> bool:
    """Whether an ordinary LU is the better factorisation, for a shift of this many steps."""
    return rates.moves.nnz < _FEW_MOVES and _AMPLIFICATION * UNIT_ROUNDOFF * steps < min(tol, 1e-6)


class Resolvent:
    """The stochastic matrix M = (I - gamma G)^-1, applied to rows, or to `columns`.

    I - gamma G is a chain that leaks at the rate 1 / gamma, so elimination needs no subtraction.
    It runs on the host; vectors come from the device and go back to it.

    Attributes
    ----------
    gamma : float
        The shift at present.
    solves, factorizations : int
        The work so far.
    """

    def __init__(self, uniformized: UniformizedChain, rates: Rates, plan: Elimination) -> None:
        self.backend, self.columns = uniformized.backend, uniformized.columns
        self._rates, self._plan, self._tol = rates, plan, uniformized.tol
        self.gamma, self.solves, self.factorizations = 0.0, 0, 0

    def shift(self, gamma: float) -> None:
        """Factorise for this shift. Raises `MemoryError` if the factors do not fit."""
        vars(self).pop("_inverse", None)  # two sets of factors may not fit
        rates = self._rates.leaking(1 / gamma)
        self._inverse: Callable[[np.ndarray], np.ndarray]
        if suits_lu(rates, gamma * float(rates.exits.max()), self._tol):
            # The transpose is diagonally dominant by columns, so no rows are exchanged.
            matrix = sp.diags_array(rates.exits.astype(np.float64)) - rates.moves
            lu = factorize(matrix.T.tocsc(), hermitian=False)
            self._inverse = partial(lu.solve, adjoint=self.columns)
            self._worst_error = np.inf
        elif factor := self._plan.factorize(rates):
            self._inverse = partial(factor.solve, left=not self.columns)
            self._worst_error = factor.relative_error
        else:
            raise MemoryError
        self.gamma, self.factorizations = gamma, self.factorizations + 1

    def __call__(self, vector: Array) -> Array:
        return self.backend.to_device(self._solve(self.backend.to_host(vector)))

    def error(self, vector: Array, entrywise: bool = False) -> float:
        """Return the relative error of solves, as a step of refinement finds it for this vector.

        The residual is made of flows, each the same where it leaves and where it arrives. Its own
        rounding is then only a change of the rates in their last digit.
        """
        source = abs(self.backend.to_host(vector))
        solution, moves = self._solve(source), self._rates.moves
        rows = rows_of_entries(moves)
        unit = solution.max() or 1.0
        source, solution = source / unit, solution / unit
        if self.columns:
            net = row_sums(moves, moves.data * (solution[moves.indices] - solution[rows]))
        else:
            flows = with_data(moves, moves.data * solution[rows])
            gained, lost = split_row_sums(flows.T.tocsr()), split_row_sums(flows)
            net = ((gained[0] - lost[0]) + (gained[1] - lost[1])).astype(np.float64)
        change = abs(self._solve(source - solution + self.gamma * net))
        if entrywise:
            measured = (change / solution).max()
        else:
            measured = change.max() if self.columns else change.sum() / solution.sum()
        return float(np.fmin(_MARGIN * (measured + UNIT_ROUNDOFF), self._worst_error))

    def _solve(self, vector: np.ndarray) -> np.ndarray:
        self.solves += 1
        # Dividing by gamma comes where it keeps the numbers on the way no larger than the vector.
        before, after = (1 / self.gamma, 1.0) if self.gamma > 1 else (1.0, 1 / self.gamma)
        return self._inverse(vector * before) * after
