"""Following a continuous-time chain with the Krylov exponential."""

import math
from functools import partial

from kryduce.krylov.time_stepper import TimeStepper
from kryduce.markov.aggregation.growth import Stop
from kryduce.markov.finite_time.restarts import KRYLOV_SIZE
from kryduce.markov.uniformization.accumulator import Accumulator
from kryduce.progress import Progress
from kryduce.results import Array


def integrate(
    accumulator: Accumulator, start: Array, rows: int, products: float, progress: Progress
) -> Stop:
    """Fill an accumulator by Philippe and Sidje's method. Its errors are estimates."""
    uniformized = accumulator.uniformized
    stepper, xp, length = uniformized.forward, uniformized.backend.xp, start.shape[0]
    # Time is counted in steps, so that the generator is P - I.
    spans = [(uniformized.poisson.rate or 0.0) * time for time in accumulator.times]
    still = sum(span == 0 for span in spans)
    for index in range(still):
        accumulator.add(index, accumulator.observe(start), 0.0)
    if still == len(spans):
        return Stop.CONVERGED

    def drift(vector: Array) -> Array:
        return stepper.power(vector, 1) - vector

    def drift_and_average(span: float, both: Array) -> Array:
        return xp.concat([drift(both[:length]), both[:length] / span])

    size = int(min(KRYLOV_SIZE, rows // (1 + accumulator.cumulative), products - 1))
    method = TimeStepper(
        uniformized.backend, drift, stepper.states, size, 1, uniformized.tol / 2, True, True
    )
    method.progress = progress
    method.steps_allowed = products // (size + 1) if products < math.inf else math.inf
    # Clipping and rescaling can double an error, hence the factors of 2.
    if not accumulator.cumulative:
        for index, (vector, error) in enumerate(method.follow(start, spans[still:]), still):
            accumulator.add(index, accumulator.observe(vector), 2 * error)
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
            accumulator.add(index, accumulator.observe(integral / now), 2 * error)
    spent = uniformized.products + size + 1 > products
    return Stop.PRODUCTS if spent else Stop.ROUNDING
