"""Following a continuous-time chain with the Krylov exponential."""

import math
from functools import partial

from kryduce.krylov.time_stepper import TimeStepper
from kryduce.markov.restarts import KRYLOV_SIZE
from kryduce.markov.search import Stop
from kryduce.markov.tally import Tally
from kryduce.progress import Progress
from kryduce.results import Array


def integrate(tally: Tally, start: Array, rows: int, products: float, progress: Progress) -> Stop:
    """Fill a tally by Philippe and Sidje's method. Its errors are estimates."""
    dynamics = tally.dynamics
    stepper, xp, length = dynamics.forward, dynamics.backend.xp, start.shape[0]
    # Time is counted in steps, so that the generator is P - I.
    spans = [(dynamics.clock.rate or 0.0) * time for time in tally.times]
    still = sum(span == 0 for span in spans)
    for index in range(still):
        tally.add(index, tally.observe(start), 0.0)
    if still == len(spans):
        return Stop.CONVERGED

    def drift(vector: Array) -> Array:
        return stepper.power(vector, 1) - vector

    def drift_and_average(span: float, both: Array) -> Array:
        return xp.concat([drift(both[:length]), both[:length] / span])

    size = int(min(KRYLOV_SIZE, rows // (1 + tally.cumulative), products - 1))
    method = TimeStepper(
        dynamics.backend, drift, stepper.states, size, 1, dynamics.tol / 2, True, True
    )
    method.progress = progress
    method.steps_allowed = products // (size + 1) if products < math.inf else math.inf
    # Clipping and rescaling can double an error, hence the factors of 2.
    if not tally.cumulative:
        for index, (vector, error) in enumerate(method.follow(start, spans[still:]), still):
            tally.add(index, tally.observe(vector), 2 * error)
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
                bases = (products - dynamics.products) // (size + 1)
                method.steps_allowed = bases // (len(spans) - index)
            [(both, added)] = method.follow(xp.concat([start, 0 * start]), [span])
            start, integral = both[:length], integral + span * both[length:]
            now, error = spans[index], error + added
            tally.add(index, tally.observe(integral / now), 2 * error)
    spent = dynamics.products + size + 1 > products
    return Stop.PRODUCTS if spent else Stop.ROUNDING
