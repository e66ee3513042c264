"""`exlump`: Michel and Siegle's aggregation by a partition of the states.

It is rebuilt from the account in Sonnentag, Michel and Siegle (arXiv:2508.02078).
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from kryduce import checks
from kryduce.backends import Backend, resolve
from kryduce.backends.transfer import host_array
from kryduce.errors import InputError, warn
from kryduce.markov.chains.chain import Chain
from kryduce.markov.chains.conversion import as_chain
from kryduce.markov.chains.vectors import membership
from kryduce.markov.finite_time.problem import Options, Problem
from kryduce.markov.finite_time.solve import solve
from kryduce.markov.long_run.questions import steady_state
from kryduce.markov.long_run.rates import rates_of
from kryduce.markov.lumping.partition import refine
from kryduce.markov.uniformization.poisson_weights import UNIT_ROUNDOFF
from kryduce.markov.uniformization.uniformized_chain import WORST_ERROR
from kryduce.progress import Progress
from kryduce.results import Array, Result


def exlump(
    chain: Any,
    p0: Any = None,
    *,
    eps: float = 0.0,
    split_start: bool = False,
    tol: float = 1e-8,
    kind: str | None = None,
    backend: str | Backend | None = None,
    progress: bool = False,
) -> "Lumping":
    """Merge states whose inflows from every block agree, exactly or within `eps`.

    The result is again a sparse Markov chain. Each block's mass is spread evenly over its states.

    Parameters
    ----------
    chain : array, sparse matrix or Chain
    p0 : array or int, optional
        The start. By default, the Chain's own.
    eps : float
        How far apart, in the 1-norm, the inflows of two states in a block may be. In continuous
        time this applies to the uniformised chain. Zero gives the coarsest exact lumping.
    split_start : bool
        Keep states with different starting probabilities apart. Otherwise a start that is uneven
        within a block enters the error bound.
    tol : float
        A query whose bound exceeds this warns.
    kind : {"dtmc", "ctmc"}, optional
    backend : str, optional
        Where queries run. The partition is found on the host.
    progress : bool

    Returns
    -------
    Lumping
    """
    eps = checks.positive_number("eps", eps, or_zero=True)
    tol = checks.positive_number("tol", tol)
    chain = as_chain(chain, kind, backend)
    if chain.is_operator:
        raise InputError("exlump needs the chain's entries; pass a matrix, not an operator")
    backend = resolve(backend, chain.home, p0)
    backend.require_whole("exlump")
    initial = None if p0 is None and not split_start else chain.start(p0)
    blocks = np.zeros(chain.states, dtype=np.int64)
    if split_start:
        blocks = np.unique(chain.start(initial), return_inverse=True)[1]
    with Progress(progress, "exlump", unit="rounds") as bar:
        blocks = refine(chain.uniformized().matrix, blocks, eps, bar)
    return Lumping(chain, initial, blocks, tol, backend)


class Lumping:
    """A chain on blocks of states, with the same queries as an `Aggregation`.

    Attributes
    ----------
    size : int
        The number of blocks.
    partition : ndarray
        Each state's block.
    lumped : Chain
        The chain on the blocks.
    chain, tol
        As given to `exlump`.
    """

    def __init__(
        self, chain: Chain, initial: Any, partition: np.ndarray, tol: float, backend: Backend
    ) -> None:
        self.chain, self.partition, self.tol = chain, partition, tol
        self._initial, self._backend = initial, backend
        self._counts = np.bincount(partition)
        self.size = int(self._counts.size)
        self._members = membership(partition)
        self._spread = (sp.diags_array(1 / self._counts) @ self._members.T).tocsr()
        outflows = self._spread @ chain.matrix
        matrix = outflows @ self._members
        if chain.kind == "ctmc":
            # Rates within a block cancel against the diagonal only up to rounding.
            matrix = matrix - sp.diags_array(matrix.diagonal())
            if chain.leaky:
                leak = self._spread @ rates_of(chain).leak.astype(np.float64)
                matrix = matrix - sp.diags_array(matrix.sum(axis=1) + leak)
        self.lumped = Chain(matrix, kind=chain.kind, leaky=chain.leaky)
        # The rate at which each block's mass goes astray, and the rounding in measuring that.
        self._defects = abs(self.lumped.matrix @ self._spread - outflows).sum(axis=1)
        self._defects += 4 * UNIT_ROUNDOFF * abs(outflows).sum(axis=1)

    def __repr__(self) -> str:
        return f"<Lumping: {self.chain.states} states to {self.size} blocks>"

    def distribution(self, times: Any, raw: bool = False) -> Array:
        """Return the distribution at each time. It never needs clipping, so `raw` has no effect."""
        result = self._solve(times)
        self._meets_tolerance(self._bounds(times, result.error))
        return self._lift(result.value)

    def error_bound(self, times: Any) -> Any:
        """Bound the 1-norm error of `distribution` at each time."""
        return self._deliver(self._bounds(times, self._solve(times).error))

    def expectation(self, reward: Any, times: Any) -> Result:
        """Return the expected reward at each time, with a bound on its error."""
        return self._measure(reward, times, cumulative=False)

    def cumulative(self, reward: Any, times: Any) -> Result:
        """Return the expected reward gathered before each time, with a bound on its error."""
        return self._measure(reward, times, cumulative=True)

    def stationary(self) -> Result:
        """Return the long-run distribution of the whole chain, as `steady_state` certifies it."""
        return steady_state(self.chain, self._initial, tol=self.tol, backend=self._backend)

    def _solve(self, times: Any, reward: Any = None, cumulative: bool = False) -> Result:
        start = self.chain.start(self._initial) @ self._members
        problem = Problem(self.lumped, self._backend, start, times, reward, cumulative)
        return solve(problem, Options(self.tol / 2))[0]

    def _on_host(self, values: Any) -> np.ndarray:
        with self._backend.scope():
            return np.asarray(
                values if isinstance(values, float) else self._backend.to_host(values)
            )

    def _deliver(self, values: np.ndarray) -> Any:
        return float(values) if values.ndim == 0 else self._backend.to_device(values)

    def _bounds(self, times: Any, solver_error: Any = 0.0) -> np.ndarray:
        """Add the uneven start, the mass that has gone astray since, and the solver's error."""
        initial = self.chain.start(self._initial)
        uneven = np.abs(initial @ self._members @ self._spread - initial).sum()
        astray = self._solve(times, self._defects, cumulative=True)
        bounds = uneven + self._on_host(astray.value) + self._on_host(astray.error)
        return np.minimum(bounds + self._on_host(solver_error) + 4 * UNIT_ROUNDOFF, WORST_ERROR)

    def _meets_tolerance(self, bounds: np.ndarray) -> bool:
        if (worst := bounds.max(initial=0)) > self.tol:
            warn(
                f"the lumping's error bound is {worst:.2g}, above tol={self.tol:g}; "
                "lower eps, pass split_start=True, or raise tol"
            )
        return bool(worst <= self.tol)

    def _lift(self, masses: Array) -> Array:
        backend, xp = self._backend, self._backend.xp
        with backend.scope():
            shares = masses / backend.to_device(self._counts.astype(np.float64))
            return xp.take(
                shares, backend.to_device(self.partition, xp.int64), axis=masses.ndim - 1
            )

    def _measure(self, reward: Any, times: Any, cumulative: bool) -> Result:
        per_state = self.chain.reward(reward)
        result = self._solve(times, self._spread @ per_state, cumulative)
        bounds = self._bounds(times)
        scale = np.abs(per_state).max() if self.chain.leaky else np.ptp(per_state) / 2
        span = host_array("times", times) if cumulative else 1
        errors = self._on_host(result.error) + span * scale * bounds
        converged = self._meets_tolerance(bounds if result.converged else bounds + 2 * self.tol)
        found = Result(result.value, self._deliver(errors), True, converged, result.products)
        return found.labelled(self.chain, times)
