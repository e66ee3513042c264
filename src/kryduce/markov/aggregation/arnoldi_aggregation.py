"""`aggregate`: building the small model, by one of three rules for its size."""

import math
from typing import Any

from kryduce import checks
from kryduce.backends import Backend
from kryduce.errors import InputError, warn
from kryduce.markov.aggregation import growth
from kryduce.markov.aggregation.growth import Check, Growth, Stop
from kryduce.markov.aggregation.mixing import MODEL_SHARE
from kryduce.markov.aggregation.model import Aggregation
from kryduce.markov.aggregation.projection import Projection
from kryduce.markov.aggregation.stationary_criterion import grow_to_stationary
from kryduce.markov.aggregation.subspace import Subspace
from kryduce.markov.chains.conversion import as_chain
from kryduce.markov.uniformization.uniformized_chain import WORST_ERROR, UniformizedChain
from kryduce.progress import Progress

_SQUARES, _WORK_VECTORS = 16, 8


def aggregate(
    chain: Any,
    p0: Any = None,
    *,
    horizon: float | None = None,
    tol: float = 1e-8,
    size: int | None = None,
    stride: int | str = "auto",
    criterion: str = "certified",
    max_size: int | None = None,
    kind: str | None = None,
    backend: str | Backend | None = None,
    progress: bool = False,
) -> Aggregation:
    """Build a small model that gives a chain's distribution at any time, with an error bound.

    It is the Arnoldi aggregation of Sonnentag, Michel and Siegle (arXiv:2508.02078, Definition 1),
    run on a power of the transition matrix and stopped by a certificate.

    Parameters
    ----------
    chain : array, sparse matrix, LinearOperator or Chain
        Rows that sum to 1 mean discrete time; rows that sum to 0 mean continuous time.
    p0 : array or int, optional
        The start: a distribution or a state. By default, the Chain's own.
    horizon : number, optional
        The latest time of interest. By default, as late as rounding allows. With ``math.inf``
        the certified steady state answers for all times after the chain has mixed.
    tol : float
        The absolute error allowed in the 1-norm, at every time up to the horizon.
    size : int, optional
        Build exactly this many basis vectors, or fewer if they span an invariant subspace.
    stride : int or "auto"
        The power of the transition matrix to work on. "auto" adapts it to the chain; with `size`
        or the stationary criterion it means 1.
    criterion : {"certified", "stationary"}
        Stop on the error bound, or on the paper's heuristic: the residual of the model's
        stationary vector.
    max_size : int, optional
        Give up at this size. The default is 2000.
    kind : {"dtmc", "ctmc"}, optional
        Settles how to read a matrix; see `Chain`.
    backend : str, optional
        "numpy", "cupy", "cupy:1", "torch" or "auto". By default, where the input arrays are.
    progress : bool
        Show a progress bar.

    Returns
    -------
    Aggregation

    Warns
    -----
    AccuracyWarning
        If the tolerance cannot be met. The model is still returned, and its bound is honest.

    Examples
    --------
    >>> import kryduce as kd
    >>> model = kd.aggregate([[0.9, 0.1], [0.2, 0.8]], 0, horizon=1000)
    >>> model.distribution(1000).round(6)
    array([0.666667, 0.333333])
    >>> model.error_bound(1000) < 1e-8
    True
    """
    tol = checks.positive_number("tol", tol)
    checks.one_of("criterion", criterion, ("certified", "stationary"))
    fixed_stride = None if stride == "auto" else growth.checked_stride(stride)
    size = None if size is None else checks.whole_number("size", size)
    max_size = None if max_size is None else checks.whole_number("max_size", max_size)
    if size and criterion != "certified":
        raise InputError("size and criterion='stationary' both set the size; give one of them")
    if size and max_size and size > max_size:
        raise InputError(f"size ({size}) is above max_size ({max_size}); leave max_size out")
    chain = as_chain(chain, kind, backend)
    uniformized = UniformizedChain(chain, p0, backend, tol)
    start = uniformized.start(p0)
    steps, tail_mass, for_all_time = None, 0.0, False
    if horizon is not None:
        times, single = uniformized.poisson.parse(horizon, "horizon", infinite=True)
        if not single:
            raise InputError("horizon must be one number: the latest time of interest")
        if for_all_time := math.isinf(times[0]):
            if chain.is_operator:
                raise InputError(
                    "horizon=inf needs the chain's graph; pass a matrix, not an operator"
                )
            horizon = None
        else:
            horizon = times[0]
            steps, tail_mass = uniformized.poisson.right_truncation(times[0])
    if size or steps is not None:
        uniformized.expect(size * (fixed_stride or 1) if size else steps or 0)

    stepper = uniformized.forward
    with stepper.scope(), Progress(progress, "aggregate") as bar:
        if size or criterion == "stationary":
            space = Subspace(stepper, start, fixed_stride or 1, size)
            if size:
                history, stop = _grow_to_size(space, size, bar), Stop.SIZE
            else:
                history, stop = grow_to_stationary(space, tol, max_size, bar)
            projection = space.project(
                growth.longest_horizon(stepper, tol) if steps is None else steps
            )
            reached = None
        else:
            # The Poisson tails take a share too. Beyond the horizon, theirs grows with rounding.
            budget = tol if chain.kind == "dtmc" else max(0.99 * tol - tail_mass, tol / 2)
            budget *= MODEL_SHARE if for_all_time else 1
            limits = growth.default_limits(stepper, steps, tol, fixed_stride, max_size)
            grower = Growth(stepper, steps, budget, limits, bar)
            projection, stop = grower.run(start)
            history, reached = grower.history, grower.reached if stop is Stop.CONVERGED else None
        model = _finish(uniformized, projection, horizon, reached, history)
        if not (for_all_time and model._settle(start, bar)):
            _judge(model, stop, bool(size), horizon is not None, criterion, for_all_time)
    return model


