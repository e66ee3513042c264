"""`project`: a query's result, from one march or from finer and finer ones."""

from collections import deque
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kryduce.backends import Backend, resolve
from kryduce.errors import InputError
from kryduce.markov.exploration import Model
from kryduce.markov.finite_time.problem import Options
from kryduce.markov.finite_time.projection.answers import Answer, Distributions, Numbers, described
from kryduce.markov.finite_time.projection.march import March
from kryduce.markov.finite_time.projection.query import Query, Stops, reward_of
from kryduce.markov.finite_time.projection.room import Room
from kryduce.markov.finite_time.projection.schedule import Schedule
from kryduce.markov.finite_time.projection.snapshot import Snapshot
from kryduce.markov.finite_time.projection.truncation import Truncator
from kryduce.markov.finite_time.projection.window import Solver
from kryduce.markov.finite_time.solve import parse_times
from kryduce.progress import Progress
from kryduce.results import Result

# What a first march may lose, which shows the size of the answers, and the least for any march.
_PILOT, _FINEST = 1e-2, 1e-290
# Below this budget the rounding of an absolute solve is in the way.
_ENTRYWISE = 1e-10


class Pass(NamedTuple):
    """The answers of one march at the distinct times, and the limit that it met, if any."""

    answers: list[Answer]
    collector: Numbers | Distributions
    cause: str


def project(
    model: Model, query: Query, options: Options, backend: str | Backend | None = None
) -> tuple[Result, str]:
    """Return a query's result, and the warning that it deserves, if any."""
    backend = resolve(backend)
    backend.require_whole("finite state projection")
    blank = described(model, 1)
    asked, single = parse_times(blank, query.times)
    projection = _Projection(model, replace(query, times=sorted(set(asked))), options, backend)
    found, shortfall = projection.absolute() if options.rtol is None else projection.relative()
    place = {time: index for index, time in enumerate(projection.times)}
    answers = [found.answers[place[time]] for time in asked]
    values, errors = [each.value for each in answers], np.array([each.error for each in answers])
    if isinstance(found.collector, Distributions):
        rows, blank = found.collector.gather(values)
    else:
        rows = np.array(values, np.float64)
    with backend.scope():
        value = backend.to_device(rows)
        value, error = (
            (value[0, ...][()], float(errors[0])) if single else (value, backend.to_device(errors))
        )
    solver = projection.solver
    certified = found.collector.certified and solver.certified
    result = Result(value, error, certified, not shortfall, solver.products, solver.factorizations)
    return result.labelled(blank, query.times), shortfall


