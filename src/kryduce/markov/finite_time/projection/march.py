"""Moving a finite set of states along with the mass, window by window.

Each window is solved up to some checkpoints. The last one at which little enough has been lost is
accepted, and what was lost by the window's end shows where the set must grow. States that hold
next to nothing, and pass next to nothing on, are dropped.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from kryduce.markov.finite_time.projection.growth import Growth
from kryduce.markov.finite_time.projection.room import Room
from kryduce.markov.finite_time.projection.schedule import Schedule
from kryduce.markov.finite_time.projection.snapshot import Snapshot, Stride
from kryduce.markov.finite_time.projection.truncation import Truncation, Truncator
from kryduce.markov.finite_time.projection.window import OutOfWork, Sample, Solver
from kryduce.progress import Progress

# A solve of fewer nominal nanoseconds than this takes less time than changing the set.
_CHEAP = 3e6
# In one round a set gains at most this many times its size, and this many states more.
_MOST_GAIN, _SMALL_SET = 4, 2000
# Dropped states may take this share of an allowance, and must be this share of the set.
_DROPPED_SHARE, _WORTH_DROPPING = 0.1, 0.25
_MOST_LAYERS, _FEW_STOPS = 64, 4
# A periodic chain holds nothing in states that it will need within this many steps.
_PHASES = 3
# This share of the mass, if it stays in the set, shows where the bulk is going.
_VISIBLE = 0.02


class March:
    """Follows a model from a snapshot at time 0, losing no more mass than the schedule allows.

    Attributes
    ----------
    cause : str
        Why more was lost, if a limit was met.
    """

    def __init__(
        self, truncator: Truncator, solver: Solver, room: Room, now: Snapshot, schedule: Schedule
    ) -> None:
        self._truncator, self._solver, self._room = truncator, solver, room
        self._now, self._schedule, self._growth = now, schedule, Growth(truncator)
        self._truncation: Truncation | None = None
        self._guesses = now.states[:, :0]
        self._failures, self._cheap, self._frozen, self.cause = 0, True, "", ""
        self._contained = False
        self._cleared: float | None = None

    def strides(self, average: bool, bar: Progress) -> Iterator[Stride]:
        """Yield strides up to the last time. Each of the schedule's times ends one of them."""
        schedule = self._schedule
        while schedule.waiting and self._now.mass.sum() > _DROPPED_SHARE * schedule.allowance():
            before = self._now.time
            try:
                yield from self._attempt(average)
            except OutOfWork:
                self.cause = self._solver.out_of_work
                break
            bar.advance((self._now.time - before) / schedule.end)
            bar.note(states=self._now.mass.size, error=self._now.bound)
        for time in schedule.waiting:
            end = self._now.emptied(time)
            yield Stride(self._now.time, end, end if average else None, False)

    def _attempt(self, average: bool) -> Iterator[Stride]:
        """Solve one window, accept what can be, and prepare the next."""
        truncation, schedule, cost = self._current(), self._schedule, self._solver.cost
        before, stops = self._now, schedule.stops(float(truncation.exits.max()))
        self._room.note(truncation, stops[-1] - before.time)
        # While the bulk may leave the set, the times that were asked are not worth their vectors.
        if len(stops) > _FEW_STOPS and not self._contained and not self._limit(truncation):
            self._failures += 1
            self._adapt(truncation, before, self._solve(truncation, stops[-1:]))
            return
        samples = self._solve(truncation, stops)
        self._cheap = self._solver.cost - cost < _CHEAP
        count = self._accepted(stops, samples)
        if not count and (cause := self._limit(truncation)):
            if self._make_room(truncation, stops[-1] - before.time, samples):
                return
            self.cause, count = cause, len(stops)
            schedule.tolerate(truncation.lost(samples[-1].vector))
        if count:
            yield from self._advance(truncation, stops[:count], samples, average)
        self._failures = 0 if count else self._failures + 1
        if schedule.waiting:
            self._adapt(truncation, before, samples[max(count - 1, 0) :])

    def _current(self) -> Truncation:
        if self._truncation is None:
            now, guesses, self._guesses = self._now, self._guesses, self._guesses[:, :0].copy()
            self._truncation, mass = self._truncator.truncate(now.states, now.mass, guesses)
            self._now = replace(
                now, states=self._truncation.states, mass=mass, rim=self._truncation.rim
            )
        return self._truncation

    def _solve(self, truncation: Truncation, stops: list, average: bool = False) -> list[Sample]:
        """Return a sample for each stop."""
        now, solver = self._now, self._solver
        spans = sorted({time - now.time for time in stops})
        allowance, memory = self._schedule.allowance(stops[-1]), self._room.for_vectors(truncation)
        found = solver.samples(truncation, now.mass, spans, allowance, memory, average)
        by_span = dict(zip(spans, found, strict=True))
        return [by_span[time - now.time] for time in stops]

    def _accepted(self, stops: list, samples: list[Sample]) -> int:
        """Return how many of the stops are reached with little lost, or less than can be seen."""
        for count in range(len(stops), 0, -1):
            vector, error, _ = samples[count - 1]
            allowance = self._schedule.acceptable(stops[count - 1])
            if self._current().lost(vector) <= max(allowance - error, error):
                return count
        return 0

    def _advance(
        self, truncation: Truncation, stops: list, samples: list[Sample], average: bool
    ) -> Iterator[Stride]:
        """Yield a stride for each time that was asked among the stops, and for the last stop."""
        now = self._now
        chosen = [i for i, time in enumerate(stops[:-1]) if self._schedule.is_asked(time)]
        chosen.append(len(stops) - 1)
        means = self._solve(truncation, [stops[i] for i in chosen], True) if average else None
        for number, i in enumerate(chosen):
            end = now.after(stops[i], samples[i])
            mean = now.after(stops[i], means[number]) if means else None
            yield Stride(now.time, end, mean, i == chosen[-1])
        self._now = end
        self._schedule.advance(end.time, end.lost + end.error - now.lost - now.error)

    def _limit(self, truncation: Truncation) -> str:
        """Say why a set that loses too much must not grow, if so."""
        room, time = self._room, self._now.time
        self._frozen = self._frozen or room.explosion(truncation, time, self._schedule.end)
        if self._solver.is_tired:
            self._frozen = self._frozen or self._solver.out_of_work
        return self._frozen or room.shortage(truncation)

    def _make_room(self, truncation: Truncation, span: float, samples: list[Sample]) -> bool:
        """Try to do with the memory: drop what is not needed, or else take a shorter window."""
        if self._frozen:
            return False
        size, mass = truncation.size, self._now.mass
        if self._cleared != self._now.time:
            self._cleared = self._now.time
            self._prune(truncation, [mass, *(sample.vector[:size] for sample in samples)])
            if self._now.mass.size < size:
                self._truncation = None
                return True
        moving = truncation.speed(mass) * span > 2
        if moving and self._schedule.shorten():
            self._cleared = None
            return True
        return False

    def _adapt(self, truncation: Truncation, before: Snapshot, ahead: list[Sample]) -> None:
        """Choose the next window's length and states, given the samples from its start on."""
        schedule, size, last = self._schedule, truncation.size, ahead[-1].vector
        inside, lost, stretch = float(last[:size].sum()), truncation.lost(last), 1.0
        self._contained = lost <= max(inside + float(last[-2:].sum()), schedule.allowance())
        if self._contained:
            speed = truncation.speed(last[:size], ahead[-1].error)
            stretch = schedule.rescale(speed, float(truncation.exits.max()), size, self._cheap)
        allowance = schedule.allowance(schedule.window_end)
        if not self._failures and (not self._cheap or 2 * size > self._room.states):
            self._prune(truncation, [sample.vector[:size] for sample in ahead])
        rim = last[size:-2] * max(stretch, 1)
        if (self._failures or rim.sum() > allowance / 2) and not self._frozen:
            most = min(_MOST_GAIN * size + _SMALL_SET, self._room.states - self._now.mass.size)
            bulk = last[:size] if inside > _VISIBLE * lost else before.mass
            layers = min(2 ** min(self._failures, 16) // 4, _MOST_LAYERS)
            self._guesses = self._growth.guesses(
                truncation, rim, allowance, bulk, max(int(most), 0), layers
            )
        if self._guesses.size or self._now.mass.size < size:
            self._truncation = None

    def _prune(self, truncation: Truncation, ahead: list[np.ndarray]) -> None:
        """Drop the states that matter least, now and at the checkpoints ahead."""
        if any(np.minimum(one, later).sum() < 1e-3 * later.sum() for one, later in pairwise(ahead)):
            return  # the mass crosses states that no checkpoint shows
        now, schedule = self._now, self._schedule
        allowance = schedule.allowance(schedule.window_end)
        per_time = schedule.allowance() / (schedule.end - now.time)
        most = np.max(ahead, axis=0)
        for _ in range(_PHASES if truncation.chain.kind == "dtmc" else 0):
            most = np.maximum(most, truncation.multiply(most))
        with np.errstate(over="ignore"):
            scores = most / allowance * (1 + truncation.exits * (allowance / per_time))
        order = np.argsort(scores)
        count = int(np.searchsorted(np.cumsum(scores[order]), _DROPPED_SHARE))
        crowded = 2 * order.size > self._room.states
        if _WORTH_DROPPING * order.size / (4 if crowded else 1) <= count < order.size:
            kept, dropped = np.sort(order[count:]), float(now.mass[order[:count]].sum())
            schedule.spend(dropped)
            self._now = replace(
                now, states=now.states[:, kept], mass=now.mass[kept], lost=now.lost + dropped
            )
