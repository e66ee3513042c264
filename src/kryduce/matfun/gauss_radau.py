"""Quadratic forms of many probes by a few polynomial Lanczos steps, bracketed from both sides.

For the logarithm, the roots and the inverse, the remainder is largest at the lower end of the
spectrum. The Gauss-Radau rule with a node there errs on the other side from the Gauss rule (Golub
and Meurant), so their gap bounds the error.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from kryduce.dense.functions import ROUNDING
from kryduce.matfun.problem import SMALLEST_NORM, Problem

_MOST_STEPS = 80
# Probes run side by side until a block has this many entries, and no longer fits the cache.
_BLOCK_ENTRIES = 2**16
_RISK = 1e-8


class Rules(NamedTuple):
    """For each probe of unit length: what its two quadrature rules give.

    Attributes
    ----------
    values, errors : ndarray
    variances : ndarray
        Of f over the spectrum.
    below : ndarray
        The most that the probe can weigh on eigenvalues at or below the floor.
    """

    values: np.ndarray
    errors: np.ndarray
    variances: np.ndarray
    below: np.ndarray


class GaussRadau:
    """Gives up, by returning None, where a few steps do not suffice or A may not be definite."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._steps = problem, 2
        self._floor = dominance_floor(problem) if problem.pencil.has_entries else 0.0
        self._is_definite: bool | None = True if self._floor else None

    def forms(self, probes: np.ndarray, tol: float, scale: float = math.inf) -> Rules | None:
        """Meet a tolerance relative to each form of a unit probe, or to `scale` if that is less."""
        if self._is_definite is None:
            # A random sign vector can miss an eigenvector altogether; a Gaussian one does not.
            start = np.random.default_rng(0).standard_normal((1, probes.shape[1]))
            self._is_definite, self._steps = self._block(start, None, scale) is not None, 2
        width, found = max(_BLOCK_ENTRIES // probes.shape[1], 1), []
        for first in range(0, len(probes), width):
            rules = self._is_definite and self._block(probes[first : first + width], tol, scale)
            if not rules:
                self._is_definite = False
                return None
            found.append(rules)
        return Rules(*map(np.concatenate, zip(*found, strict=True)))

    def _block(self, probes: np.ndarray, tol: float | None, scale: float) -> Rules | None:
        """Run to a tolerance; without one, until no eigenvalue can lie below the floor."""
        backend, xp, operator = (
            self._problem.backend,
            self._problem.backend.xp,
            self._problem.pencil.A,
        )

        def inner(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            return backend.reduce_sum(xp.vecdot(first, second))[:, None]

        rows, behind, coefficients = backend.to_device(probes), None, []
        length = xp.sqrt(inner(rows, rows))
        rows = rows / length
        for step in range(1, _MOST_STEPS + 1):
            image = operator(rows)
            if behind is not None:
                behind *= length
                image -= behind
            diagonal = inner(rows, image)
            image -= diagonal * rows
            length = xp.sqrt(inner(image, image))
            coefficients += [diagonal, length]
            image *= 1 / (length + 1e-300)
            rows, behind = image, rows
            if step < self._steps:
                continue
            if (rules := self._rules(backend.to_host(xp.concat(coefficients, axis=1)))) is None:
                return None
            needed = rules.below * probes.shape[1] / _RISK
            if tol is not None:
                needed = rules.errors / (tol * np.minimum(np.abs(rules.values), scale) + 1e-300)
            if needed.max() <= 1:
                return rules
            # The next probes are like these, so they are not looked at any sooner.
            self._steps = step + 1 + step // 12 + (step // 2) * int(needed.max() > 8)
        return None

    def _rules(self, coefficients: np.ndarray) -> Rules | None:
        function, diagonal, beside = (
            self._problem.function,
            coefficients[:, ::2],
            coefficients[:, 1::2],
        )
        if not np.isfinite(coefficients).all():
            return None
        count, size = diagonal.shape
        matrices, index = np.zeros((count, size + 1, size + 1)), np.arange(size)
        matrices[:, index, index], matrices[:, index + 1, index] = diagonal, beside
        nodes, vectors = np.linalg.eigh(matrices[:, :size, :size])
        noise = 16 * ROUNDING * nodes.max()
        floor = self._floor / 2 or noise
        if nodes.min() <= max(floor, noise, SMALLEST_NORM):
            return None
        corner = (vectors[:, -1] ** 2 / (nodes - floor)).sum(axis=1)
        matrices[:, size, size] = floor + beside[:, -1] ** 2 * corner
        outer, others = np.linalg.eigh(matrices)
        weights, heights = vectors[:, 0] ** 2, function(nodes)
        values = (weights * heights).sum(axis=1)
        radau = (others[:, 0] ** 2 * function(np.maximum(outer, floor))).sum(axis=1)
        moved = (weights * np.abs(function(nodes + noise) - heights)).sum(axis=1)
        errors = np.abs(values - radau) + moved + 8 * ROUNDING * np.abs(values)
        variances = (weights * (heights - values[:, None]) ** 2).sum(axis=1)
        return Rules(values, errors, variances, others[:, 0, 0] ** 2)


def dominance_floor(problem: Problem) -> float:
    """Return a positive number that diagonal dominance proves to lie below the spectrum, or 0.

    Discs may touch zero, as a Laplacian's do, if each connected part has a row that is strictly
    dominant (Taussky). The energy along a path to that row then bounds each entry of a vector.
    """
    matrix, (centres, radii) = problem.pencil.A.matrix, problem.enclosure.discs
    slack, noise = centres - radii, 16 * ROUNDING * centres.max()
    if slack.min() > noise:
        return float(slack.min())
    if slack.min() < -noise or not sp.issparse(matrix) or not matrix.nnz:
        return 0.0
    # The matrix is symmetric, so these are its connected parts, found without a transpose.
    count, parts = connected_components(matrix, connection="strong")
    anchors = np.full(count, slack.max() if count == 1 else 0.0)
    if count > 1:
        np.maximum.at(anchors, parts, slack)
    floor = min(anchors.min(), np.abs(matrix.data).min()) * 2 / (centres.size + 1) ** 2
    return float(floor) if floor > 2 * noise else 0.0