class _Projection:
    """A checked query, whose times are distinct and rising."""

    def __init__(self, model: Model, query: Query, options: Options, backend: Backend) -> None:
        self._model, self._query, self._options, self.times = model, query, options, query.times
        self._reward, self._stops = (
            reward_of(model, query),
            Stops.of(model, query.target, query.avoid),
        )
        self._scalar = self._reward is not None or query.target is not None
        if options.rtol is not None and not self._scalar:
            raise InputError(
                "rtol applies to a number, not to a whole distribution; name a target, as reward= "
                "here or in reachability"
            )
        self._start = model.initial_states()
        if self._start.shape[1] > 1:
            raise InputError(
                f"the model has {self._start.shape[1]:,} initial states, so it has no start of its "
                "own; give it one, or pass p0 with the chain from model.build(bounds=...)"
            )
        (self._delay,), _ = parse_times(described(model, 1), query.delay)
        self._room = Room(model, backend, options.memory, len(self.times), not self._scalar)
        self.solver = Solver(backend, options)

    def absolute(self) -> tuple[Pass, str]:
        """March once, to `tol`."""
        tol = self._options.tol
        found = self._march(min(max(tol, _FINEST), 0.1))
        for time, answer in reversed(list(zip(self.times, found.answers, strict=True))):
            if not answer.bound <= tol:
                return found, (
                    f"the error at time {time:g} is up to {min(answer.bound, 2):.2g}, above "
                    f"tol={tol:g}: {self._cause(found, 'tol')}"
                )
        return found, ""

    def relative(self) -> tuple[Pass, str]:
        """March with less and less lost, until that is small beside each answer."""
        rtol, budget = self._options.rtol or 0.0, _PILOT
        best = found = self._march(budget)
        while missed := [i for i, answer in enumerate(best.answers) if not self._suffices(answer)]:
            finer = self._finer(budget, best, missed)
            if found.cause or (finer > budget / 2 and self.solver.entrywise):
                time, answer = self.times[missed[-1]], best.answers[missed[-1]]
                cause = self._cause(found, "rtol", budget)
                return best, (
                    f"at time {time:g} the answer {answer.value:.3g} has an error of up to "
                    f"{answer.error:.2g}, outside rtol={rtol:g}: {cause}"
                )
            self.solver.entrywise |= finer < _ENTRYWISE or finer > budget / 2
            budget = min(finer, budget)
            found = self._march(budget)
            pairs = zip(found.answers, best.answers, strict=True)
            best = found._replace(answers=[min(pair, key=lambda x: x.error) for pair in pairs])
        return best, ""

    def _suffices(self, answer: Answer) -> bool:
        rtol, threshold = self._options.rtol or 0.0, self._query.threshold
        if threshold is not None and abs(answer.value - threshold) > answer.error:
            return True
        return answer.error * (1 + rtol) <= rtol * abs(answer.value)

    def _finer(self, budget: float, found: Pass, missed: list[int]) -> float:
        """Return the budget that the answers call for, or twice the digits while they hide."""
        rtol, threshold, wanted = self._options.rtol or 0.0, self._query.threshold, budget
        for i in missed:
            value = found.answers[i].value
            span = float(self.times[i]) if self._query.cumulative else 1.0
            error = max(rtol * abs(value) / (1 + rtol), abs(value - threshold) if threshold else 0)
            size = span * found.collector.size
            wanted = min(wanted, error / (2 * size) if size else 0.0)
        hidden = any(found.answers[i].error > 10 * abs(found.answers[i].value) for i in missed)
        return max(wanted, 1e-3 * budget**2 if hidden else 0.0, _FINEST)

    def _cause(self, found: Pass, argument: str, budget: float = 1.0) -> str:
        if budget <= _FINEST and not found.cause:
            return "it is zero, or too small for double precision; use tol"
        return found.cause or self.solver.cause or f"rounding errors exceed it; raise {argument}"

    def _march(self, budget: float) -> Pass:
        query, now = self._query, Snapshot(0, self._start, np.ones(1))
        collector: Any = Numbers(self._model, self._reward, query.target is not None)
        if not self._scalar:
            collector = Distributions(self._model, self._require)
        phases, cause = self._delays(), ""
        budget /= len(phases) + 1
        with Progress(self._options.progress, "projection", len(phases) + 1, "spans") as bar:
            for stops, span in phases:
                now = _stopped(now, stops)
                if span:
                    march = self._marcher(stops, now, [span], budget)
                    (last,) = deque(march.strides(False, bar), maxlen=1)
                    now, cause = replace(last.end, time=0), cause or march.cause
            now, later = _stopped(now, self._stops), [time for time in self.times if time > 0]
            answers = [collector.at(now)] if len(later) < len(self.times) else []
            if answers and query.cumulative:
                answers = [Answer(0 * answers[0].value, 0.0, 0.0)]
            if later:
                march = self._marcher(self._stops, now, later, budget)
                for stride in march.strides(query.cumulative, bar):
                    total = collector.until(stride) if query.cumulative else None
                    if stride.end.time == self.times[len(answers)]:
                        answers.append(total or collector.at(stride.end))
                cause = cause or march.cause
        return Pass(answers, collector, cause)

    def _marcher(self, stops: Stops, now: Snapshot, times: list, budget: float) -> March:
        model, room = self._model, self._room
        schedule = Schedule(times, budget, model.kind == "dtmc", room.times_at_once)
        return March(Truncator(model, stops), self.solver, room, now, schedule)

    def _delays(self) -> list[tuple[Stops, float]]:
        """Return the phases of the delay. A step may end it in a state that it must avoid."""
        stops = Stops.of(self._model, None, self._query.avoid_in_delay)
        if self._model.kind == "dtmc" and stops.avoid and self._delay:
            return [(stops, self._delay - 1), (Stops(), 1)]
        return [(stops, self._delay)] if self._delay else []

    def _require(self, states: int) -> None:
        needed = 16 * states * len(self.times)
        if needed > self._room.memory:
            raise InputError(
                f"the distributions at {len(self.times)} times cover {states:,} states or more, "
                f"which takes over {needed} bytes; allow more memory, or ask for fewer times or "
                "a reward"
            )


def _stopped(now: Snapshot, stops: Stops) -> Snapshot:
    """Take out the mass that is on a target, or on a state to avoid."""
    success, stopped = stops.masks(now.states)
    reached = now.reached + float(now.mass[success].sum())
    return replace(now, states=now.states[:, ~stopped], mass=now.mass[~stopped], reached=reached)
