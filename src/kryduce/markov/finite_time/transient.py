"""`transient`: the one call for those who want only the answer."""

from typing import Any

from kryduce.backends import Backend, resolve
from kryduce.errors import warn
from kryduce.markov.chains.conversion import as_chain
from kryduce.markov.finite_time.problem import Options, Problem
from kryduce.markov.finite_time.solve import solve
from kryduce.results import Result


def transient(
    chain: Any,
    p0: Any,
    times: Any,
    *,
    reward: Any = None,
    cumulative: bool = False,
    tol: float = 1e-8,
    method: str = "auto",
    max_memory: float | None = None,
    max_products: int | None = None,
    kind: str | None = None,
    backend: str | Backend | None = None,
    progress: bool = False,
) -> Result:
    """Compute a chain's distribution, or an expected reward, at given times.

    Parameters
    ----------
    chain : array, sparse matrix, LinearOperator or Chain
    p0 : array, int or None
        The start: a distribution, a state, or None for the Chain's own.
    times : number or sequence
        Step counts or real times, in any order. They may repeat.
    reward : array or str, optional
        Return this reward's expectation instead of the distribution.
    cumulative : bool
        Return the total from time 0 up to each time. Without a reward, that is the expected time
        spent in each state.
    tol : float
        The absolute error allowed in the 1-norm of the distribution. A reward's error is that
        times half its range; a cumulative error is also multiplied by the time.
    method : {"auto", "aggregation", "krylov", "uniformization"}
        "auto" aggregates, restarts with a larger stride when that grows costly, and steps plainly
        where nothing compresses. "aggregation" builds one model. "krylov" is Philippe and Sidje's
        exponential, whose error is an estimate; in discrete time it restarts a basis of size 30.
        "uniformization" steps plainly.
    max_memory : int, optional
        Bytes for the vectors with an entry per state, answers included. The matrix is not counted.
    max_products : int, optional
        Stop after this many products, and return what was reached. By default there is no limit,
        unless a time is over 2**32 steps away: then it is 2**23, and "uniformization" refuses.
    kind : {"dtmc", "ctmc"}, optional
    backend : str, optional
    progress : bool

    Returns
    -------
    Result
        With one error per time.

    Warns
    -----
    AccuracyWarning
        If the tolerance was not met.

    Examples
    --------
    >>> import kryduce as kd
    >>> kd.transient([[-6, 6], [0, 0]], 0, 0.1).value.round(6)
    array([0.548812, 0.451188])
    """
    options = Options.checked(
        tol=tol, method=method, memory=max_memory, products=max_products, progress=progress
    )
    chain = as_chain(chain, kind, backend)
    initial, backend = chain.start(p0), resolve(backend, chain.home, p0)
    per_state = None if reward is None else chain.reward(reward)
    problem = Problem(chain, backend, initial, times, per_state, bool(cumulative))
    result, shortfall = solve(problem, options)
    if shortfall:
        warn(shortfall)
    return result


def answer(uniformized: Any, *question: Any, quiet: bool) -> Result:
    """Solve on behalf of a lumping, which warns by itself."""
    problem = Problem(uniformized.chain, uniformized.backend, *question)
    return solve(problem, Options(uniformized.tol))[0]
