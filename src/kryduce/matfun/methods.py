"""The methods for f(A) V in the order in which they are tried, until one meets the tolerance."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.sparse as sp

from kryduce.dense.functions import ROUNDING, UndefinedError
from kryduce.dense.norms import norms
from kryduce.krylov.blocks import gram
from kryduce.krylov.method_choice import SMALL, MethodChoice
from kryduce.matfun.approximation import Approximation
from kryduce.matfun.exponential.methods import Exponential
from kryduce.matfun.exponential.stepping import Scheme, Solution
from kryduce.matfun.hermitian import HermitianApproximation, by_eigenvectors
from kryduce.matfun.nonsymmetric import GeneralApproximation, by_schur_form
from kryduce.matfun.problem import Answer, Problem, Question, attainable
from kryduce.matfun.resolvents import by_resolvents, can_solve

Method = Callable[[Problem, Question], Answer | None]

# Up to this size, by whether A is Hermitian, it is decomposed whole once Krylov spaces grow large.
_DENSE = {True: 2500, False: 400}
# Up to this size, that is worth trying whatever kept a Krylov space from the tolerance.
_CHEAP = 300
# Poles are placed for a singularity at zero. A callable that needs this many steps has none there.
_RATIONAL_STEPS = 500


def approximation(
    problem: Problem,
    question: Question,
    probes: np.ndarray | None = None,
    choice: MethodChoice | None = None,
) -> Approximation:
    """Begin the Krylov approximation that suits the matrix."""
    kind = HermitianApproximation if problem.pencil.is_hermitian else GeneralApproximation
    return kind(problem, question, probes, choice)


def by_krylov(problem: Problem, question: Question, choice: MethodChoice | None = None) -> Answer:
    """Grow one Krylov space, unless it becomes so large that another method is better."""
    found, largest = approximation(problem, question, choice=choice), math.inf
    if problem.choice.is_open and problem.stopping == "bound":
        if problem.function.name is None and not found.choice.is_polynomial:
            largest = _RATIONAL_STEPS * len(question.rows)
        if _fits_whole(problem):
            largest = min(largest, max(problem.pencil.size / 4, 150))
    found.settle(largest=largest)
    problem.shared[by_krylov] = found.run.size >= largest
    return found.answer()


def answer(problem: Problem, question: Question, krylov: Method = by_krylov) -> Answer:
    """Return the first answer that meets the tolerance, or else the best."""
    if problem.function.name == "sqrt" and (parts := problem.null_parts) is not None:
        # The root magnifies rounding in an eigenvalue at zero, so its eigenvectors are left out.
        members = sp.csr_array((np.ones(parts.size), (np.arange(parts.size), parts)))
        means = question.rows @ members / np.bincount(parts)
        question = question._replace(rows=question.rows - means[:, parts])
    best, least, failure = None, math.inf, None
    for method in _methods(problem, krylov):
        try:
            found = method(problem, question)
        except UndefinedError as error:
            # Rounding can put a Ritz value on zero, and exp can overflow where V has no part.
            if problem.function.name not in ("inv", "exp") or method is by_resolvents:
                raise
            failure = failure or error
            continue
        if found is not None:
            # Answers that may be all error are ranked by that error alone.
            relative = min(question.relative(found.sizes, found.errors), max(2 * problem.tol, 1))
            if best is None or (relative, norms(found.errors)) < (least, norms(best.errors)):
                best, least = found, relative
            if least <= attainable(problem.tol):
                break
    if best is None:
        raise failure or problem.function.undefined(0)
    return best


def _fits_whole(problem: Problem) -> bool:
    return problem.pencil.size <= _DENSE[problem.pencil.is_hermitian]


def _methods(problem: Problem, krylov: Method) -> Iterator[Method]:
    pencil, name, choice = problem.pencil, problem.function.name, problem.choice
    if not problem.choice.is_open or problem.stopping != "bound":
        yield krylov
        yield from _with_a_basis(problem)
        return
    if name == "exp" and not pencil.is_hermitian:
        yield _by_exponential
        return
    whole: Method = by_eigenvectors if pencil.is_hermitian else by_schur_form
    # A pole at zero is exact for the inverse, and no Krylov space resolves a badly scaled matrix.
    definite = pencil.is_hermitian and choice.spectrum.side != 0
    direct = name == "inv" and (pencil.size <= SMALL or not (definite and choice.is_polynomial))
    if direct := (direct or is_badly_scaled(problem)) and can_solve(problem):
        yield by_resolvents
        if name == "inv":
            return
    problem.shared[by_krylov] = False
    yield whole if pencil.size <= SMALL else krylov
    if name == "exp":
        yield _by_exponential
    elif not direct and can_solve(problem):
        yield by_resolvents
    outgrown = problem.shared[by_krylov]
    if SMALL < pencil.size <= (_DENSE[pencil.is_hermitian] if outgrown else _CHEAP):
        yield whole
    elif outgrown:
        yield partial(by_krylov, choice=problem.other_choice("auto", [math.inf]))
    elif pencil.size > SMALL:
        yield from _with_a_basis(problem)


def _with_a_basis(problem: Problem) -> Iterator[Method]:
    """With poles far smaller than A, the short recurrence loses digits that a basis keeps."""
    choice, is_free = problem.choice, problem.method == "auto" and problem.stopping == "bound"
    if is_free and choice.is_basis_free and not choice.is_polynomial:
        yield partial(by_krylov, choice=problem.other_choice("arnoldi", problem.poles))


def is_badly_scaled(problem: Problem) -> bool:
    """Whether the diagonal alone shows a condition number that defeats the tolerance."""
    if not (problem.function.needs_positive and problem.pencil.is_hermitian):
        return False
    if not problem.pencil.has_entries or problem.pencil.size <= SMALL:
        return False
    centres = problem.enclosure.discs[0]
    return bool(0 < centres.min() * max(problem.tol, 1e-10) < ROUNDING * centres.max())


def _by_exponential(problem: Problem, question: Question) -> Answer:
    """Use `expv`'s methods. A Hermitian form is the Gram matrix of ``exp(A / 2) V``."""
    backend, xp, pencil = problem.backend, problem.backend.xp, problem.pencil
    if (key := Exponential) not in problem.shared:
        scheme = Scheme(solver=pencil.solver)
        problem.shared[key] = Exponential(pencil.A, 1.0, problem.choice.dtype, scheme)
    exponential, left = problem.shared[key], problem.upload(question.rows)
    halves, lengths = question.is_form and pencil.is_hermitian, norms(question.rows, 1)

    def convert(solution: Solution) -> Answer:
        rows, sizes, errors, certified, entrywise = solution
        if not question.is_form:
            return Answer(rows, sizes, errors, certified)
        other = rows if halves else left
        form, terms = gram(backend, other, rows), gram(backend, xp.abs(other), xp.abs(rows))
        spread = np.outer(sizes + errors if halves else lengths, errors)
        if entrywise is not None and not halves:
            spread = backend.to_host(gram(backend, xp.abs(left), entrywise))
        spread = spread + halves * spread.T + 4 * ROUNDING * backend.to_host(terms)
        return Answer(form, backend.to_host(xp.abs(form)), spread, certified)

    def relative(solution: Solution) -> float:
        return question.relative(*convert(solution)[1:3]) / problem.tol * tol

    # A form is smaller than the vectors that it is made of, so they must be more accurate.
    tol = max(problem.tol * (1e-3 if question.is_form else 1), ROUNDING)
    spans, before = [0.5 if halves else 1.0], exponential.factorizations
    try:
        [solution] = exponential.solve(question.rows, spans, tol, relative)
    finally:
        pencil.factorizations += exponential.factorizations - before
    if not np.isfinite((found := convert(solution)).sizes).all():
        raise UndefinedError("exp overflows on the spectrum of A; scale A")
    return found
