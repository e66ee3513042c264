"""Solves with I - gamma G, by an elimination that keeps slow rates beside fast ones."""

import numpy as np

from kryduce.backends import Backend
from kryduce.markov.chains.validation import row_sums
from kryduce.markov.long_run.elimination import Elimination
from kryduce.markov.long_run.rates import Rates, row_numbers, split_row_sums, with_data
from kryduce.markov.uniformization.poisson_weights import UNIT_ROUNDOFF
from kryduce.results import Array

# The errors of all solves are taken to be within this many times that of the ones measured.
_MARGIN = 4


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

    def __init__(self, backend: Backend, rates: Rates, plan: Elimination, columns: bool) -> None:
        self.backend, self.columns = backend, columns
        self._rates, self._plan = rates, plan
        self.gamma, self.solves, self.factorizations = 0.0, 0, 0

    def shift(self, gamma: float) -> None:
        """Factorise for this shift, unless that is at hand. Raises `MemoryError` if it cannot."""
        if gamma != self.gamma:
            vars(self).pop("_factor", None)  # two sets of factors may not fit
            if (factor := self._plan.factorize(self._rates.leaking(1 / gamma))) is None:
                raise MemoryError
            self._factor, self.gamma = factor, gamma
            self.factorizations += 1

    def __call__(self, vector: Array) -> Array:
        return self.backend.to_device(self._solve(self.backend.to_host(vector)))

    def error(self, vector: Array, entrywise: bool = False) -> float:
        """Return the relative error of solves, as a step of refinement finds it for this vector.

        The residual is made of flows, each the same where it leaves and where it arrives. Its own
        rounding is then only a change of the rates in their last digit.
        """
        source = abs(self.backend.to_host(vector))
        solution, moves = self._solve(source), self._rates.moves
        rows = row_numbers(moves)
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
        return float(np.fmin(_MARGIN * (measured + UNIT_ROUNDOFF), self._factor.relative_error))

    def _solve(self, vector: np.ndarray) -> np.ndarray:
        self.solves += 1
        # Dividing by gamma comes where it keeps the numbers on the way no larger than the vector.
        before, after = (1 / self.gamma, 1.0) if self.gamma > 1 else (1.0, 1 / self.gamma)
        return self._factor.solve(vector * before, left=not self.columns) * after
