"""The calls to the library's solvers, from one start or from every state, as enclosures."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from kryduce.backends import Backend
from kryduce.errors import collected_warnings
from kryduce.logic.answers import ROUGH, Evidence, tolerance
from kryduce.logic.enclosure import Enclosure
from kryduce.logic.qualitative import Graph
from kryduce.markov.chains import paths
from kryduce.markov.chains.absorbing import AbsorbingOperator
from kryduce.markov.chains.chain import Chain
from kryduce.markov.finite_time.reachability import reachability
from kryduce.markov.finite_time.transient import transient
from kryduce.markov.long_run import state_values
from kryduce.markov.long_run.distribution import long_run_distribution
from kryduce.markov.long_run.effort import Effort
from kryduce.markov.uniformization.poisson_weights import UNIT_ROUNDOFF
from kryduce.progress import Progress

Job = tuple[Enclosure, float]
"""A reward and a time. An infinite time asks for the long-run average."""

_PAIRWISE_ROUNDOFF = 64 * UNIT_ROUNDOFF
_SMALLEST = math.ulp(0)
_DISTRIBUTIONS_AT_ONCE = 2**24
_LONG_RUN_CAUSE = (
    "the long-run solvers could not certify more: it asks for more than doubles hold, or the "
    "chain fills in too much for elimination and mixes too slowly for iteration"
)


@dataclass(frozen=True)
class Numerics:
    """Where to start (None for every state), and how accurately to answer (None for roughly)."""

    start: np.ndarray | None
    rtol: float | None
    backend: Backend
    progress: bool
    evidence: Evidence

    def backward(self, rtol: float | None) -> "Numerics":
        """Return the same for every state, with another tolerance."""
        return replace(self, start=None, rtol=rtol)

    def from_start(self, values: Enclosure) -> Enclosure:
        """Return the mean of the states' values from the start, if there is one."""
        if self.start is None:
            return values
        states = np.flatnonzero(self.start)
        values = values.take(states)
        return values if states.size == 1 else _mean(self.start[states], 0.0, values)

    def reachability(self, chain: Chain, target: Any, avoid: Any, times: list) -> list[Enclosure]:
        """Return the chance of meeting a target by each finite time."""
        return self._timed(reachability, chain, target, times, avoid=avoid)

    def transient(
        self, chain: Chain, reward: Any, times: list, cumulative: bool
    ) -> list[Enclosure]:
        """Return an exact reward's expectation at each finite time, or up to it."""
        return self._timed(transient, chain, times, reward=reward, cumulative=cumulative)

    def until(self, chain: Chain, target: np.ndarray, avoid: np.ndarray) -> Enclosure:
        """Return the chance of ever meeting a target."""
        return self._untimed(state_values.until_probability, chain, target, avoid)

    def accumulated(self, chain: Chain, target: Any, reward: np.ndarray) -> Enclosure:
        """Return the reward until a target, or for all time. It has no scale to be rough on."""
        relative = replace(self, rtol=self.rtol or 1e-7)
        return relative._untimed(state_values.accumulated_reward, chain, target, reward)

    def expectations(
        self, chain: Chain, jobs: list[Job], cumulative: bool = False
    ) -> list[Enclosure]:
        """Return each reward's expectation at its time, or up to it.

        Several rewards are first read from one distribution. Those for which its absolute error is
        too large get a computation of their own.
        """
        found: dict[int, Enclosure] = {}
        for index, (reward, time) in enumerate(jobs):
            if time == 0:
                values = Enclosure.exact(np.zeros(chain.states)) if cumulative else reward
                found[index] = self.from_start(values)
        waiting = {index: job for index, job in enumerate(jobs) if index not in found}
        if self.start is not None and len({id(reward) for reward, _ in waiting.values()}) > 1:
            found |= self._from_distributions(chain, waiting, cumulative)
        by_reward: dict[int, list[int]] = {}
        for index in waiting.keys() - found.keys():
            by_reward.setdefault(id(jobs[index][0]), []).append(index)
        for indices in by_reward.values():
            reward, times = jobs[indices[0]][0], [jobs[index][1] for index in indices]
            found.update(
                zip(indices, self._expected(chain, reward, times, cumulative), strict=True)
            )
        return [found[index] for index in range(len(jobs))]

    def _from_distributions(
        self, chain: Chain, jobs: dict[int, Job], cumulative: bool
    ) -> dict[int, Enclosure]:
        times = sorted({time for _, time in jobs.values()})
        if len(times) * chain.states > _DISTRIBUTIONS_AT_ONCE:
            return {}
        options: Any = {"tol": min(ROUGH, (self.rtol or 1) * 1e-3)}
        if times == [math.inf]:
            with Progress(self.progress, "long run") as bar:
                effort = Effort(self.backend, progress=bar)
                result = long_run_distribution(chain, self.start, effort=effort, **options)
            vectors, errors = [result.value], [result.error]
        else:
            options |= {"cumulative": cumulative, "backend": self.backend}
            with collected_warnings():
                result = transient(chain, self.start, times, progress=self.progress, **options)
            vectors, errors = map(self._on_host, (result.value, result.error))
        self.evidence.add(result)
        known = dict(zip(times, zip(vectors, errors, strict=True), strict=True))
        found = {index: _mean(*known[time], reward) for index, (reward, time) in jobs.items()}
        return {index: each for index, each in found.items() if each.meets(self.rtol)[0]}

    def _expected(
        self, chain: Chain, reward: Enclosure, times: list, cumulative: bool
    ) -> list[Enclosure]:
        if times[0] == math.inf:
            scale = float(np.abs(reward.value).max()) or 1.0
            average = self._untimed(state_values.average_reward, chain, reward.value, scale=scale)
            return [average] * len(times)
        if reward.is_exact.all():
            return self.transient(chain, reward.value, times, cumulative)
        # A reward with errors is a probability. Its errors count by their mean, which is at most
        # their largest, and at most the largest relative one times the answer.
        half = replace(self, rtol=self.rtol and self.rtol / 2)
        errors, relative = reward.error, float(reward.relative_error.max()) * (1 + 1e-9)
        answers = half.transient(chain, reward.value, times, False)
        with np.errstate(invalid="ignore"):
            found = [x.widened(np.fmin(errors.max(), relative * x.high)) for x in answers]
        if all(each.meets(self.rtol).all() for each in found):
            return found
        means = replace(self, rtol=0.1).transient(chain, errors, times, False)
        pairs = zip(found, answers, means, strict=True)
        return [first.narrowed(answer.widened(mean.high)) for first, answer, mean in pairs]

    def _timed(self, routine: Callable, chain: Chain, *question: Any, **options: Any) -> Any:
        options |= tolerance(self.rtol) | {"backend": self.backend, "progress": self.progress}
        start = "all" if self.start is None else self.start
        if self.start is None and "all" in (chain.names or ()):
            chain = copy.copy(chain)
            chain.names = None
        with collected_warnings() as causes:
            result = routine(chain, start, *question, **options)
        self.evidence.add(result)
        self.evidence.causes += [each.partition(": ")[2] or each for each in causes]
        return list(map(Enclosure.around, *map(self._on_host, (result.value, result.error))))

    def _untimed(self, routine: Callable, *question: Any, scale: float = 1.0) -> Enclosure:
        with Progress(self.progress, "long run") as bar:
            options = tolerance(self.rtol, scale) | {"effort": Effort(self.backend, progress=bar)}
            result = routine(*question, start=self.start, **options)
        self.evidence.add(result)
        self.evidence.causes += [] if result.converged else [_LONG_RUN_CAUSE]
        return Enclosure.around(result.value, result.error)

    def _on_host(self, array: Any) -> Any:
        with self.backend.scope():
            return self.backend.to_host(array)


