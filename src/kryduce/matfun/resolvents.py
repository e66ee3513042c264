"""The inverse, the roots and the logarithm by direct solves, for badly scaled matrices.

A Krylov space cannot resolve eigenvalues below a rounding unit of the largest. Cholesky's
factorisation can, if the matrix is well conditioned once its diagonal is scaled to 1. The roots
and the logarithm are integrals of ``(A + t)^-1`` over t > 0, summed here by the trapezoidal rule.
"""

import math
from collections.abc import Callable

import numpy as np

from kryduce.dense.functions import ROUNDING
from kryduce.dense.norms import norms
from kryduce.krylov.blocks import gram, row_norms
from kryduce.linalg.pencil import PoleError
from kryduce.linalg.split_product import SplitProduct
from kryduce.matfun.problem import Answer, Problem, Question
from kryduce.results import Array

DENSITIES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "log": np.ones_like,
    "sqrt": lambda t: np.sqrt(t) / np.pi,
    "invsqrt": lambda t: 1 / (np.pi * np.sqrt(t)),
}
"""The weight of ``(A + t)^-1`` in each function, up to its sign."""

_LONGEST_SECONDS = 60.0
_TYPICAL_NODES = 100


def can_solve(problem: Problem) -> bool:
    """Say whether `by_resolvents` applies, and is affordable."""
    pencil, function = problem.pencil, problem.function
    if not (function.name == "inv" or (function.needs_positive and pencil.is_hermitian)):
        return False
    nodes = 2 if function.name == "inv" else _TYPICAL_NODES
    return pencil.may_factorize and nodes * pencil.factorization_seconds <= _LONGEST_SECONDS


def by_resolvents(problem: Problem, question: Question) -> Answer | None:
    """Return the answer; None for the square root of a matrix that is only semidefinite."""
    pencil, function = problem.pencil, problem.function
    try:
        sign = pencil.factor(0.0).sign
    except PoleError:
        if function.name == "sqrt":
            return None
        raise function.undefined(0) from None
    if by_resolvents not in problem.shared:
        definite = pencil.is_hermitian and sign == 1
        guess = _scaled_eigenvalue(problem) / 4 if definite else 0
        problem.shared[by_resolvents] = problem.enclosure.scaled_floor(guess) if guess else None
    if (alpha := problem.shared[by_resolvents]) is None and function.name != "inv":
        return None
    floors = None if alpha is None else alpha * problem.enclosure.discs[0]
    return _Sum(problem, question, floors).answer()


def _scaled_eigenvalue(problem: Problem) -> float:
    """Estimate the least eigenvalue of A with its diagonal scaled to 1, by inverse iteration."""
    backend, pencil = problem.backend, problem.pencil
    roots = backend.to_device(np.sqrt(problem.enclosure.discs[0]))
    row, growth = problem.upload(np.random.default_rng(0).standard_normal((1, pencil.size))), 1.0
    for _ in range(4):
        row = roots * pencil.solve(0.0, roots * row / backend.norm(row[0, :]))
        growth = backend.norm(row[0, :])
    return min(1 / growth, 1.0)


