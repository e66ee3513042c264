"""Answering queries on a finite chain, by the routines for finite time and for the long run."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from kryduce.backends import Backend
from kryduce.errors import InputError
from kryduce.expressions import Node
from kryduce.logic.answers import Evidence
from kryduce.logic.enclosure import Enclosure, hull, where
from kryduce.logic.numerics import Numerics, one_step, stopped
from kryduce.logic.qualitative import Graph, Possible, Race
from kryduce.logic.queries import PROBABILITIES, Query
from kryduce.logic.subjects import ChainSubject

Masks = Sequence[np.ndarray]


class ChainSolver:
    """Solves a family of queries, from one start or from every state.

    A probability or a reward moves one way as the conditions in it grow. So where a condition is
    undecided, solving with its least set of states and with its greatest gives the bounds.
    """

    def __init__(
        self,
        subject: ChainSubject,
        condition: Callable[[Node], Enclosure],
        backend: Backend,
        progress: bool,
    ) -> None:
        self._subject, self._chain, self._condition = subject, subject.chain, condition
        self._backend, self._progress = backend, progress
        self._graph, self.evidence = Graph(subject.chain), Evidence()

    def prepare(self, node: Node) -> list[Enclosure]:
        """Evaluate the conditions of a query."""
        return [self._condition(arg) for arg in node.args]

    def grades(self, node: Node, states: np.ndarray) -> Enclosure | None:
        """Return 0 or 1 where the graph shows that a probability is that, and elsewhere 1/2."""
        if self._chain.is_operator:
            return None
        start = self._subject.start(states[0]) if states[0] < 0 else None

        def graded(masks: Masks) -> Enclosure:
            found = self._graph.possible(node.value, *masks)
            if found is None:
                return Enclosure.exact(np.full(self._chain.states, np.nan))
            success, failure = _seen_from(start, found)
            return Enclosure.exact(np.where(success & failure, 0.5, success))

        conditions = self.prepare(node)
        if all(each.low is each.high for each in conditions):
            found = graded([each.value for each in conditions])
        else:
            found = _joined(*map(graded, zip(*conditions, strict=True)))
        if np.isnan(found.low + found.high).any():
            return None
        return found if start is not None else found.take(states)

    def solve(self, nodes: list[Node], state: int | None, rtol: float | None) -> list[Enclosure]:
        """Answer queries of one family from a state, or from every state if that is None."""
        start = None if state is None else self._subject.start(state)
        numerics = Numerics(start, rtol, self._backend, self._progress, self.evidence)
        queries = [node.value for node in nodes]
        conditions = [self.prepare(node) for node in nodes]

        def solved(part: int) -> list[Enclosure]:
            masks = [[each[part] for each in its] for its in conditions]
            found = self._solve(numerics, queries, masks)
            return [self._pinned(start, *each) for each in zip(queries, masks, found, strict=True)]

        if all(each.low is each.high for its in conditions for each in its):
            return solved(0)
        if queries[0].kind == "reach" and self._reward(queries[0]).min() < 0:
            return [each.widened(math.inf) for each in solved(0)]
        return [_joined(*parts) for parts in zip(solved(0), solved(1), solved(2), strict=True)]

    def _reward(self, query: Query) -> np.ndarray:
        if query.reward is None:
            return np.ones(self._chain.states)
        if query.kind == "instant":
            return self._chain.state_reward(query.reward)
        return self._chain.rewards[query.reward]

    def _solve(self, numerics: Numerics, queries: list[Query], masks: Any) -> list[Enclosure]:
        query, chain = queries[0], self._chain
        if query.kind == "until":
            if query.delay is not None:
                return self._delayed(numerics, queries, *masks[0])
            stay, goal = masks[0]
            race = Race.of(stay, goal, query.negated)
            return self._race(numerics, race, [each.time for each in queries])
        if query.kind == "next":
            return [numerics.from_start(self._step(Enclosure.exact(1.0 * masks[0][0])))]
        if query.kind in ("reach", "total"):
            target = masks[0][0] if masks[0] else None
            return [numerics.accumulated(chain, target, self._reward(query))]
        if query.time == math.inf and chain.leaky and not self._graph.recurrent.any():
            raise InputError(
                "in the long run this leaky chain loses all its mass; if it truncates a model, "
                "check the model itself with bounds, which blocks the moves beyond them"
            )
        rewards: dict[Any, Enclosure] = {}
        jobs = []
        for each, its in zip(queries, masks, strict=True):
            if (key := id(its[0]) if its else each.reward) not in rewards:
                rewards[key] = Enclosure.exact(1.0 * its[0] if its else self._reward(each))
            jobs.append((rewards[key], each.time))
        return numerics.expectations(chain, jobs, cumulative=query.kind == "cumulative")

    def _race(self, numerics: Numerics, race: Race, times: list[float]) -> list[Enclosure]:
        chain, lost = self._chain, ~(race.open | race.won)
        found = {}
        if math.inf in times:
            found[math.inf] = numerics.until(chain, self._graph.lasting(race), lost)
        if 0 in times:
            found[0] = numerics.from_start(Enclosure.exact(1.0 * race.ahead))
        if finite := sorted(set(times) - found.keys()):
            if race.negated:  # the mass that survives, since 1 less the rest would cancel
                ahead = Enclosure.exact(1.0 * race.ahead)
                within = stopped(chain, race.open, self._backend)
                answers = numerics.expectations(within, [(ahead, time) for time in finite])
            else:
                answers = numerics.reachability(chain, race.won, lost, finite)
            found.update(zip(finite, answers, strict=True))
        return [found[time] for time in times]

    def _delayed(
        self, numerics: Numerics, queries: list[Any], stay: np.ndarray, goal: np.ndarray
    ) -> list[Enclosure]:
        """Solve the second phase backward, and take it as a reward at the end of the first."""
        negated, times = queries[0].negated, sorted({each.time for each in queries})
        steps = int(self._chain.kind == "dtmc" and not stay.all())
        left_early = Enclosure.exact(float(negated))
        if numerics.start is not None and not numerics.start[stay].any():
            return [left_early] * len(queries)
        race, rtol = Race.of(stay, goal, negated), numerics.rtol
        within = stopped(self._chain, stay, self._backend)
        found: list[Enclosure] = []
        for inner in [None] if rtol is None else [None, rtol / 4]:
            rewards, backward = {}, numerics.backward(inner)
            for time, chance in zip(times, self._race(backward, race, times), strict=True):
                query = Query("until", time, negated=negated)
                chance = self._pinned(None, query, [stay, goal], chance)
                # In discrete time, the state at the end of the delay may lie outside `stay`.
                rewards[time] = where(stay, self._step(chance) if steps else chance, left_early)
            jobs = [(rewards[each.time], each.delay - steps) for each in queries]
            found = numerics.expectations(within, jobs)
            exact = all(each.is_exact.all() for each in rewards.values())
            if exact or all(each.meets(rtol).all() for each in found):
                break
        return found

    def _step(self, values: Enclosure) -> Enclosure:
        if self._chain.is_operator:
            raise InputError("a next step needs the chain's entries, which an operator hides")
        self.evidence.products += 1
        return one_step(self._chain, self._graph, values)

    def _pinned(
        self, start: np.ndarray | None, query: Query, masks: Masks, found: Enclosure
    ) -> Enclosure:
        """Make the probabilities exact that the graph shows to be 0 or 1."""
        if query.kind not in PROBABILITIES:
            return found
        found = found.clipped(0.0, 1.0)
        touches = ((found.low <= 0) | (found.high >= 1)) & ~found.is_exact
        if self._chain.is_operator or not touches.any():
            return found
        possible = self._graph.possible(query, *masks)
        if possible is None:
            return found
        success, failure = _seen_from(start, possible)
        return where(success & failure, found, Enclosure.exact(1.0 * success))


def _seen_from(start: np.ndarray | None, found: Possible) -> Possible:
    if start is None:
        return found
    return Possible(*(np.array([each[start > 0].any()]) for each in found))


def _joined(best: Enclosure, least: Enclosure, greatest: Enclosure) -> Enclosure:
    """Bound a value that is monotone in a set, given it for the least set and for the greatest."""
    _, low, high = hull(least, greatest)
    return Enclosure(np.clip(best.value, low, high), low, high)
