"""A small expectation at the speed of aggregation, by a change of measure (Doob's transform).

For any positive V, the chain with rates ``G[i, j] V[j] / V[i]`` and the diagonal ``G[i, i] - s``
has the distribution ``p(t) V exp(-s t)``, up to a constant. With V the chance of meeting the reward
before an exponential time of rate s, it only loses mass, and the reward is no longer rare in it.
Its absolute error bound is then a relative one for the original chain. For a cumulative reward, V
is the reward that is earned before that time, and an added state counts it.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from kryduce.markov.chains.chain import Chain
from kryduce.markov.finite_time.choice import rounding_floor
from kryduce.markov.finite_time.entrywise_routes import Estimates
from kryduce.markov.finite_time.problem import Options, Problem
from kryduce.markov.finite_time.uniformized import solve_uniformized
from kryduce.markov.long_run.effort import Effort
from kryduce.markov.long_run.rates import WIDE, WIDE_ROUNDOFF, rates_of
from kryduce.markov.long_run.state_values import accumulated_reward, until_probability
from kryduce.markov.uniformization.poisson_weights import UNIT_ROUNDOFF

# Each of the two solves may take this share of what plain stepping would.
_STAKE = 0.2
# Aggregation needs some products, and on a small chain the other routes are quick enough.
_LEAST_PRODUCTS, _LEAST_ENTRIES = 3000, 20_000
# Added to V, so that it is positive. That never makes the tilted chain gain mass.
_LEAST_WEIGHT = 1e-250
# The discount that V's errors call for may be this many times the one that it was solved for.
_MOST_DISCOUNT = 3


def by_tilting(problem: Problem, options: Options) -> Iterator[Estimates]:
    """Yield the estimates from one start on a chain that loses no mass, if this should pay."""
    products = min(_STAKE * problem.steps, options.products / 2)
    if (
        problem.initial is not None
        and products > _LEAST_PRODUCTS
        and problem.chain.nnz >= _LEAST_ENTRIES
        and 30 * rounding_floor(problem) < (options.rtol or 0)
    ):
        yield tilted_estimates(problem, replace(options, products=int(products)))


def tilted_estimates(problem: Problem, options: Options) -> Estimates:
    """Solve for V, and then the tilted chain, each within the cost of the products allowed."""
    chain, times = problem.chain, np.array(problem.times, dtype=np.float64)
    effort = Effort(problem.backend, max_cost=options.products * problem.step_cost)
    weights = _weights(problem, effort)
    tilted, discount = _tilted_chain(problem, weights)
    if tilted is None:
        return Estimates(0 * times, times + math.inf, effort.products, effort.factorizations)
    start = np.asarray(problem.initial) * weights
    scale = start.sum()
    earned = (0 * weights, [1, 0]) if problem.cumulative else (problem.reward / weights, [0, 0])
    start = np.append(start / scale, [0, 0])
    asked = Problem(tilted, problem.backend, start, problem.times, np.append(*earned))
    tol = max(10 * rounding_floor(problem), 1e-12, _expected(problem) * (options.rtol or 0))
    found = solve_uniformized(asked, replace(options, tol=tol, rtol=None, truncation_share=1.0))
    with problem.backend.scope():
        values = problem.backend.to_host(problem.backend.xp.stack(found.values))
    scale = scale * np.exp(times * (math.log1p(discount) if chain.kind == "dtmc" else discount))
    if problem.cumulative:
        scale = scale / np.where(times > 0, times, 1)
    # Each tilted rate is rounded once or twice, and so are the start and the scale.
    steps = problem.steps * times / times[-1] + 32
    terms = np.diff(chain.matrix.indptr).max() + 4
    errors = np.array(found.errors) + steps * (4 * UNIT_ROUNDOFF + 2 * terms * WIDE_ROUNDOFF)
    if problem.cumulative:
        errors[times == 0] = math.inf
    work = effort.products + found.products, effort.factorizations
    return Estimates(values * scale, errors * scale, *work)


def _expected(problem: Problem) -> float:
    """Return about the least tilted answer. That of a reward which comes and goes is not known."""
    chain, earning = problem.chain, np.asarray(problem.reward) > 0
    lasts = problem.cumulative or np.all(chain.matrix.diagonal()[earning] == (chain.kind == "dtmc"))
    return lasts * 0.05 * min(time for time in problem.times if time) / problem.times[-1]


def _weights(problem: Problem, effort: Effort) -> np.ndarray:
    """Return V for a discount of 1 / T, so accurately that its residual is small beside that."""
    chain, discount = problem.chain, 1 / float(problem.times[-1])
    if chain.kind == "dtmc":
        matrix = chain.matrix / (1 + discount)
    else:
        matrix = chain.matrix - discount * sp.eye_array(chain.states, format="csr")
    killed, reward = Chain(matrix, kind=chain.kind, leaky=True), np.asarray(problem.reward)
    rtol = 0.1 / (problem.steps + 1)
    if problem.cumulative:
        found = accumulated_reward(killed, None, reward, rtol=rtol, effort=effort)
    else:
        found = until_probability(killed, reward > 0, rtol=rtol, effort=effort)
    return np.fmax(found.value, 0) + _LEAST_WEIGHT


def _tilted_chain(problem: Problem, weights: np.ndarray) -> tuple[Chain | None, float]:
    """Return the chain and its discount, or None if the weights are too poor.

    It has two more states: a counter of the reward, which is discounted too, and the lost mass.
    """
    rates, least = rates_of(problem.chain), 1 / float(problem.times[-1])
    moves = rates.moves.copy()
    sources = np.repeat(weights, np.diff(moves.indptr))
    moves.data = (moves.data.astype(WIDE) * weights[moves.indices] / sources).astype(np.float64)
    counted = np.asarray(problem.reward) / weights * problem.cumulative
    excess = moves @ np.ones(rates.states, dtype=WIDE) + counted - rates.exits
    discount = 1.001 * max(float(excess.max()), least)
    if not discount <= _MOST_DISCOUNT * least:
        return None, discount
    added = np.column_stack([counted, (discount - excess).astype(np.float64)])
    blocks = [[moves, sp.csr_array(added)], [None, sp.csr_array([[0, discount], [0, 0]])]]
    tilted = Chain(sp.block_array(blocks, format="csr"), kind="ctmc")
    if problem.chain.kind == "dtmc":
        tilted = tilted.uniformized(1 + discount)
    return tilted, discount
