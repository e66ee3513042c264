"""Where a chain settles from a start: each closed class's distribution, times its chance."""

import numpy as np

from kryduce.errors import InputError
from kryduce.markov.chains.chain import Chain
from kryduce.markov.chains.paths import reached
from kryduce.markov.long_run import graph
from kryduce.markov.long_run.effort import Accuracy, Effort, Goal
from kryduce.markov.long_run.graph import Classes
from kryduce.markov.long_run.rates import (
    START_ROUNDOFF,
    SUM_ROUNDOFF,
    WIDE,
    WIDE_ROUNDOFF,
    Bounded,
    Rates,
)
from kryduce.markov.long_run.solver import Solver
from kryduce.markov.long_run.stationary import class_distributions
from kryduce.markov.long_run.whole_chain import WholeChain
from kryduce.results import Result

# No double holds less than this to a relative tolerance, once the solvers' margins are taken off.
_LEAST_RELATIVE = 1e-280
_LISTED = 5


def long_run_distribution(
    chain: Chain,
    start: np.ndarray | None,
    *,
    tol: float = 1e-8,
    rtol: float | None = None,
    effort: Effort | None = None,
) -> Result:
    """Return the long-run average distribution as a host vector, with a bound in the 1-norm.

    It never warns: `converged` says whether `tol` was met, or else `rtol` in every entry. Without a
    `start`, it raises `InputError` unless all starts give the same answer.
    """
    whole, effort = WholeChain(chain), effort or Effort()
    accuracy = Accuracy.of(tol, rtol)

    def shortfall(found: Bounded) -> float:
        if accuracy.relative:
            return accuracy.shortfall(
                found._replace(values=np.maximum(found.values, _LEAST_RELATIVE))
            )
        return accuracy.shortfall(Bounded(found.values.sum(), found.errors.sum()))

    start = None if start is None else whole.gather(start)
    classes = _possible_classes(whole.rates, start, chain.names)
    found = Bounded(np.zeros(0), np.zeros(0))
    if classes.states.size:
        chances = _chances(whole.rates, classes, start, lambda x: 4 * shortfall(x), effort)
        weights = classes.spread(chances.values)

        def weighted(inner: Bounded) -> Bounded:
            return Bounded(weights * inner.values, weights * inner.errors)

        inner = class_distributions(
            whole.rates, classes, lambda x: 2 * shortfall(weighted(x)), effort
        )
        values, errors = weighted(inner)
        errors += classes.spread(chances.errors) * (inner.values + inner.errors)
        found = Bounded(values, errors + 2 * WIDE_ROUNDOFF * values).rounded()
    distribution = np.zeros(whole.rates.states)
    distribution[classes.states] = found.values
    error = min(float(found.errors.sum()), 1 + float(found.values.sum())) * (1 + 1e-13)
    converged = shortfall(found) <= 1 if accuracy.relative else error <= tol
    work = effort.products, effort.factorizations
    return Result(distribution[whole.own], error, True, converged, *work)


def require_one_outcome(rates: Rates, classes: Classes, names: list[str] | None) -> None:
    """Raise `InputError` if where the chain settles depends on where it starts."""
    count = classes.sizes.size
    if not count or (count == 1 and not rates.leak.any()):
        return

    def listed(states: np.ndarray) -> str:
        shown = [repr(names[state]) if names else str(state) for state in states[:_LISTED]]
        rest = [f"... ({states.size} states)"] if states.size > _LISTED else []
        return f"[{', '.join(shown + rest)}]"

    first = classes.only(np.arange(count) < 2 * _LISTED).as_list()
    listing = ", ".join(map(listed, first))
    listing += f" and {count - len(first)} more" if count > len(first) else ""
    cause = f"has {count} closed classes" if count > 1 else "leaks outside its closed class"
    raise InputError(
        f"the chain {cause}, {listing}, so its steady state depends on the start; "
        "pass p0, a state or a distribution"
    )


def _possible_classes(rates: Rates, start: np.ndarray | None, names: list[str] | None) -> Classes:
    """Return the closed classes in which the chain may end."""
    classes = graph.closed_sets(rates)
    if start is None:
        require_one_outcome(rates, classes, names)
    elif classes.sizes.size > 1 or rates.leak.any():
        visited = reached(rates.moves, start > 0)
        return classes.only(visited[classes.states[classes.starts[:-1]]])
    return classes


def _chances(
    rates: Rates, classes: Classes, start: np.ndarray | None, goal: Goal, effort: Effort
) -> Bounded:
    """Return the chance of ending in each class, which are all that the start can reach."""
    certain = Bounded(np.ones(1, dtype=WIDE), np.zeros(1, dtype=WIDE))
    if start is None or (classes.sizes.size == 1 and not rates.leak.any()):
        return certain
    visited = reached(rates.moves, start > 0)
    if classes.sizes.size == 1 and not rates.leak[visited].any():
        return certain
    start = start / start.sum(dtype=WIDE)
    visited[classes.states] = False
    passing = np.flatnonzero(visited)
    entering = rates.moves[passing][:, classes.states].T
    terms = np.bincount(entering.indices, minlength=1).max()
    rounding = START_ROUNDOFF + SUM_ROUNDOFF + terms * WIDE_ROUNDOFF

    def arrivals(times: Bounded) -> Bounded:
        values = classes.sums(start[classes.states] + entering @ times.values)
        errors = classes.sums(entering @ times.errors) * (1 + rounding)
        return Bounded(values, errors)

    times = Bounded(np.zeros(0, dtype=WIDE), np.zeros(0, dtype=WIDE))
    if passing.size:
        solver = Solver(rates.within(passing), True, effort)
        times = solver.solve(start[passing], lambda found: goal(arrivals(found)))
    with np.errstate(all="ignore"):
        values, errors = arrivals(times)
        return Bounded(np.fmin(values, 1), np.fmin(errors + rounding * values, 1))
