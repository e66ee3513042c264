"""Repeated products with a transition matrix, the inner loop of every Markov routine."""

import math
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from kryduce.backends.arrays import ArraySpace
from kryduce.backends.basis import Basis
from kryduce.results import Array

LONGEST_RUN = 32
"""The most terms added one after another. Longer sums are split, which limits their rounding."""

FLUSH_INTERVAL = 16
"""The CPU steppers zero negligible entries after this many products, and after the last."""

# States sleep in groups of this many, and the groups that hold mass keep a few more awake.
_GROUP, _FRONT = 8, 1.2


def negligible(states: int) -> float:
    """Return the size below which entries of a unit vector are zeroed.

    All of them together weigh less than a thousandth of one rounding error. Dropping them keeps
    subnormal numbers away, and lets the kernel skip states that the mass has not reached.
    """
    return 1e-19 / max(states, 1)


def rounding_units(depth: int) -> float:
    """Return the rounding units charged to one product whose sums run to `depth` terms."""
    return 3 + depth / 3


class Costs(NamedTuple):
    """Nominal times in nanoseconds. Decisions rest on these, not on a clock, so runs repeat."""

    product: float
    """One product with the matrix."""
    row: float
    """Orthogonalising a vector against one row of the basis."""
    call: float = 3000.0
    """One call on small arrays."""
    step_calls: int = 30
    """The calls on small arrays in one Arnoldi step."""
    skips: bool = False
    """Whether to reckon that even exact products skip the states without mass."""
    upgrade: tuple[float, float] = (math.inf, math.inf)
    """For how many products the back end would set up a stepper that skips, and its `product`."""


