"""`closed_classes`, `steady_state` and `reward_until`."""

from dataclasses import replace
from typing import Any

import numpy as np

from kryduce import checks
from kryduce.backends import Backend, resolve
from kryduce.errors import InputError, warn
from kryduce.markov.chains.chain import Chain
from kryduce.markov.chains.conversion import as_chain, is_all
from kryduce.markov.long_run import graph
from kryduce.markov.long_run.distribution import long_run_distribution, require_one_outcome
from kryduce.markov.long_run.effort import METHODS, Accuracy, Effort
from kryduce.markov.long_run.state_values import accumulated_reward, average_reward
from kryduce.markov.long_run.whole_chain import WholeChain
from kryduce.progress import Progress
from kryduce.results import Result


def closed_classes(
    chain: Any,
    *,
    kind: str | None = None,
    backend: str | Backend | None = None,
    progress: bool = False,
) -> list[np.ndarray]:
    """List the sets of states that the chain never leaves, and within which all states are linked.

    Parameters
    ----------
    chain : array, sparse matrix or Chain
    kind : {"dtmc", "ctmc"}, optional
    backend : str, optional
        The search runs on the host. A distributed back end gives every rank the whole list.
    progress : bool
        Accepted as everywhere; the search shows no bar.

    Returns
    -------
    list of ndarray
        Each class's states in increasing order, with the classes in the order of their first
        states. States are positions from 0, also in a graph. A class that leaks is not closed.

    Examples
    --------
    >>> import kryduce as kd
    >>> kd.closed_classes([[0, 0.5, 0.5], [0, 1, 0], [0, 0, 1]])
    [array([1]), array([2])]
    """
    chain = as_chain(chain, kind, backend)
    resolve(backend, chain.home)
    return graph.closed_sets(WholeChain(chain).rates).as_list()


def steady_state(
    chain: Any,
    p0: Any = None,
    *,
    reward: Any = None,
    tol: float = 1e-8,
    rtol: float | None = None,
    method: str = "auto",
    kind: str | None = None,
    backend: str | Backend | None = None,
    progress: bool = False,
) -> Result:
    """Compute the share of the long run that the chain spends in each state, or a reward's mean.

    The chain may be reducible or periodic. Of a leaky chain, this is the mass that remains.

    Parameters
    ----------
    chain : array, sparse matrix or Chain
    p0 : array, int or "all", optional
        The start, by default the Chain's own. It is needed only if the answer depends on it.
        "all" gives a reward's long-run mean from every state.
    reward : array or str, optional
        A value for each state, or the name of a reward or a label.
    tol : float
        The absolute error allowed: in the 1-norm of the distribution, or in the reward's mean.
    rtol : float, optional
        The relative error allowed, in place of `tol`: in the reward's mean, or in every
        probability above 1e-280.
    method : {"auto", "elimination", "iteration"}
        The default takes the solver of lower predicted cost, and the other if that cannot certify.
    kind : {"dtmc", "ctmc"}, optional
    backend : str, optional
    progress : bool

    Returns
    -------
    Result
        Its error is a bound, which for a distribution is in the 1-norm.

    Raises
    ------
    InputError
        If the chain is an operator, or if the answer depends on a start and there is none.

    Examples
    --------
    >>> import kryduce as kd
    >>> kd.steady_state([[-1, 1], [3, -3]]).value.round(6)
    array([0.75, 0.25])
    """
    tol = checks.positive_number("tol", tol)
    rtol = None if rtol is None else checks.positive_number("rtol", rtol)
    checks.one_of("method", method, METHODS)
    chain = as_chain(chain, kind, backend)
    from_all = is_all(chain, p0)
    if from_all and reward is None:
        raise InputError("p0='all' asks for one number from each state; pass a reward or a label")
    start = None if from_all or (p0 is None and chain.initial is None) else chain.start(p0)
    backend = resolve(backend, chain.home, p0)
    with Progress(progress, "steady state") as bar:
        options: Any = {"tol": tol, "rtol": rtol, "effort": Effort(backend, method, progress=bar)}
        if reward is None:
            found = long_run_distribution(chain, start, **options)
        else:
            reward = chain.reward(reward)
            start = _any_start(chain) if start is None and not from_all else start
            found = average_reward(chain, reward, start=start, **options)
    found = _delivered(found, backend, Accuracy.of(tol, rtol), method)
    return found.labelled(chain, by_start=from_all)


