"""Philippe and Sidje's Krylov exponential for a generator (INRIA report RR-1989, equation 21)."""

import math
from functools import partial

from kryduce.krylov.time_stepper import TimeStepper
from kryduce.markov.finite_time.restarts import KRYLOV_SIZE
from kryduce.markov.uniformization.plain_stepping import OUT_OF_PRODUCTS
from kryduce.markov.uniformization.question import Answers, Budget, Question
from kryduce.results import Array


def integrate(question: Question, budget: Budget) -> Answers:
    """Answer a question in continuous time. The errors are estimates."""
    uniformized, start, products = question.uniformized, question.start, budget.products
    stepper, xp, length = uniformized.forward, uniformized.backend.xp, start.shape[0]
    # Time is counted in steps, so that the generator is P - I.
    spans = [(uniformized.poisson.rate or 0.0) * time for time in question.times]
    answers, still = Answers(certified=False), sum(span == 0 for span in spans)
    for index in range(still):
        answers.add(index, question.observe(start), 0.0)
    if still == len(spans):
        return answers

    def drift(vector: Array) -> Array:
        return stepper.power(vector, 1) - vector

    def drift_and_average(span: float, both: Array) -> Array:
        return xp.concat([drift(both[:length]), both[:length] / span])

    size = int(min(KRYLOV_SIZE, budget.rows // (1 + question.cumulative), products - 1))
    method = TimeStepper(uniformized.backend, drift, stepper.states, size, 1, uniformized.tol / 2)
    method.absolute, method.contractive, method.progress = True, True, budget.progress
    method.steps_allowed = products // (size + 1) if products < math.inf else math.inf
    # Clipping and rescaling can double an error, hence the factors of 2.
    if not question.cumulative:
        for index, (vector, error) in enumerate(method.follow(start, spans[still:]), still):
            answers.add(index, question.observe(vector), 2 * error)
    else:
        # The average rides along in a second half. Each time scales it differently, so each
        # interval is followed by itself, and the averages are then combined.
        method.dimension *= 2
        method.tol /= len(spans) - still
        now, error, integral = 0.0, 0.0, 0 * start
        for index in range(still, len(spans)):
            span = spans[index] - now
            method.apply = partial(drift_and_average, span)
            if products < math.inf:
                bases = (products - uniformized.products) // (size + 1)
                method.steps_allowed = bases // (len(spans) - index)
            [(both, added)] = method.follow(xp.concat([start, 0 * start]), [span])
            start, integral = both[:length], integral + span * both[length:]
            now, error = spans[index], error + added
            answers.add(index, question.observe(integral / now), 2 * error)
    if uniformized.products + size + 1 > products:
        answers.cause = OUT_OF_PRODUCTS
    return answers
