"""Stepping on a GPU: by a kernel of our own, or by cuSPARSE."""

from collections.abc import Callable
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from kryduce.backends.base import Backend
from kryduce.backends.stepper import Costs, Stepper, longest_row, summation_stages
from kryduce.backends.transfer import rows_of_entries
from kryduce.results import Array

_SLICE, _BLOCK = 32, 256

Launch = Callable[[tuple[int], tuple[int], tuple[Any, ...]], None]
"""Starts the kernel with a grid, a block and its arguments, and does not wait for it."""


def kernel_source() -> str:
    """Return the kernel's CUDA C."""
    return (files("kryduce.backends.cuda") / "step.cu").read_text(encoding="utf-8")


class _Sliced(NamedTuple):
    """The kernel's first four arguments."""

    rows: np.int64
    starts: Array
    columns: Array
    values: Array


def _sliced(backend: Backend, matrix: sp.csr_array) -> _Sliced:
    lengths = np.diff(matrix.indptr)
    widths = np.maximum.reduceat(lengths, np.arange(0, lengths.size, _SLICE)).astype(np.int64)
    starts = np.concatenate([[0], np.cumsum(_SLICE * widths)])
    rows = rows_of_entries(matrix)
    slots = (
        starts[rows // _SLICE]
        + rows % _SLICE
        + _SLICE * (np.arange(matrix.nnz) - matrix.indptr[rows])
    )
    columns, values = np.zeros(starts[-1] + 1, np.int32), np.zeros(starts[-1] + 1)
    columns[slots], values[slots] = matrix.indices, matrix.data
    return _Sliced(
        np.int64(lengths.size), *(backend.to_device(x, x.dtype) for x in (starts, columns, values))
    )


class CudaStepper(Stepper):
    """Steps by our kernel. The products of one call neither allocate nor wait for the device."""

    def __init__(self, backend: Backend, matrix: sp.csr_array, launch: Launch) -> None:
        stages, states = summation_stages(matrix.T.tocsr()), matrix.shape[0]
        costs = Costs(product=8000 + 0.02 * matrix.nnz, row=0.03 * states, call=15_000)
        super().__init__(backend, states, sum(map(longest_row, stages)), costs)
        self._stages, self._launch = [_sliced(backend, stage) for stage in stages], launch

    def _step(self, vector: Array) -> Array:
        return self._power(vector, 1)

    def _power(self, vector: Array, count: int) -> Array:
        return self._run(vector, np.zeros(count), None)

    def _weighted_sum(self, vector: Array, weights: np.ndarray) -> tuple[Array, Array]:
        total = float(weights[0]) * vector
        return total, self._run(vector, weights[1:], total)

    def _run(self, vector: Array, weights: np.ndarray, total: Array) -> Array:
        xp, none = self.backend.xp, np.float64(0)
        vector = xp.ascontiguousarray(vector)
        partial = [xp.empty(int(stage.rows), dtype=xp.float64) for stage in self._stages[:-1]]
        results = [xp.empty(self.length, dtype=xp.float64) for _ in range(min(weights.size, 2))]
        for index, weight in enumerate(weights):
            for stage, target in zip(self._stages, [*partial, results[index % 2]], strict=True):
                share = np.float64(weight) if stage is self._stages[-1] else none
                arguments = *stage, vector, target, share, target if total is None else total
                self._launch((-(-int(stage.rows) // _BLOCK),), (_BLOCK,), arguments)
                vector = target
        return vector


class CusparseStepper(Stepper):
    """Steps by cuSPARSE, on a transpose built once: its transposed product is much slower."""

    def __init__(self, backend: Backend, matrix: sp.csr_array) -> None:
        stages, states = summation_stages(matrix.T.tocsr()), matrix.shape[0]
        costs = Costs(product=40_000 + 0.02 * matrix.nnz, row=0.03 * states, call=15_000)
        super().__init__(backend, states, sum(map(longest_row, stages)), costs)
        self._stages = [backend.product(stage) for stage in stages]

    def _step(self, vector: Array) -> Array:
        for multiply in self._stages:
            vector = multiply(vector)
        return vector


def disagreement(backend: Backend, launch: Launch) -> float:
    """Return how far the kernel is from the library's product, on a matrix with awkward rows."""
    generator, states = np.random.default_rng(0), 1301
    sources = np.repeat(np.arange(states), 3)
    targets = generator.integers(states, size=sources.size)
    targets[::3] = 700  # a row long enough for three stages
    matrix = sp.csr_array(
        (generator.uniform(0, 0.5, sources.size), (sources, targets)), (states, states)
    )
    start, weights = backend.to_device(generator.random(states)), generator.random(5)
    ours, theirs = (
        s.weighted_sum(start, weights)
        for s in (CudaStepper(backend, matrix, launch), CusparseStepper(backend, matrix))
    )
    return backend.scalar(
        sum(backend.norm1(a - b) / backend.norm1(b) for a, b in zip(ours, theirs, strict=True))
    )