def reward_until(
    chain: Any,
    p0: Any,
    target: Any,
    *,
    reward: Any = None,
    rtol: float = 1e-8,
    method: str = "auto",
    kind: str | None = None,
    backend: str | Backend | None = None,
    progress: bool = False,
) -> Result:
    """Compute the expected time, or the expected reward earned, until a target is first reached.

    The answer is infinite if the target may be missed, whatever the reward, as in PRISM. Mass that
    leaks misses it.

    Parameters
    ----------
    chain : array, sparse matrix or Chain
    p0 : array, int, "all" or None
        The start: a distribution, a state, or None for the Chain's own. "all" answers from every
        state, unless a state has that name.
    target : mask, list of states or str
        A string is a label, a state's name or an expression, such as ``"x > 5 & !down"``.
    reward : array or str, optional
        What each state earns in a step, or in a unit of time. The default is 1.
    rtol : float
        The relative error allowed.
    method : {"auto", "elimination", "iteration"}
        The default takes the solver of lower predicted cost, and the other if that cannot certify.
    kind : {"dtmc", "ctmc"}, optional
    backend : str, optional
    progress : bool

    Returns
    -------
    Result
        Its error is a bound. With ``p0="all"`` there is a value and an error for each state.

    Examples
    --------
    >>> import kryduce as kd
    >>> round(float(kd.reward_until([[-2, 2], [5, -5]], 0, [1])), 6)
    0.5
    """
    rtol = checks.positive_number("rtol", rtol)
    checks.one_of("method", method, METHODS)
    chain = as_chain(chain, kind, backend)
    start = None if is_all(chain, p0) else chain.start(p0)
    backend = resolve(backend, chain.home, p0)
    target = chain.mask(target, "target")
    reward = None if reward is None else chain.reward(reward)
    with Progress(progress, "reward until") as bar:
        effort = Effort(backend, method, progress=bar)
        found = accumulated_reward(chain, target, reward, start=start, rtol=rtol, effort=effort)
    found = _delivered(found, backend, Accuracy(rtol, relative=True), method)
    return found.labelled(chain, by_start=start is None)


def _any_start(chain: Chain) -> np.ndarray:
    """Return a start for a chain that has none, if all of them give the same steady state."""
    whole = WholeChain(chain)
    require_one_outcome(whole.rates, graph.closed_sets(whole.rates), chain.names)
    return 1.0 * (np.arange(whole.rates.states) == 0)[whole.own]


def _delivered(found: Result, backend: Backend, accuracy: Accuracy, method: str) -> Result:
    """Move a host result to the device, and warn if it misses the tolerance."""
    if not found.converged:
        worst = backend.across(float(np.max(found.error, initial=0)), max)
        if method != "auto":
            cause = f"{method} alone cannot certify more here; raise it, or leave out method"
        elif found.factorizations or not found.products:
            cause = "the answer passes the precision or the range of doubles; raise the tolerance"
        else:
            cause = (
                "the chain fills in too much for elimination, and iteration certifies no more; "
                "raise the tolerance, or use a machine with more memory"
            )
        warn(f"{accuracy} was not met, and the error bound is {worst:.2g}: {cause}")
    with backend.scope():
        is_vector = isinstance(found.value, np.ndarray)
        value = backend.to_device(found.value) if is_vector else backend.number(found.value)
        error = backend.to_device(found.error) if np.ndim(found.error) else found.error
    return replace(found, value=value, error=error)
