"""`reachability`: the chance of meeting a set of states by a deadline."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from kryduce.backends import Backend, resolve
from kryduce.errors import InputError, warn
from kryduce.markov.chains.absorbing import FAILURE, SUCCESS, AbsorbingOperator, absorb
from kryduce.markov.chains.chain import Chain
from kryduce.markov.chains.conversion import as_chain, is_all
from kryduce.markov.chains.distributed import DistributedChain
from kryduce.markov.exploration import Model
from kryduce.markov.finite_time import projection
from kryduce.markov.finite_time.problem import Options, Problem, Solution
from kryduce.markov.finite_time.rational.routes import without_leak
from kryduce.markov.finite_time.solve import as_result, parse_times, solve_distinct
from kryduce.markov.long_run.effort import Accuracy, Effort
from kryduce.markov.long_run.state_values import until_probability
from kryduce.progress import Progress
from kryduce.results import Result

# Chances of failure are often far below the tolerance, and four more digits cost little.
_TRUNCATION_SHARE = 1e-4


def reachability(
    chain: Any,
    p0: Any,
    target: Any,
    times: Any,
    *,
    avoid: Any = None,
    tol: float = 1e-8,
    rtol: float | None = None,
    method: str = "auto",
    max_memory: float | None = None,
    max_products: int | None = None,
    kind: str | None = None,
    backend: str | Backend | None = None,
    progress: bool = False,
) -> Result:
    """Compute the probability of having visited a target by each time.

    Parameters
    ----------
    chain : array, sparse matrix, LinearOperator, Chain or Model
        A Model with infinitely or very many states is solved by adaptive finite state projection.
        Then `max_memory` counts the matrix too.
    p0 : array, int, str or None
        The start: a distribution, a state, or None for the Chain's own. ``"all"`` asks from every
        state, along a last axis, unless a state has that name.
    target : mask, list of states or str
        A string is a label, a state's name or an expression, such as ``"x > 5 & !down"``.
    times : number or sequence
        ``math.inf`` asks whether the target is ever reached.
    avoid : mask, list of states or str, optional
        Paths that meet these states first do not count. A state in both sets is a target.
    tol : float
        The absolute error allowed.
    rtol : float, optional
        In place of `tol`, the error allowed relative to the probability, down to 1e-300.
    method, max_memory, max_products
        As in `transient`. They apply to the finite times.
    kind : {"dtmc", "ctmc"}, optional
    backend : str, optional
    progress : bool

    Returns
    -------
    Result
        With a bound for each probability, except by ``method="krylov"`` in continuous time.

    Warns
    -----
    AccuracyWarning
        If the tolerance was not met.

    Examples
    --------
    >>> import kryduce as kd
    >>> round(float(kd.reachability([[-2, 2], [5, -5]], 0, [1], 1.0)), 6)
    0.864665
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
        chain = projection.built_if_small(chain, options, kind, p0, target, avoid, times=times)
    if isinstance(chain, Model):
        return projection.reachability(chain, p0, target, avoid, times, options, backend)
    chain = as_chain(chain, kind, backend)
    backend = resolve(backend, chain.home, p0)
    initial = None if is_all(chain, p0) else chain.start(p0)
    target = chain.mask(target, "target")
    avoid = np.zeros_like(target) if avoid is None else chain.mask(avoid, "avoid")
    asked, single = parse_times(chain, times, infinite=True)
    finite = sorted(set(asked) - {math.inf})
    if math.inf in asked and chain.is_operator:
        raise InputError(
            "an infinite time needs the chain's entries; pass a matrix, not an operator"
        )
    problem = Problem(chain, backend, initial, finite, target.astype(np.float64))
    solution = _bounded(problem, target, avoid, options) if finite else Solution([], [])
    if math.inf in asked:
        solution = solution.followed_by(_unbounded(problem, target, avoid, options))
    if solution.shortfall:
        warn(solution.shortfall)
    result = as_result(replace(problem, times=[*finite, math.inf]), solution, asked, single)
    return result.labelled(chain, times, by_start=initial is None)


def _bounded(problem: Problem, target: np.ndarray, avoid: np.ndarray, options: Options) -> Solution:
    """Find the chance of being on the target, in a chain that never leaves it."""
    chain, backend = problem.chain, problem.backend
    options = replace(options, truncation_share=_TRUNCATION_SHARE)
    if isinstance(chain, DistributedChain):
        return solve_distinct(replace(problem, chain=chain.absorbing(target | avoid)), options)
    if chain.is_operator:
        operator = AbsorbingOperator(backend, chain, target | avoid)
        chain = Chain(operator, kind=chain.kind, leaky=chain.leaky, rate=chain.rate)
        return solve_distinct(replace(problem, chain=chain), options)
    # Lost mass gets a state of its own, since merging rates would round a slow leak away.
    closed = without_leak(problem)
    masks = (np.pad(mask, (0, closed.chain.states - chain.states)) for mask in (target, avoid))
    small, place = absorb(closed.chain, closed.initial, *masks)
    hit = (np.arange(small.states) == SUCCESS).astype(np.float64)
    found = solve_distinct(Problem(small, backend, small.initial, problem.times, hit), options)
    if problem.initial is not None:
        return found
    place, xp = place[: chain.states], backend.xp
    undecided = (place != SUCCESS) & (place != FAILURE)
    with backend.scope():
        index, known = backend.to_device(place, xp.int64), backend.to_device(hit[place])
        computed = backend.to_device(undecided, xp.bool)
        values = [xp.where(computed, xp.take(column, index), known) for column in found.values]
    errors = [np.broadcast_to(error, hit.shape)[place] * undecided for error in found.errors]
    return replace(found, values=values, errors=errors)


def _unbounded(
    problem: Problem, target: np.ndarray, avoid: np.ndarray, options: Options
) -> Solution:
    backend, tol, rtol = problem.backend, options.tol, options.rtol
    with Progress(options.progress, "reachability") as bar:
        effort = Effort(backend, progress=bar)
        found = until_probability(
            problem.chain, target, avoid, start=problem.initial, tol=tol, rtol=rtol, effort=effort
        )
    worst = backend.across(float(np.max(found.error, initial=0)), max)
    asked = Accuracy.of(tol, rtol)
    shortfall = backend.across(not found.converged, any) * (
        f"the error at infinite time is up to {worst:.2g}, outside {asked}: neither elimination "
        "nor iteration could certify more; raise the tolerance, or use a long finite time"
    )
    with backend.scope():
        value = (backend.to_device if problem.initial is None else backend.number)(found.value)
    return Solution([value], [found.error], shortfall, True, found.products, found.factorizations)
