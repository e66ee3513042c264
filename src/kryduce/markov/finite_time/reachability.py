"""`reachability`: the chance of meeting a set of states by a deadline."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from kryduce.backends import Backend, resolve
from kryduce.errors import InputError, warn
from kryduce.markov.chains.absorbing import SUCCESS, AbsorbingOperator, absorb
from kryduce.markov.chains.chain import Chain
from kryduce.markov.chains.conversion import as_chain
from kryduce.markov.chains.distributed import DistributedChain
from kryduce.markov.finite_time.problem import Options, Problem, Solution
from kryduce.markov.finite_time.solve import as_result, parse_times, solve_distinct
from kryduce.markov.long_run.unbounded_until import eventually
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
    chain : array, sparse matrix, LinearOperator or Chain
    p0 : array, int or None
        The start: a distribution, a state, or None for the Chain's own.
    target : mask, list of states or str
        A string names a label; ``"!name"`` is the states without it.
    times : number or sequence
        ``math.inf`` asks whether the target is ever reached.
    avoid : mask, list of states or str, optional
        Paths that meet these states first do not count. A state in both sets is a target.
    tol : float
        The absolute error allowed.
    method, max_memory, max_products
        As in `transient`. They apply to the finite times.
    kind : {"dtmc", "ctmc"}, optional
    backend : str, optional
    progress : bool

    Returns
    -------
    Result
        The errors are bounds at finite times. An infinite time is answered by a linear solve,
        whose error is an estimate, so `certified` is then False.

    Examples
    --------
    >>> import kryduce as kd
    >>> round(float(kd.reachability([[-2, 2], [5, -5]], 0, [1], 1.0)), 6)
    0.864665
    """
    options = Options.checked(
        tol=tol, method=method, memory=max_memory, products=max_products, progress=progress
    )
    chain = as_chain(chain, kind, backend)
    initial, backend = chain.start(p0), resolve(backend, chain.home, p0)
    target = chain.mask(target, "target")
    avoid = np.zeros_like(target) if avoid is None else chain.mask(avoid, "avoid")
    asked, single = parse_times(chain, times, infinite=True)
    finite = sorted(set(asked) - {math.inf})
    if math.inf in asked:
        backend.require_whole("reachability at an infinite time")
        if chain.is_operator:
            raise InputError(
                "an infinite time needs the chain's entries; pass a matrix, not an operator"
            )
    problem = _absorbed(Problem(chain, backend, initial, finite), target, avoid)
    solution = solve_distinct(problem, replace(options, truncation_share=_TRUNCATION_SHARE))
    if math.inf in asked:
        solution = _with_unbounded(problem, options, solution)
    if solution.shortfall:
        warn(solution.shortfall)
    return as_result(replace(problem, times=[*finite, math.inf]), solution, asked, single)


def _absorbed(problem: Problem, target: np.ndarray, avoid: np.ndarray) -> Problem:
    """Return the problem of being on the target, in a chain that never leaves it."""
    chain, initial = problem.chain, problem.initial
    if isinstance(chain, DistributedChain):
        chain = chain.absorbing(target | avoid)
    elif chain.is_operator:
        operator = AbsorbingOperator(problem.backend, chain, target | avoid)
        chain = Chain(operator, kind=chain.kind, leaky=chain.leaky, rate=chain.rate)
    else:
        chain = absorb(chain, initial, target, avoid)
        initial, target = chain.start(None), np.arange(chain.states) == SUCCESS
    return replace(problem, chain=chain, initial=initial, reward=target.astype(np.float64))


def _with_unbounded(problem: Problem, options: Options, bounded: Solution) -> Solution:
    chance, estimate, factorizations = eventually(problem.chain, options.tol)
    shortfall = (estimate > options.tol) * (
        f"the estimated error at infinite time is {estimate:.2g}, above tol={options.tol:g}: "
        "the linear system is too ill-conditioned; raise tol, or use a long finite time"
    )
    values, errors = [*bounded.values, problem.backend.number(chance)], [*bounded.errors, estimate]
    shortfall = bounded.shortfall or shortfall
    return Solution(values, errors, shortfall, False, bounded.products, factorizations)