def _rule(
    name: str, low: float, high: float, tol: float
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """Return shifts t, weights w, a constant c and the error of ``c + sum w / (x + t)``.

    That is f on [low, high], or invsqrt in place of sqrt. The error is absolute for the logarithm
    and otherwise relative. The nodes are even in log t, and thin out fast beyond the ends.
    """
    first, last = math.log(low) - 1, math.log(high) + 1
    step = 2 * math.pi**2 / (5 - math.log(min(max(tol, 1e-16), 1e-3)))
    points = np.geomspace(low, high, 16 * math.ceil((last - first) / step))
    for _ in range(4):
        even = np.arange(first - 4.5, last + 4.5, step)
        below, above = np.exp(first - even), np.exp(even - last)
        shifts = np.exp(even + above - below)
        weights, constant = step * (1 + above + below) * shifts, 0.0
        kernel = 1 / (points[:, None] + shifts)
        if name == "log":
            centre = min(max(1.0, low), high)
            constant, weights = math.log(centre) + (weights / (centre + shifts)).sum(), -weights
            error = np.abs(constant + kernel @ weights - np.log(points)).max()
        else:
            weights = weights * DENSITIES["invsqrt"](shifts)
            error = np.abs(kernel @ weights * np.sqrt(points) - 1).max()
        if error <= max(tol, 8 * ROUNDING * (1 + abs(constant))):
            break
        step *= 0.8
    return shifts, weights, float(constant), 2 * float(error)


class _Sum:
    """Adds up shifted solves, and the errors that their residuals allow.

    Parameters
    ----------
    floors : ndarray or None
        A diagonal matrix that is proved to lie below A. Without one, errors are estimates.
    """

    def __init__(self, problem: Problem, question: Question, floors: np.ndarray | None) -> None:
        self._problem, self._question, self._floors = problem, question, floors
        self._backend, self._name = problem.backend, problem.function.name
        self._rows = problem.upload(question.rows)
        matrix = problem.pencil.A.matrix
        scales = np.ones(matrix.shape[0]) if floors is None else np.sqrt(floors)
        self._product = SplitProduct(problem.backend, matrix, scales, problem.choice.dtype)

    def answer(self) -> Answer:
        problem, backend, xp, rows = self._problem, self._backend, self._backend.xp, self._rows
        shifts, weights, constant, miss = np.zeros(1), np.ones(1), 0.0, 0.0
        if self._floors is not None and self._name != "inv":
            ends = float(self._floors.min()), problem.enclosure.ends[1]
            shifts, weights, constant, miss = _rule(self._name or "", *ends, problem.tol / 1e5)
        total, errors = constant * rows, np.zeros(1)
        for shift, weight in zip(shifts.tolist(), weights.tolist(), strict=True):
            term, error = self._term(shift)
            total, errors = total + weight * term, errors + abs(weight) * error
            problem.progress.advance()
        lengths, sizes = norms(self._question.rows, 1), row_norms(backend, total)
        rule = (
            (miss + 4 * ROUNDING * abs(constant)) * lengths if self._name == "log" else miss * sizes
        )
        if not self._question.is_form:
            return Answer(total, sizes, errors + rule, self._floors is not None)
        form = gram(backend, rows, total)
        sizes, rule = backend.to_host(xp.abs(form)), np.outer(lengths, rule)
        if self._name != "log":  # the rule's error is relative on every eigenvector
            rule = miss * np.sqrt(np.outer(sizes.diagonal(), sizes.diagonal()))
        rule += 4 * ROUNDING * backend.to_host(gram(backend, xp.abs(rows), xp.abs(total)))
        return Answer(form, sizes, errors + rule, self._floors is not None)

    def _term(self, shift: float) -> tuple[Array, np.ndarray]:
        """Return ``(A + shift)^-1 V``, times A for the square root, and its errors."""
        backend, xp, rows = self._backend, self._backend.xp, self._rows
        solved, image, slack, noise = self._refined(shift)
        term = image if self._name == "sqrt" else solved
        # What the sums round is relative to the term itself.
        noise = 2 * ROUNDING * xp.abs(term) + (noise if self._name == "sqrt" else 0)
        if self._question.is_form:
            errors = backend.to_host(gram(backend, xp.abs(rows), noise))
        else:
            errors = row_norms(backend, noise)
        if self._floors is None:
            return term, errors + self._estimate(slack)
        if self._name == "sqrt":
            reach = row_norms(backend, slack)
            high = self._problem.enclosure.ends[1]
            gain = second = high / (high + shift)  # the norm of A (A + shift)^-1
        else:  # the error's energy norm is at most this
            reach = row_norms(backend, slack / backend.to_device(np.sqrt(self._floors + shift)))
            gain, second = 1 / math.sqrt(self._floors.min() + shift), 1.0
        if not self._question.is_form:
            return term, errors + gain * reach
        first = backend.to_host(gram(backend, xp.abs(term), slack))
        return term, errors + first + second * np.outer(reach, reach)

    def _refined(self, shift: float) -> tuple[Array, Array, Array, Array]:
        """Return a refined solution and A times it; bound its residual and that product's error."""
        xp, pencil, rows = self._backend.xp, self._problem.pencil, self._rows
        solved = pencil.solve(-shift, rows)
        exact, small, noise = self._product(solved)
        residual = ((rows - exact) - shift * solved) - small
        correction = pencil.solve(-shift, residual)
        leading, rest, more = self._product(correction)
        pencil.A.products += 2 * rows.shape[0]
        if shift:
            pencil.release(-shift)
        noise = noise + more + 2 * ROUNDING * (xp.abs(small) + xp.abs(leading))
        slack = xp.abs(((residual - leading) - shift * correction) - rest) + noise
        slack = slack + 2 * ROUNDING * shift * xp.abs(solved)
        return solved + correction, exact + (small + (leading + rest)), slack, noise

    def _estimate(self, slack: Array) -> np.ndarray:
        """Solve with right sides of the residual's size and random signs."""
        backend, xp, pencil = self._backend, self._backend.xp, self._problem.pencil
        generator, errors = np.random.default_rng(0), np.zeros(1)
        for _ in range(3):
            signs = backend.to_device(generator.standard_normal(pencil.size))
            moved = pencil.solve(0.0, xp.astype(slack * signs, self._rows.dtype))
            if self._question.is_form:
                errors = errors + backend.to_host(xp.abs(gram(backend, self._rows, moved)))
            else:
                errors = errors + row_norms(backend, moved)
        return errors
