"""From a checked problem to its `Result`."""

from dataclasses import replace
from typing import Any

from kryduce.markov.chains.chain import Chain
from kryduce.markov.finite_time.problem import Options, Problem, Solution
from kryduce.markov.finite_time.uniformized import solve_uniformized
from kryduce.markov.uniformization.poisson_weights import PoissonWeights
from kryduce.markov.uniformization.rewards import gather_answers
from kryduce.results import Result


def solve(problem: Problem, options: Options) -> tuple[Result, str]:
    """Return the result, and the warning that it deserves, if any."""
    asked, single = parse_times(problem.chain, problem.times)
    problem = replace(problem, times=sorted(set(asked)))
    solution = solve_distinct(problem, options)
    return as_result(problem, solution, asked, single), solution.shortfall


def solve_distinct(problem: Problem, options: Options) -> Solution:
    """Solve a problem whose times are distinct and rising."""
    return solve_uniformized(problem, options) if problem.times else Solution([], [])


def parse_times(chain: Chain, times: Any, infinite: bool = False) -> tuple[list, bool]:
    """Check times, and return them as a list, with whether a single one was given."""
    return PoissonWeights(None if chain.kind == "dtmc" else 1.0, 1.0).parse(
        times, "times", infinite
    )


def as_result(problem: Problem, solution: Solution, asked: list, single: bool) -> Result:
    """Put the solution's values in the order in which their times were asked."""
    place = {time: index for index, time in enumerate(problem.times)}
    values, errors = (
        [part[place[t]] for t in asked] for part in (solution.values, solution.errors)
    )
    shape = (problem.chain.states,) if problem.reward is None else ()
    with problem.backend.scope():
        value, error = gather_answers(problem.backend, values, errors, single, shape)
    work = solution.products, solution.factorizations
    return Result(value, error, solution.certified, not solution.shortfall, *work)
