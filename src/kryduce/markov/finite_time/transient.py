"""`transient`: the one call for those who want only the answer."""

import math
from typing import Any

from kryduce import checks
from kryduce.backends import Backend
from kryduce.errors import InputError, warn
from kryduce.markov.aggregation.growth import Stop, rows_in_memory
from kryduce.markov.chains.conversion import as_chain
from kryduce.markov.finite_time.philippe_sidje import integrate
from kryduce.markov.finite_time.restarts import LEAST_ROWS, Restarts
from kryduce.markov.uniformization.accumulator import Accumulator
from kryduce.markov.uniformization.plain_stepping import step_plainly
from kryduce.markov.uniformization.rewards import Reward, gather_answers
from kryduce.markov.uniformization.uniformized_chain import WORST_ERROR, UniformizedChain
from kryduce.progress import Progress
from kryduce.results import Array, Result

METHODS = ("auto", "aggregation", "krylov", "uniformization")

# The long vectors that stepping holds, and that a subspace holds beside its basis.
_STEPPING_VECTORS, _WORK_VECTORS = 8, 14
# Past this many steps, stepping is no way out, so compression gets only so many products.
_MOST_STEPPING, _PATIENCE = 2**32, 2**23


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
    tol = checks.positive_number("tol", tol)
    checks.one_of("method", method, METHODS)
    memory = math.inf if max_memory is None else checks.positive_number("max_memory", max_memory)
    products = (
        math.inf if max_products is None else checks.whole_number("max_products", max_products, 0)
    )
    chain = as_chain(chain, kind, backend)
    initial = chain.start(p0)
    uniformized = UniformizedChain(chain, p0, backend, tol)
    per_state = None if reward is None else chain.reward(reward)
    return answer(
        uniformized, initial, times, per_state, cumulative, method, memory, products, progress
    )


def answer(
    uniformized: UniformizedChain,
    initial: Any,
    times: Any,
    per_state: Any,
    cumulative: bool = False,
    method: str = "auto",
    memory: float = math.inf,
    products: float = math.inf,
    progress: bool = False,
    truncation_share: float = 1.0,
    quiet: bool = False,
) -> Result:
    """Do the work of `transient` on checked arguments. If `quiet`, the caller warns."""
    backend, tol = uniformized.backend, uniformized.tol
    times, single = uniformized.poisson.parse(times)
    shape = () if per_state is not None else initial.shape
    if not times:
        with backend.scope():
            return Result(*gather_answers(backend, [], [], False, shape), True, True)
    last = uniformized.poisson.right_truncation(max(times))[0]
    if last > _MOST_STEPPING and products == math.inf:
        if method == "uniformization":
            raise InputError(
                f"time {max(times):g} is {last:.3g} steps away or more, too many to take one by "
                "one; use method='auto', or allow them with max_products"
            )
        products = _PATIENCE
    uniformized.expect(int(min(last, products)), aggregated=method in ("auto", "aggregation"))
    with uniformized.forward.scope(), Progress(progress, "transient", last, "steps") as bar:
        reward = None if per_state is None else Reward(backend, per_state, uniformized.chain.leaky)
        accumulator = Accumulator(uniformized, times, reward, bool(cumulative))
        rows = _rows(
            uniformized, memory, 2 if reward else len(times) + len(accumulator.times), method
        )
        start = backend.to_device(initial)
        if reward:
            # Where it costs little, the reward itself is held to the tolerance too.
            truncation_share /= max(reward.half_range * (max(times) if cumulative else 1), 1)
        stop, certified = _fill(accumulator, start, method, rows, products, truncation_share, bar)
        worst, time = max(zip(accumulator.errors, accumulator.times, strict=True))
        answers = {
            time: accumulator.finish(index, start) for index, time in enumerate(accumulator.times)
        }
        values, errors = ([answers[time][part] for time in times] for part in (0, 1))
        value, error = gather_answers(backend, values, errors, single, shape)
    if worst > tol and not quiet:
        cause = (Stop.ROUNDING if stop is Stop.CONVERGED else stop).value
        if stop is Stop.SIZE:
            cause = "the subspace reached its largest size; use method='auto', or raise max_memory"
        warn(
            f"the error at time {time:g} is up to {min(worst, WORST_ERROR):.2g}, "
            f"above tol={tol:g}: {cause}"
        )
    return Result(value, error, certified, worst <= tol, uniformized.products)


def _rows(uniformized: UniformizedChain, memory: float, answers: int, method: str) -> int:
    """Return the long vectors that are left for a basis."""
    vector_bytes = 8 * uniformized.forward.longest
    needed = (
        _STEPPING_VECTORS
        if method in ("auto", "uniformization")
        else _WORK_VECTORS + 2 * LEAST_ROWS
    )
    needed = (needed + answers) * vector_bytes
    available = uniformized.backend.free_memory()
    if needed > min(memory, available):
        limit = "max_memory" if memory < available else "the memory at hand"
        raise InputError(
            f"this needs at least {needed} bytes, but {limit} is {min(memory, available):.0f}; "
            "allow more memory, or ask for fewer times or for a reward"
        )
    rows = min(memory / vector_bytes - _WORK_VECTORS - answers, rows_in_memory(uniformized.forward))
    return max(int(rows), 0)


def _fill(
    accumulator: Accumulator,
    start: Array,
    method: str,
    rows: int,
    products: float,
    truncation_share: float,
    bar: Progress,
) -> tuple[Stop, bool]:
    """Run the method. Return what limited its accuracy, and whether its errors are bounds."""
    continuous = accumulator.uniformized.chain.kind == "ctmc"
    least_products = (LEAST_ROWS + 1) if not accumulator.cumulative else 32 * len(accumulator.times)
    if method == "krylov" and continuous and products >= least_products:
        return integrate(accumulator, start, rows, products, bar), False
    if method == "uniformization":
        enough = step_plainly(accumulator, start, 0, 0.0, products, rows, bar)
        return Stop.ROUNDING if enough else Stop.PRODUCTS, True
    return Restarts(accumulator, method, rows, products, truncation_share, bar).run(start), True
