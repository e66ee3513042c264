"""Answering at times that rounding puts out of a model's reach, for a chain that has mixed."""

from functools import partial
from typing import Any

from kryduce.markov.aggregation import growth
from kryduce.markov.aggregation.growth import LEAST_ROWS, Growth, Stop
from kryduce.markov.aggregation.mixing import MODEL_SHARE, bounds_at, find_mixing
from kryduce.markov.long_run.effort import Effort
from kryduce.markov.uniformization.question import Answers, Budget, Question
from kryduce.progress import SILENT
from kryduce.results import Array

# The steady state may cost this many times the model's products, or about a second if that is more.
_COST_RATIO, _LEAST_COST = 50, 1e9


def answer_after_mixing(question: Question, budget: Budget) -> Answers | None:
    """Return answers that meet the tolerance, or None if the chain does not mix soon enough."""
    uniformized = question.uniformized
    stepper, poisson, tol = uniformized.forward, uniformized.poisson, uniformized.tol
    if uniformized.chain.is_operator or uniformized.columns or budget.rows < LEAST_ROWS:
        return None
    limits = growth.default_limits(stepper, None, MODEL_SHARE * tol)
    limits.rows, limits.queries = budget.rows, 4 + len(question.times)
    limits.products = min(limits.products, budget.products - uniformized.products)
    if limits.products < (limits.queries + 1) * limits.stride:
        return None
    grower = Growth(stepper, None, MODEL_SHARE * tol, limits, SILENT)
    projection, stop = grower.run(question.start)
    if stop is not Stop.CONVERGED:
        return None
    cost = max(_COST_RATIO * stepper.products * stepper.costs.product, _LEAST_COST)
    effort, horizon = (
        Effort(uniformized.backend, max_cost=cost),
        poisson.time_within(grower.reached),
    )
    mixing, _ = find_mixing(uniformized, projection, question.start, horizon, effort)
    times, measuring = question.times, partial(projection.measuring_steps, backward=None)
    bounds = bounds_at(times, [mixing] * len(times), poisson, projection, measuring)
    if not all(bound <= tol for bound in bounds):
        return None

    def early(time: Any) -> Array:
        weights = poisson.weights(time, question.cumulative)
        return question.observe(projection.vector(weights.blocks))

    answers = Answers()
    for index, (time, bound) in enumerate(zip(times, bounds, strict=True)):
        answers.add(index, mixing.answer(time, question.cumulative, early, question.observe), bound)
    return answers