class Stepper(ABC):
    """The map ``x -> x @ P`` for a matrix P that never enlarges a 1-norm.

    Attributes
    ----------
    length : int
        The entries of a vector.
    longest, states : int
        The greatest length on any process, and the states of the whole chain. They differ from
        `length` only on a distributed back end.
    depth : int
        The longest run of additions behind one entry of a product.
    costs : Costs
        What the choice of stride goes by.
    products : int
        The products made so far.
    max_norm : bool
        Whether P is a transposed transition matrix, which never enlarges a maximum norm instead.
    drops : bool
        Whether `inexact` saves any work.
    """

    max_norm = drops = False

    def __init__(self, backend: ArraySpace, length: int, depth: int, costs: Costs) -> None:
        self.backend: Any = backend
        self.length = self.longest = self.states = length
        self.depth = depth
        self.costs = costs
        self.products = 0

    @property
    def skips(self) -> bool:
        """Whether a product costs less where states hold no mass."""
        return self.drops or self.costs.skips

    def power(self, vector: Array, count: int) -> Array:
        """Return ``vector @ P**count``: a new array, unless `count` is zero."""
        self.products += count
        return self._power(vector, count) if count else vector

    def weighted_sum(self, vector: Array, weights: np.ndarray) -> tuple[Array, Array]:
        """Return the sum of ``weights[i] * vector @ P**i``, and the last of those powers."""
        self.products += len(weights) - 1
        return self._weighted_sum(vector, weights)

    def inexact(
        self, vector: Array, count: int, weights: np.ndarray | None, floor: float
    ) -> tuple[Array, Array, float]:
        """Make `count` products, in which entries below `floor` may be dropped.

        Returns
        -------
        total, last : array
            As from `weighted_sum`. Without `weights`, only the last means anything.
        dropped : float
            The 1-norm of all that was dropped, which bounds what that did to any of the powers.
        """
        self.products += count
        return self._inexact(vector, count, weights, floor)

    def awake(self, vector: Array) -> float:
        """Estimate the share of a full product's work that one from this vector takes."""
        xp, whole = self.backend.xp, self.length - self.length % _GROUP
        groups = xp.any(xp.reshape(vector[:whole] != 0, (whole // _GROUP, _GROUP)), axis=1)
        filled = self.backend.scalar(self.backend.total(xp.astype(groups, vector.dtype)))
        return min(_FRONT * _GROUP * max(filled, 1) / self.states, 1.0)

    def basis(self, capacity: int | None = None, length: int | None = None) -> Basis:
        """Return an empty basis suited to this stepper's vectors, or to ones of another length."""
        length = self.length if length is None else length
        return self.backend.basis(length, self.backend.xp.float64, capacity)

    def scope(self) -> AbstractContextManager[Any]:
        """Return the context in which to work with this stepper."""
        return self.backend.scope()

    @abstractmethod
    def _step(self, vector: Array) -> Array:
        """Return ``vector @ P`` as a new array."""

    def _inexact(
        self, vector: Array, count: int, weights: np.ndarray | None, floor: float
    ) -> tuple[Array, Array, float]:
        if weights is None:
            return None, self._power(vector, count), 0.0
        return *self._weighted_sum(vector, weights), 0.0

    def _tidy(self, vector: Array) -> Array:
        """Act on a fresh product, every `FLUSH_INTERVAL` products and after the last."""
        return vector

    def _power(self, vector: Array, count: int) -> Array:
        for done in range(1, count + 1):
            vector = self._step(vector)
            if done % FLUSH_INTERVAL == 0 or done == count:
                vector = self._tidy(vector)
        return vector

    def _weighted_sum(self, vector: Array, weights: np.ndarray) -> tuple[Array, Array]:
        total = float(weights[0]) * vector
        for done in range(1, len(weights)):
            vector = self._step(vector)
            if done % FLUSH_INTERVAL == 0 or done == len(weights) - 1:
                vector = self._tidy(vector)
            total += float(weights[done]) * vector
        return total, vector


class FusedStepper(Stepper):
    """A stepper whose `_inexact` does all its work. Exact products drop only the negligible."""

    _negligible = 0.0

    def _step(self, vector: Array) -> Array:
        return self._power(vector, 1)

    def _power(self, vector: Array, count: int) -> Array:
        return self._inexact(vector, count, None, self._negligible)[1]

    def _weighted_sum(self, vector: Array, weights: np.ndarray) -> tuple[Array, Array]:
        return self._inexact(vector, len(weights) - 1, weights, self._negligible)[:2]


def split_rows(matrix: sp.csr_array) -> tuple[sp.csr_array, np.ndarray]:
    """Cut every row into pieces of at most `LONGEST_RUN` entries; an empty row stays one piece.

    Returns the matrix of pieces, which shares the entries, and where each row's pieces start.
    """
    counts = np.maximum(-(-np.diff(matrix.indptr) // LONGEST_RUN), 1)
    starts = np.concatenate([[0], np.cumsum(counts)])
    place_in_row = np.arange(starts[-1]) - np.repeat(starts[:-1], counts)
    indptr = np.append(
        np.repeat(matrix.indptr[:-1], counts) + LONGEST_RUN * place_in_row, matrix.nnz
    )
    arrays = matrix.data, matrix.indices, indptr.astype(matrix.indptr.dtype)
    return sp.csr_array(arrays, shape=(starts[-1], matrix.shape[1])), starts


def summation_stages(matrix: sp.csr_array) -> list[sp.csr_array]:
    """Factor a matrix into stages whose rows are short. Apply the first stage first."""
    stages = []
    while np.diff(matrix.indptr).max(initial=0) > LONGEST_RUN:
        pieces, starts = split_rows(matrix)
        stages.append(pieces)
        count = pieces.shape[0]
        matrix = sp.csr_array(
            (np.ones(count), np.arange(count), starts), shape=(matrix.shape[0], count)
        )
    return [*stages, matrix]


def longest_row(matrix: sp.csr_array | sp.csc_array) -> int:
    """Return the most entries stored in one row, or in one column of a matrix stored by columns."""
    return int(np.diff(matrix.indptr).max(initial=0))


def cpu_depth(inflows: sp.csr_array | sp.csc_array) -> int:
    """Return the `Stepper.depth` of both CPU steppers, which must charge the same rounding."""
    return min(longest_row(inflows), LONGEST_RUN + 4)


class GatherProduct:
    """``matrix @ x`` in the array API alone: each stage is a gather and a short sum."""

    def __init__(self, backend: ArraySpace, matrix: sp.csr_array, dtype: Any = None) -> None:
        self._xp = backend.xp
        self._stages = []
        for stage in summation_stages(matrix):
            width = max(longest_row(stage), 1)
            stored = np.arange(width) < np.diff(stage.indptr)[:, None]
            values = np.zeros(stored.shape, dtype=stage.dtype)
            columns = np.zeros(stored.shape, dtype=np.int64)
            values[stored], columns[stored] = stage.data, stage.indices
            on_device = backend.to_device(columns.ravel(), self._xp.int64)
            self._stages.append((backend.to_device(values, dtype), on_device))

    def __call__(self, vector: Array) -> Array:
        xp = self._xp
        for values, columns in self._stages:
            gathered = xp.take(vector, columns, axis=vector.ndim - 1)
            gathered = xp.reshape(gathered, (*vector.shape[:-1], *values.shape))
            vector = xp.sum(values * gathered, axis=-1)
        return vector


class StagedStepper(Stepper):
    """Steps by one product after another, such as those with the `summation_stages` of P.T."""

    def __init__(
        self, backend: ArraySpace, stages: list[Any], length: int, depth: int, costs: Costs
    ) -> None:
        super().__init__(backend, length, depth, costs)
        self._stages = stages

    def _step(self, vector: Array) -> Array:
        for multiply in self._stages:
            vector = multiply(vector)
        return vector
