"""Checking the properties that share one chain, and saying why an answer falls short."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from kryduce.backends import Backend, resolve
from kryduce.errors import InputError
from kryduce.expressions import Node, subtrees
from kryduce.logic import filters
from kryduce.logic.chain_solver import ChainSolver
from kryduce.logic.enclosure import Enclosure
from kryduce.logic.evaluation import Evaluator
from kryduce.logic.plan import Stage
from kryduce.logic.projection_solver import ProjectionSolver, beyond_projection
from kryduce.logic.queries import VECTOR_FILTERS, depends_on_state
from kryduce.logic.subjects import ChainSubject, InfiniteSubject
from kryduce.markov.chains.chain import Chain
from kryduce.markov.exploration import TooManyStates
from kryduce.markov.long_run.rates import rates_of
from kryduce.results import Result

STATES_IF_FINITE = 50_000
"""A model with an unbounded variable counts as infinite if it has more states than this."""

STATES_IF_PROJECTABLE = 10_000_000
"""A finite model with more states than this is projected too, if its properties allow that."""

_REMEDY = (
    "Truncate it with bounds (--bounds on the command line), or if it is finite raise max_states "
    "(--max-states)"
)


class Session:
    """The built model of a stage, and all that has been computed on it.

    Attributes
    ----------
    states : int or None
        None if the model is infinite.
    backend : Backend
    """

    def __init__(
        self,
        stage: Stage,
        bounds: Mapping[str, Any] | None,
        max_states: int | None,
        backend: str | Backend | None,
        progress: bool,
    ) -> None:
        subject = _built(stage, bounds, max_states, progress)
        self._is_truncated = bool(bounds) and subject.chain.leaky
        if self._is_truncated:
            subject = ChainSubject(_blocked(subject.chain))
        self._subject, self.states = subject, subject.size
        self._limit = max_states or STATES_IF_FINITE
        finite = self.states is not None
        self.backend = chosen = resolve(backend, subject.chain.home if finite else None)

        def solver(condition: Callable[[Node], Enclosure]) -> ChainSolver | ProjectionSolver:
            if finite:
                return ChainSolver(subject, condition, chosen, progress)
            return ProjectionSolver(subject, chosen, progress)

        self._evaluator = Evaluator(subject, solver)
        trees = [task.tree for task in stage.tasks]
        self._evaluator.answers.expect(t for t in trees if finite or not beyond_projection(t))

    def answer(self, tree: Node, rtol: float) -> tuple[Result, str, str]:
        """Return a property's result on the host, its form, and why it falls short, if it does."""
        if self.states is None:
            self._require_projection(tree)
        answers = self._evaluator.answers
        evidence = answers.solver.evidence
        evidence.products = evidence.factorizations = 0
        form, evaluate = self._question(tree)
        found = self._evaluator.within(evaluate, rtol)
        converged = bool(found.meets(rtol).all())
        value, error = found.value, found.error
        if form in ("number", "truth"):
            value, error = value.item(), error.item()
        certified = not self._is_truncated and answers.estimated.isdisjoint(subtrees(tree))
        work = evidence.products, evidence.factorizations
        message = "" if converged else self._shortfall(tree, found, rtol)
        return Result(value, error, certified, converged, *work), form, message

    def _question(self, tree: Node) -> tuple[str, Callable[[float], Enclosure]]:
        evaluator, form = self._evaluator, "truth" if tree.type == "bool" else "number"
        if tree.op == "filter" and tree.value in VECTOR_FILTERS:
            form = "range" if tree.value == "range" else "list"
            return form, lambda rtol: filters.whole(evaluator, tree, rtol)
        starts = self._subject.starts if depends_on_state(tree) else np.zeros(1, np.intp)
        if starts.size == 1:
            return form, lambda rtol: evaluator.evaluate(tree, starts, rtol)
        initial = filters.Selection(evaluator, tree, starts, Enclosure.exact(starts >= 0))
        if form == "truth":
            return form, lambda rtol: initial.quantified("forall")
        return "range", initial.range

    def _require_projection(self, tree: Node) -> None:
        why = f"the model has an unbounded variable and over {self._limit:,} states"
        if self._subject.starts.size > 1:
            raise InputError(f"{why}, so it must have one initial state. {_REMEDY}")
        if found := beyond_projection(tree):
            raise found[0].fault(
                f"{found[1]} needs all states, but {why}, and may be infinite. {_REMEDY}"
            )

    def _shortfall(self, tree: Node, found: Enclosure, rtol: float) -> str:
        if found.value.dtype == bool:
            message = "the error bounds do not decide the property, so its value is only a guess"
        else:
            worst = found.take([int(np.argmax(found.relative_error))])
            message = (
                f"rtol={rtol:g} was not met: the value is only known to lie between "
                f"{float(worst.low[0])!r} and {float(worst.high[0])!r}"
            )
        causes = self._evaluator.answers.causes
        cause = next((causes[node] for node in subtrees(tree) if node in causes), "")
        if self._evaluator.undecided.intersection(subtrees(tree)):
            cause = (
                "a value is too close to what it is compared with, in some state; move that "
                "bound, or ask for the value with =?"
            )
        return f"{message}: {cause or 'its terms cancel, or rounding allows no more; raise rtol'}"


def _built(stage: Stage, bounds: Any, max_states: int | None, progress: bool) -> Any:
    model = stage.model
    if isinstance(model, Chain):
        if bounds is not None:
            raise InputError("bounds truncate a model as it is built, but this is a chain already")
        return ChainSubject(model)
    if bounds:
        return ChainSubject(model.build(bounds=bounds, max_states=max_states, progress=progress))
    limit = None
    if not model.bounded:
        limit = STATES_IF_FINITE if max_states is None else max_states
    elif max_states is None and not any(beyond_projection(task.tree) for task in stage.tasks):
        limit = None if isinstance(model.definition.start, Node) else STATES_IF_PROJECTABLE
    try:
        most = max_states if limit is None else limit
        return ChainSubject(model.build(max_states=most, progress=progress))
    except TooManyStates:
        if limit is None:
            raise
        return InfiniteSubject(model)


def _blocked(chain: Chain) -> Chain:
    """Return a truncated model's chain, with self-loops for the moves that left the bounds."""
    rates = rates_of(chain)
    loops = rates.leak.astype(np.float64)
    if chain.kind == "dtmc":
        loops += chain.matrix.diagonal()
    elif chain.self_loops is not None:
        loops += chain.self_loops
    closed = Chain(rates.moves + sp.diags_array(loops, format="csr"), kind=chain.kind)
    chain = copy.copy(chain)
    chain.matrix, chain.self_loops, chain.leaky = closed.matrix, closed.self_loops, False
    return chain
