"""A bound for all time, for a chain that has mixed.

If pi is stationary, ``|p(t) - pi|_1`` never grows. So once a certified p(T) is near a certified pi,
pi answers for every later time. In a periodic class, each cyclic subclass holds its own multiple
of pi, and those multiples rotate.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kryduce.backends import Backend
from kryduce.markov.aggregation.projection import Projection
from kryduce.markov.long_run import graph
from kryduce.markov.long_run.distribution import long_run_distribution
from kryduce.markov.long_run.effort import Effort
from kryduce.markov.uniformization.poisson_weights import UNIT_ROUNDOFF, PoissonWeights
from kryduce.markov.uniformization.uniformized_chain import UniformizedChain
from kryduce.results import Array

MODEL_SHARE = 0.6
"""The share of the tolerance for the model up to T. The rest is for pi, and the distance to it."""

_STATIONARY_SHARE = 1 / 16
# For the sums behind the distance, and for forming an answer from pi.
_ROUNDING = 128 * UNIT_ROUNDOFF


class Rotation(NamedTuple):
    """Each state's cyclic subclass, and each subclass's period, phase and multiple of pi.

    The subclasses of a class are consecutive, in the order of their phases.
    """

    subclasses: np.ndarray
    periods: np.ndarray
    phases: np.ndarray
    multiples: np.ndarray

    def mean(self, first: int, count: int) -> np.ndarray:
        """Return each state's multiple, averaged over `count` steps from step T + `first` on."""
        periods, starts = self.periods, np.arange(self.phases.size) - self.phases
        distinct, which = np.unique(periods, return_inverse=True)
        # Step counts may be beyond any machine integer.
        shift, rest = (np.array([k % int(m) for m in distinct])[which] for k in (first, count))
        newest = (self.phases - shift) % periods
        if count == 1:
            return self.multiples[starts + newest][self.subclasses]
        running = np.concatenate([[0], np.cumsum(self.multiples, dtype=np.longdouble)])
        whole = running[starts + periods] - running[starts]
        oldest = newest + 1 - rest
        partial = running[starts + newest + 1] - running[starts + oldest % periods]
        partial = np.where(rest == 0, 0, partial + whole * (oldest < 0))
        mean = whole / periods * (1 - rest / float(count)) + partial / float(count)
        return mean.astype(np.float64)[self.subclasses]


@dataclass(frozen=True)
class Mixing:
    """The answers after `time`, which are off by at most `gap` more than the one at `time`."""

    backend: Backend
    time: Any
    gap: float
    stationary: Array
    rotation: Rotation | None = None

    def answer(
        self,
        time: Any,
        cumulative: bool,
        early: Callable[[Any], Array],
        observe: Callable[[Array], Array],
    ) -> Array:
        """Return what is observed of the distribution at `time`, or of its average up to then.

        `early` gives the same from the model, for times up to this object's own.
        """
        if time <= self.time:
            return early(time)
        multiples: Any = 1.0
        if self.rotation:
            steps = (0, time - self.time) if cumulative else (time - self.time, 1)
            multiples = self.backend.to_device(self.rotation.mean(*steps))
        late = observe(self.stationary * multiples)
        if not (cumulative and self.time):
            return late
        return early(self.time) * (self.time / time) + late * ((time - self.time) / time)


def bounds_at(
    times: list,
    mixings: list[Mixing | None],
    poisson: PoissonWeights,
    projection: Projection,
    measuring: Callable[[int], int] = lambda last: 0,
) -> list[float]:
    """Bound the error at each time, which its mixing answers for if it has one and is late enough.

    `measuring` gives the further steps of rounding in an answer that reaches a step.
    """
    lasts, extras = [], []
    for time, mixing in zip(times, mixings, strict=True):
        gap = mixing.gap if mixing and time > mixing.time else 0.0
        last, tail_mass = poisson.right_truncation(min(time, mixing.time) if mixing else time)
        lasts.append(last if tail_mass < math.inf else 0)
        extras.append(tail_mass + gap)
    found = projection.certificate.bounds(lasts, [measuring(last) for last in lasts])
    return [bound + extra for bound, extra in zip(found, extras, strict=True)]


def find_mixing(
    uniformized: UniformizedChain,
    projection: Projection,
    start: Array,
    horizon: Any,
    effort: Effort,
) -> tuple[Mixing, float]:
    """Return the best time up to `horizon` from which pi answers, and the bound from there on."""
    backend, chain, tol = uniformized.backend, uniformized.chain, uniformized.tol
    cycles = None
    if chain.kind == "dtmc" and not backend.is_distributed:
        cycles = graph.periods(chain.matrix)
    longest = 1 if cycles is None else max(int(cycles[0].max()), 1)
    found = long_run_distribution(
        chain, backend.to_host(start), tol=_STATIONARY_SHARE * tol / longest, effort=effort
    )
    stationary, poisson = backend.to_device(found.value), uniformized.poisson
    horizon = horizon if math.isfinite(horizon) else 0  # nothing moves
    best = None
    for shrink in (64, 8, 2, 1):
        time = horizon / shrink if chain.kind == "ctmc" else horizon // shrink
        weights = poisson.at(time)
        vector = uniformized.tidy(projection.vector(weights.blocks), start)
        rotation, limit, error = None, stationary, found.error
        if cycles is not None and longest > 1:
            rotation = _rotation(*cycles, chain.matrix, found.value, backend.to_host(vector))
            limit = stationary * backend.to_device(rotation.mean(0, 1))
            error *= float(rotation.multiples.max())
        gap = backend.scalar(backend.norm1(vector - limit)) + 2 * error + _ROUNDING
        bound = projection.certificate.bound(weights.last) + weights.tail_mass + gap
        if best is None or bound < best[1]:
            best = Mixing(backend, time, gap, stationary, rotation), bound
        if bound <= 0.9 * tol:
            break
    assert best is not None
    return best


def _rotation(
    periods: np.ndarray, phases: np.ndarray, matrix: Any, stationary: np.ndarray, vector: np.ndarray
) -> Rotation:
    """Fit each cyclic subclass's multiple of pi to the mass that `vector` has there."""
    number, labels, _ = graph.components(matrix)
    lengths = np.ones(number, dtype=np.int64)
    lengths[labels] = np.maximum(periods, 1)
    starts = np.cumsum(lengths) - lengths
    subclasses, own_periods = starts[labels] + phases, np.repeat(lengths, lengths)
    held, due = (np.bincount(subclasses, x, own_periods.size) for x in (vector, stationary))
    # Any multiples give a rotation that the chain keeps. True ones are at most the period.
    multiples = np.minimum(held / np.where(due > 0, due, np.inf), own_periods)
    own_phases = np.arange(own_periods.size) - np.repeat(starts, lengths)
    return Rotation(subclasses, own_periods, own_phases, multiples)
