"""Answering time-bounded queries on an infinite model, by finite state projection."""

import math
from typing import Any

import numpy as np

from kryduce.backends import Backend
from kryduce.expressions import Node, combine, literal, subtrees
from kryduce.logic.answers import Evidence, tolerance
from kryduce.logic.enclosure import Enclosure
from kryduce.logic.queries import PROBABILITIES, is_plain
from kryduce.logic.subjects import InfiniteSubject
from kryduce.markov.exploration.state_space import reward_names
from kryduce.markov.finite_time import projection
from kryduce.markov.finite_time.problem import Options


def beyond_projection(tree: Node) -> tuple[Node, str] | None:
    """Return a part of a property that needs all states of a model, and what kind of part it is."""
    for node in subtrees(tree):
        if node.op == "filter":
            return node, "a filter"
        if node.op != "query":
            continue
        if not all(map(is_plain, node.args)):
            return node, "a nested operator"
        if node.value.negated and node.value.delay is not None and node.args[0].value is not True:
            return node, "W or R with a lower time bound"
        if node.value.time == math.inf and node.value.kind != "next":
            return node, "a question about the long run"
    return None


class ProjectionSolver:
    """Solves the queries that `beyond_projection` lets pass, from the model's initial state."""

    def __init__(self, subject: InfiniteSubject, backend: Backend, progress: bool) -> None:
        self._subject, self._backend, self._progress = subject, backend, progress
        self.evidence = Evidence()

    def prepare(self, node: Node) -> None:
        """Do nothing, since conditions are evaluated as the states are found."""

    def grades(self, node: Node, states: np.ndarray) -> None:
        """Return None, since there is no graph to search."""

    def solve(self, nodes: list[Node], state: int, rtol: float | None) -> list[Enclosure]:
        """Answer queries, with one computation for all that differ only in their time."""
        groups: dict[Any, list[Node]] = {}
        for node in nodes:
            groups.setdefault((node.args, node.value._replace(time=0)), []).append(node)
        found: dict[Node, Enclosure] = {}
        for group in groups.values():
            first, times = group[0], [node.value.time for node in group]
            is_next = first.value.kind == "next"
            answers = [self._next(first)] if is_next else self._projected(first, times, rtol)
            if first.value.kind in PROBABILITIES:
                answers = [each.clipped(0.0, 1.0) for each in answers]
            found.update(zip(group, answers, strict=True))
        return [found[node] for node in nodes]

    def _next(self, node: Node) -> Enclosure:
        _, rates, targets = self._subject.model.moves(self._subject.initial)
        holds = self._subject.on(node.args[0], targets)
        chance = math.fsum(rates[holds]) / math.fsum(rates)
        return Enclosure.around(chance, 0.0 if holds.all() else 4 * math.ulp(chance) * holds.any())

    def _projected(self, node: Node, times: list, rtol: float | None) -> list[Enclosure]:
        query, model = node.value, self._subject.model
        parts: dict[str, Any]
        if query.kind == "until":
            stay, goal = node.args
            left = combine("!", stay)
            parts = {"target": goal, "avoid": left}
            if query.negated:
                won = combine("&", left, combine("!", goal))
                parts = {"target": won, "avoid": goal, "reward": literal(1.0)}
            if query.delay is not None:
                parts |= {"delay": query.delay, "avoid_in_delay": left}
        elif query.kind == "at":
            parts = {"reward": node.args[0]}
        else:
            names = reward_names([each.name for each in model.definition.rewards])
            structure = projection.Structure(names.index(query.reward))
            parts = {"reward": structure, "cumulative": query.kind == "cumulative"}
        options = Options(progress=self._progress, **tolerance(rtol))
        asked = projection.Query(times, **parts)
        result, shortfall = projection.project(model, asked, options, self._backend)
        self.evidence.add(result)
        self.evidence.causes += [shortfall] if shortfall else []
        with self._backend.scope():
            values, errors = map(self._backend.to_host, (result.value, result.error))
        return list(map(Enclosure.around, values, errors))