def _grow_to_size(space: Subspace, size: int, bar: Progress) -> list[Check]:
    rows = min(size, space.stepper.states)
    # Beside the basis, there are H and its squares.
    length = space.stepper.longest + _SQUARES * rows
    space.backend.require_vectors(rows + _WORK_VECTORS, length, f"size={size}", "lower it")
    while space.size < size and not space.arnoldi.invariant:
        space.grow()
        bar.advance(space.stride)
    return []


def _finish(
    uniformized: UniformizedChain,
    projection: Projection,
    horizon: float | None,
    reached: int | None,
    history: list[Check],
) -> Aggregation:
    """Wrap the model. With no horizon asked for, it gets the one that its bound allows."""
    if horizon is None:
        if reached is None:
            certificate = projection.certificate
            limit = uniformized.tol * (1 if uniformized.chain.kind == "dtmc" else 0.99)
            reached = certificate.reach(lambda k: certificate.bound(k) <= limit, certificate.steps)
        horizon = uniformized.poisson.time_within(reached)
    return Aggregation(
        uniformized, projection, horizon, True, uniformized.forward.products, history
    )


def _judge(
    model: Aggregation,
    stop: Stop,
    by_size: bool,
    by_bound: bool,
    criterion: str,
    for_all_time: bool,
) -> None:
    """Set `converged`, and warn if what was asked for was not reached."""
    bound = model.error_bound(0 if math.isinf(model.horizon) else model.horizon)
    if by_size:
        model.history.append(Check(model.size, model.stride, model.products, bound))
    if criterion == "stationary" and stop is not Stop.CONVERGED:
        problem = f"the stationary criterion is {model.history[-1].error:.2g}"
    elif bound > model.tol:
        problem = f"the error bound at time {model.horizon:g} is {bound:.2g}"
    elif stop is not Stop.CONVERGED and not (by_size or by_bound):
        worst = min(model.history[-1].error, WORST_ERROR)
        problem = f"after time {model.horizon:g} the error bound rises to {worst:.2g} or more"
    elif for_all_time:
        problem = f"after time {model.horizon:g} the error bound is {model._mixed_bound():.2g}"
    else:
        return
    if for_all_time and stop is Stop.CONVERGED:
        cause = "the chain is not shown to mix by then; raise tol, or use transient for late times"
    elif by_size:
        cause = "this size does not reach it; raise size, or leave it out"
    elif stop is Stop.PRODUCTS:
        cause = "the chain resists compression; name a horizon"
    elif criterion == "stationary" and stop is Stop.CONVERGED:
        cause = "the stationary criterion does not control it; use criterion='certified'"
    else:
        cause = (Stop.ROUNDING if stop is Stop.CONVERGED else stop).value
    model.converged = False
    warn(f"{problem}, above tol={model.tol:g}: {cause}")