def _mean(weights: np.ndarray, error: float, values: Enclosure) -> Enclosure:
    """Return the sum of values times weights that are not negative, and within a 1-norm error."""
    sizes = np.maximum(np.abs(values.low), np.abs(values.high))
    doubts = _PAIRWISE_ROUNDOFF * sizes + (0 if values.low is values.high else values.error)
    bound = error * sizes.max() + np.sum(weights * doubts) + sizes.size * _SMALLEST * sizes.any()
    return Enclosure.around(np.sum(weights * values.value), bound * (1 + _PAIRWISE_ROUNDOFF))


def stopped(chain: Chain, moving: np.ndarray, backend: Backend) -> Chain:
    """Return the chain in which the states outside a mask are absorbing."""
    if moving.all():
        return chain
    if chain.is_operator:
        operator = AbsorbingOperator(backend, chain, ~moving)
        return Chain(operator, kind=chain.kind, leaky=chain.leaky, rate=chain.rate)
    matrix = paths.stopped(chain.matrix, ~moving)
    if chain.kind == "dtmc":
        matrix = matrix + sp.diags_array(1.0 * ~moving, format="csr")
    return Chain(matrix, kind=chain.kind, leaky=chain.leaky)


def one_step(chain: Chain, moves: Graph, values: Enclosure) -> Enclosure:
    """Return the mean of probabilities over the next state, self-loops included."""
    matrix, loops = moves.rates.moves, moves.loops
    exits = 1.0 if chain.kind == "dtmc" else loops - chain.matrix.diagonal()
    value, low, high = ((matrix @ part + loops * part) / exits for part in values)
    terms = 2 * np.diff(matrix.indptr) + 8
    rounding = terms * (UNIT_ROUNDOFF * high + _SMALLEST / np.minimum(exits, 1))
    if chain.kind == "dtmc" and values.low is values.high:
        # Multiples of 2**-52 up to 1 add up exactly, so a fair coin's 1/2 can be compared with 1/2.
        inexact = (chain.matrix.data * 2.0**52) % 1 != 0
        if not inexact.any() and np.isin(values.value, (0, 1)).all():
            return Enclosure.exact(value)
    return Enclosure(value, low, high).widened(rounding).clipped(0.0, 1.0)
