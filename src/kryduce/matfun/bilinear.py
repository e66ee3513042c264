"""The three strategies for ``u^H f(A) v`` (arXiv:2103.04054, section 3.1)."""

from functools import partial

import numpy as np

from kryduce.dense.functions import ROUNDING
from kryduce.dense.norms import norms
from kryduce.errors import InputError
from kryduce.matfun.methods import answer, approximation, by_krylov
from kryduce.matfun.problem import Answer, Problem, Question, ratio
from kryduce.results import Array

# A bilinear form can cancel to nothing. Below this share of its natural size, tol applies to that.
_CANCELLATION = 1e-4


def bilinear(problem: Problem, rows: np.ndarray, strategy: str) -> tuple[Array, float, float, bool]:
    """Return the form of two unit vectors, its error, its relative error, and `certified`."""
    is_real = problem.choice.dtype == problem.backend.xp.float64
    if strategy.startswith("polari") and not (is_real and problem.pencil.is_hermitian):
        raise InputError("polarization needs a real symmetric A and real vectors; use 'block'")
    krylov = {"block": by_krylov, "projection": _by_projection}.get(strategy, _by_polarization)
    found = answer(problem, Question(rows, True, _relative), krylov)
    relative = _relative(found.sizes, found.errors)
    return found.value[0, -1], float(found.errors[0, -1]), relative, found.certified


def _relative(sizes: np.ndarray, errors: np.ndarray) -> float:
    natural = np.sqrt(sizes[0, 0]) * np.sqrt(sizes[-1, -1])
    return ratio(errors[0, -1], max(sizes[0, -1], _CANCELLATION * natural))


def _entry(problem: Problem, value: Array, natural: float, error: float, certified: bool) -> Answer:
    """Return one entry in the shape of the whole form, with its natural size on the diagonal."""
    size = problem.backend.scalar(problem.backend.xp.abs(value))
    sizes = np.array([[natural, size], [size, natural]])
    return Answer(
        problem.backend.xp.reshape(value, (1, 1)), sizes, np.full((2, 2), error), certified
    )


def _by_projection(problem: Problem, question: Question) -> Answer:
    """Run on v alone, and gather the projections of u on the way."""
    xp, rows = problem.backend.xp, question.rows
    found = approximation(problem, question._replace(rows=rows[1:], is_form=False), rows[:1])

    def entry(sizes: np.ndarray, errors: np.ndarray) -> Answer:
        coefficients = found.coefficients[:, 0]
        projections = found.run.space.projections[: coefficients.shape[0], 0]
        value = xp.sum(xp.conj(projections) * coefficients)
        return _entry(
            problem, value, sizes[0], errors[0] + 4 * ROUNDING * sizes[0], found.certified
        )

    found.settle(lambda sizes, errors: _relative(*entry(sizes, errors)[1:3]))
    return entry(found.sizes, found.errors)


def _by_polarization(problem: Problem, question: Question) -> Answer:
    """Take a quarter of the difference between the quadratic forms of u + v and u - v."""
    u, v = question.rows[:1], question.rows[1:]
    runs = [
        approximation(problem, Question.of(rows, True)[0]._replace(rows=rows))
        for rows in (u + v, u - v)
    ]

    def entry(error: float) -> Answer:
        xp = problem.backend.xp
        first, second = (xp.reshape(run.watched, (-1,))[0] for run in runs)
        natural = float(sum(norms(run.sizes) for run in runs)) / 4
        certified = all(run.certified for run in runs)
        return _entry(problem, (first - second) / 4, natural, error, certified)

    def relative(share: float, sizes: np.ndarray, errors: np.ndarray) -> float:
        return _relative(*entry(errors[0, 0] / 4 / share)[1:3])

    for run in runs:
        run.settle()
    for run in runs:
        run.settle(partial(relative, 0.45))
    return entry(float(sum(run.errors[0, 0] for run in runs)) / 4)
