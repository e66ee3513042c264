"""From a checked problem to its `Result`."""

from dataclasses import replace
from typing import Any

from kryduce.errors import InputError
from kryduce.markov.chains.chain import Chain
from kryduce.markov.finite_time.choice import solve_absolute
from kryduce.markov.finite_time.problem import Options, Problem, Solution
from kryduce.markov.finite_time.rare_events import solve_relative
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
    if options.method == "rational":
        problem.backend.require_whole("method='rational'")
        if problem.chain.is_operator:
            raise InputError(
                "method='rational' needs the chain's entries; pass a matrix, not an operator"
            )
    if not problem.times:
        return Solution([], [])
    return (solve_absolute if options.rtol is None else solve_relative)(problem, options)


def parse_times(chain: Chain, times: Any, infinite: bool = False) -> tuple[list, bool]:
    """Check times, and return them as a list, with whether a single one was given."""
    poisson = PoissonWeights(None if chain.kind == "dtmc" else 1.0, 1.0)
    return poisson.parse(times, "times", infinite)


def as_result(problem: Problem, solution: Solution, asked: list, single: bool) -> Result:
    """Put the solution's values in the order in which their times were asked."""
    place = {time: index for index, time in enumerate(problem.times)}
    values = [solution.values[place[time]] for time in asked]
    errors = [solution.errors[place[time]] for time in asked]
    backend, states = problem.backend, problem.chain.states
    shape = (states,) if problem.reward is None or problem.initial is None else ()
    with backend.scope():
        if problem.initial is None:  # an error for each state, stacked like the values
            errors = [backend.zeros(states) + backend.to_device(error) for error in errors]
            value = gather_answers(backend, values, [0.0], single, shape)[0]
            error = gather_answers(backend, errors, [0.0], single, shape)[0]
        else:
            value, error = gather_answers(backend, values, errors, single, shape)
    work = solution.products, solution.factorizations
    return Result(value, error, solution.certified, not solution.shortfall, *work)
