"""`reachability`: the chance of meeting a set of states by a deadline."""

import math
from typing import Any

import numpy as np

from kryduce import checks
from kryduce.backends import Backend, resolve
from kryduce.errors import InputError, warn
from kryduce.markov.chains.absorbing import SUCCESS, AbsorbingOperator, absorb
from kryduce.markov.chains.chain import Chain
from kryduce.markov.chains.conversion import as_chain
from kryduce.markov.chains.distributed import DistributedChain
from kryduce.markov.finite_time.transient import answer
from kryduce.markov.long_run.unbounded_until import eventually
from kryduce.markov.uniformization.poisson_weights import PoissonWeights
from kryduce.markov.uniformization.rewards import gather_answers
from kryduce.markov.uniformization.uniformized_chain import UniformizedChain
from kryduce.results import Result

# Chances of failure are often far below the tolerance, and four more digits cost little.
_SHARPNESS = 1e-4


def reachability(
    chain: Any,
    p0: Any,
    target: Any,
    times: Any,
    *,
    avoid: Any = None,
    tol: float = 1e-8,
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
    tol = checks.positive_number("tol", tol)
    chain = as_chain(chain, kind, backend)
    initial = chain.start(p0)
    backend = resolve(backend, chain.home, p0)
    target = chain.mask(target, "target")
    avoid = np.zeros_like(target) if avoid is None else chain.mask(avoid, "avoid")
    times, single = PoissonWeights(None if chain.kind == "dtmc" else 1.0, tol).parse(
        times, infinite=True
    )
    finite = [time for time in times if time < math.inf]
    unbounded = len(finite) < len(times)

    if isinstance(chain, DistributedChain):
        if unbounded:
            backend.require_whole("reachability at an infinite time")
        absorbed: Chain = chain.absorbing(target | avoid)
    elif not chain.is_operator:
        absorbed = absorb(chain, initial, target, avoid)
        initial, target = absorbed.start(None), np.arange(absorbed.states) == SUCCESS
    elif unbounded:
        raise InputError(
            "an infinite time needs the chain's entries; pass a matrix, not an operator"
        )
    else:
        operator = AbsorbingOperator(backend, chain, target | avoid)
        absorbed = Chain(operator, kind=chain.kind, leaky=chain.leaky, rate=chain.rate)
    uniformized, hit = UniformizedChain(absorbed, None, backend, tol), target.astype(np.float64)
    asked = finite[0] if single and finite else finite
    bounded = answer(
        uniformized, initial, asked, hit, progress=progress, truncation_share=_SHARPNESS
    )
    if not unbounded:
        return bounded

    chance, estimate, factorizations = eventually(absorbed, tol)
    if estimate > tol:
        warn(
            f"the estimated error at infinite time is {estimate:.2g}, above tol={tol:g}: "
            "the linear system is too ill-conditioned; raise tol, or use a long finite time"
        )
    with backend.scope():
        bounds = backend.to_host(bounded.error).tolist()
        answers = {time: (bounded.value[index], bounds[index]) for index, time in enumerate(finite)}
        answers[math.inf] = backend.number(chance), estimate
        values, errors = ([answers[time][part] for time in times] for part in (0, 1))
        value, error = gather_answers(backend, values, errors, single, ())
    converged = bounded.converged and estimate <= tol
    return Result(value, error, False, converged, bounded.products, factorizations)
