"""Changing the measure so that a rare event is no longer rare (Doob's h-transform).

For any positive column h, the rates ``G[i, j] h[j] / h[i]``, less a growth rate mu on the diagonal,
are those of a leaky chain. With the start ``p0 h / (p0 . h)`` and the reward ``r / h``, its answer
times ``(p0 . h) exp(mu t)`` is exactly the one asked for. Where h is the discounted chance of the
event, the tilted answer is large, so aggregation's absolute bound is a relative one. No
factorisation is needed, and an inexact h only makes mu larger.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from kryduce.backends.cpu.elimination.patterns import with_data
from kryduce.backends.transfer import rows_of_entries
from kryduce.markov.chains.chain import Chain
from kryduce.markov.chains.validation import row_sums
from kryduce.markov.finite_time.entrywise_routes import Estimates
from kryduce.markov.finite_time.problem import Options, Problem
from kryduce.markov.finite_time.uniformized import solve_uniformized
from kryduce.markov.long_run.effort import Effort
from kryduce.markov.long_run.rates import WIDE, Bounded, rates_of
from kryduce.markov.long_run.solver import Solver
from kryduce.markov.uniformization.poisson_weights import UNIT_ROUNDOFF

# The discount rate starts at 1 / t, and grows by this factor for so many rounds at most.
_GROWTH, _ROUNDS = 4, 5
# The tilted answer is taken to be this large, at one time or as a total. Truncation is pressed
# lower by as much again.
_LIKELY, _LIKELY_TOTAL = 1e-2, 0.2
# The rounding units by which tilting may change a step.
_UNITS = 16
_SMALLEST = 1e-290


def by_tilting(
    problem: Problem, options: Options, max_cost: float, is_open: Callable[[], list]
) -> Iterator[Estimates]:
    """Yield estimates for ever larger discount rates, for as long as those make the event likelier.

    The problem has one start, is on the host, and loses no mass. `is_open` returns the times that
    still need an answer, and `max_cost` limits the linear solves.
    """
    max_cost = min(max_cost, options.products * problem.step_cost / 3)
    effort, discount, weight = Effort(problem.backend, max_cost=max_cost), 0.0, math.inf
    likely = _LIKELY_TOTAL if problem.cumulative else _LIKELY
    goal = replace(options, tol=likely * (options.rtol or 0), rtol=None, truncation_share=likely)
    for _ in range(_ROUNDS):
        time, products, factorizations = (
            float(is_open()[-1]),
            effort.products,
            effort.factorizations,
        )
        earlier, discount = discount, max(_GROWTH * discount, 1 / time)
        # The answer is at most weight * exp(discount * time), and a tighter limit is a better tilt.
        to_beat = weight * math.exp(max((earlier - discount) * time, -700)) / 2
        heights = _heights(problem, discount, effort)
        weight = float(problem.initial @ heights)
        if not _SMALLEST < weight < to_beat:
            return
        goal = replace(goal, products=max(goal.products - (effort.products - products), 0))
        # A constant on top keeps every height positive, and at most doubles the weight.
        if not (found := _solve_tilted(problem, goal, heights + weight, discount)):
            return
        goal = replace(goal, products=goal.products - found.products)
        yield found._replace(
            products=found.products + effort.products - products,
            factorizations=effort.factorizations - factorizations,
        )


def _heights(problem: Problem, discount: float, effort: Effort) -> np.ndarray:
    """Return the discounted mean of a cumulative reward, or else the discounted chance of any."""
    rates, reward = rates_of(problem.chain).leaking(discount), np.asarray(problem.reward)
    earning = (reward > 0) & (not problem.cumulative)
    heights, states = earning.astype(np.float64), np.flatnonzero(~earning)
    source = discount * reward if problem.cumulative else rates.moves @ heights
    start = np.asarray(problem.initial)
    certain, start = float(start @ heights), start[states]

    def shortfall(found: Bounded) -> float:
        """The errors may raise the growth rate by about 1 / t."""
        sizes = abs(found.values) + (certain + abs(start @ found.values)) + _SMALLEST
        return float(min((found.errors / sizes).max() * 4 * problem.steps, 1e300))

    if states.size:
        solver = Solver(rates.within(states), False, effort)
        with np.errstate(all="ignore"):
            found = solver.solve(source[states].astype(WIDE), shortfall)
            heights[states] = np.clip(found.values, 0, 1) if shortfall(found) < 10 else np.nan
    return heights


def _solve_tilted(
    problem: Problem, options: Options, heights: np.ndarray, discount: float
) -> Estimates | None:
    """Solve on the tilted chain, and undo the tilt. None if the tilt grows too fast."""
    matrix = problem.chain.matrix
    start, reward = np.asarray(problem.initial), np.asarray(problem.reward)
    discrete, times = problem.chain.kind == "dtmc", np.array(problem.times, dtype=np.float64)
    if problem.cumulative:  # an added state counts what is earned
        counter = sp.csr_array([[float(discrete)]])
        blocks = [[matrix, sp.csr_array(reward[:, None])], [None, counter]]
        matrix = sp.block_array(blocks, format="csr")
        heights, start = np.append(heights, discount), np.append(start, 0)
        reward = np.append(np.zeros_like(reward), 1)
    tilted = with_data(
        matrix, matrix.data * (heights[matrix.indices] / heights[rows_of_entries(matrix)])
    )
    # The margin keeps rounding from leaving a row that gains mass.
    rounding = UNIT_ROUNDOFF * (_UNITS + math.log2(heights.size)) * problem.steps / times[-1]
    growth = float(row_sums(tilted).max()) - discrete + rounding
    if not growth * times[-1] < 700:
        return None
    if discrete:
        tilted, growth = tilted / (1 + growth), math.log(1 + growth)
    else:
        tilted = tilted - growth * sp.eye_array(heights.size)
    weight, reward = float(start @ heights), reward / heights
    size = float(reward.max())
    chain = Chain(tilted, kind=problem.chain.kind, leaky=True)
    tilted_problem = Problem(chain, problem.backend, start * heights / weight, problem.times)
    found = solve_uniformized(replace(tilted_problem, reward=reward / size), options)
    with problem.backend.scope():
        values = problem.backend.to_host(problem.backend.xp.stack(found.values))
        scales = weight * size * np.exp(growth * times) / (times if problem.cumulative else 1)
        errors = np.array(found.errors)
        errors += (values + errors) * (2 * rounding * times + 1000 * UNIT_ROUNDOFF)
        return Estimates(values * scales, errors * scales, found.products)
