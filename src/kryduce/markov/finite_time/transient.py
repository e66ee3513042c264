"""`transient`: the one call for those who want only the answer."""

from typing import Any

from kryduce.backends import Backend, resolve
from kryduce.errors import InputError, warn
from kryduce.markov.chains.conversion import as_chain, as_reward, as_start, is_all
from kryduce.markov.exploration import Model
from kryduce.markov.finite_time import projection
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
    rtol: float | None = None,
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
    chain : array, sparse matrix, LinearOperator, Chain or Model
        A Model with infinitely or very many states is solved by adaptive finite state projection.
        Then `max_memory` counts the matrix too.
    p0 : array, int, str or None
        The start: a distribution, a state, or None for the Chain's own. ``"all"`` asks for the
        reward from every state, along a last axis, unless a state has that name.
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
    rtol : float, optional
        In place of `tol`, the error allowed relative to the expected reward, however small that
        is, down to 1e-300 of the largest reward.
    method : {"auto", "aggregation", "krylov", "rational", "uniformization"}
        "auto" aggregates, restarts with a larger stride when that grows costly, steps plainly where
        nothing compresses, and turns to "rational" where that is cheaper or alone accurate enough.
        "aggregation" builds one model. "krylov" is Philippe and Sidje's exponential, whose error is
        an estimate; in discrete time it restarts a basis of size 30. "rational" is for stiff chains
        and huge step counts: it squares a small matrix, and solves shifted systems with a large
        one. "uniformization" steps plainly.
    max_memory : int, optional
        Bytes for the vectors with an entry per state, answers included, and for the dense matrices
        or the factors of "rational". The chain's own matrix is not counted.
    max_products : int, optional
        Stop after this many products, and return what was reached. By default there is no limit,
        unless a time is over 2**32 steps away: then it is 2**23, and "uniformization" refuses.
        A solve counts as a product, and squaring the matrix as one for each state.
    kind : {"dtmc", "ctmc"}, optional
    backend : str, optional
    progress : bool

    Returns
    -------
    Result
        With one error per time, and for ``p0="all"`` per state too.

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
        tol=tol,
        rtol=rtol,
        method=method,
        memory=max_memory,
        products=max_products,
        progress=progress,
    )
    if isinstance(chain, Model):
        chain = projection.built_if_small(chain, options, kind, p0, reward)
    if isinstance(chain, Model):
        return projection.transient(chain, p0, times, reward, cumulative, options, backend)
    chain = as_chain(chain, kind, backend)
    backend = resolve(backend, chain.home, p0)
    initial = None if is_all(chain, p0) else as_start(chain, p0, backend)
    per_state = None if reward is None else as_reward(chain, reward, backend)
    if reward is None and (initial is None or rtol is not None):
        raise InputError(
            f"{'p0=' + repr(p0) if initial is None else 'rtol'} applies to a number, not to a "
            "whole distribution; name a target, as reward= here or in reachability"
        )
    problem = Problem(chain, backend, initial, times, per_state, bool(cumulative))
    result, shortfall = solve(problem, options)
    if shortfall:
        warn(shortfall)
    return result.labelled(chain, times, by_start=initial is None)
