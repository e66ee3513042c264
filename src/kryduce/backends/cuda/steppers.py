"""Stepping on a GPU: by a kernel of our own, or by cuSPARSE."""

from collections.abc import Callable
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from kryduce.backends.base import Backend
from kryduce.backends.cuda.kernels import elementwise
from kryduce.backends.cuda.matrix import DeviceMatrix, Stage
from kryduce.backends.stepper import Costs, FusedStepper, StagedStepper, Stepper
from kryduce.results import Array

_SLICE, _BLOCK = 32, 256
# Nominal nanoseconds for starting a kernel from Python.
_LAUNCH = 10_000
# With fewer entries, a product costs its launch, and letting blocks sleep saves nothing.
_WORTH_SLEEPING = 2**20

Launch = Callable[[tuple[int], tuple[int], tuple[Any, ...]], None]
"""Starts the kernel with a grid, a block and its arguments, and does not wait for it."""


def kernel_source() -> str:
    """Return the kernel's CUDA C."""
    return (files("kryduce.backends.cuda") / "step.cu").read_text(encoding="utf-8")


class _Sliced(NamedTuple):
    """The kernel's first five arguments."""

    rows: np.int64
    starts: Array
    columns: Array
    values: Array
    first_sources: Array


def _sliced(xp: Any, stage: Stage) -> _Sliced:
    """Lay a stage out as sliced ELLPACK."""
    first, stop = stage.indptr[:-1], stage.indptr[1:]
    # An empty slice in front makes the running sum start at zero.
    lengths = xp.zeros(_SLICE * (1 - -first.size // _SLICE), dtype=np.int64)
    xp.subtract(stop, first, out=lengths[_SLICE : _SLICE + first.size])
    starts = xp.cumsum(lengths.reshape(-1, _SLICE).max(axis=1)) * _SLICE
    slots = int(starts[-1]) + 1
    columns, values = xp.zeros(slots, dtype=np.int32), xp.zeros(slots)
    lowest = xp.full(_BLOCK * -(-first.size // _BLOCK), stage.width, dtype=np.int32)
    sources = first, stop, starts, stage.indices, stage.data
    elementwise("fill_slices")(*sources, lowest[: first.size], columns, values)
    first_sources = lowest.reshape(-1, _BLOCK).min(axis=1) // _BLOCK
    return _Sliced(np.int64(first.size), starts, columns, values, first_sources)


def _costs(stages: list[Stage], launch: float) -> Costs:
    entries, states = sum(stage.data.size for stage in stages), stages[0].width
    product = launch * len(stages) + 0.02 * entries
    return Costs(product, row=0.03 * states, call=_LAUNCH, step_calls=8)


class CudaStepper(FusedStepper):
    """Steps by our kernel. The products of one call neither allocate nor wait for the device."""

    def __init__(self, backend: Backend, stages: list[Stage], launch: Launch) -> None:
        depth = sum(stage.depth for stage in stages)
        super().__init__(backend, stages[0].width, depth, _costs(stages, _LAUNCH))
        self._stages, self._launch = [_sliced(backend.xp, stage) for stage in stages], launch
        self.drops = len(stages) == 1 and stages[0].data.size >= _WORTH_SLEEPING

    def _inexact(
        self, vector: Array, count: int, weights: np.ndarray | None, floor: float
    ) -> tuple[Array, Array, float]:
        xp, threshold = self.backend.xp, np.float64(floor * self.drops)
        vector = xp.ascontiguousarray(vector)
        # Without weights or a threshold, the kernel touches none of these.
        total = vector if weights is None else float(weights[0]) * vector
        front, dropped = self._stages[0].first_sources, vector
        if threshold:
            front, outputs = xp.zeros(1, dtype=np.int32), xp.empty((2, self.length))
            vector, dropped, _ = elementwise("find_front")(
                vector, threshold, _BLOCK, *outputs, front
            )
        shares = np.zeros(count) if weights is None else weights[1:]
        partial = [xp.empty(int(stage.rows)) for stage in self._stages[:-1]]
        results = [(xp.zeros if threshold else xp.empty)(self.length) for _ in range(min(count, 2))]
        for index in range(count):
            for stage, target in zip(self._stages, [*partial, results[index % 2]], strict=True):
                weight = np.float64(shares[index] if stage is self._stages[-1] else 0)
                arguments = *stage, vector, target, weight, total, threshold, front, dropped
                self._launch((-(-int(stage.rows) // _BLOCK),), (_BLOCK,), arguments)
                vector = target
        return total, vector, self.backend.scalar(dropped.sum()) if threshold else 0.0


def cusparse_stepper(backend: Backend, stages: list[Stage]) -> Stepper:
    """Return a stepper that has cuSPARSE multiply by each stage."""
    from cupyx.scipy.sparse import csr_array

    products = []
    for data, indices, indptr, _, width in stages:
        count = int(indptr[-1])
        arrays = data[:count], indices[:count], indptr.astype(np.int32)
        matrix = csr_array(arrays, shape=(indptr.size - 1, width))
        matrix.has_canonical_format = True  # no entry repeats, and a product needs no order
        products.append(matrix.__matmul__)
    depth = sum(stage.depth for stage in stages)
    return StagedStepper(backend, products, stages[0].width, depth, _costs(stages, 4 * _LAUNCH))


def disagreement(backend: Backend, launch: Launch) -> float:
    """Return how far our layout and kernel are from SciPy, on a matrix with awkward rows."""
    generator, states = np.random.default_rng(0), 1301
    sources = np.repeat(np.arange(states), 3)
    targets = generator.integers(states, size=sources.size)
    targets[::3] = 700  # a row long enough for three stages
    matrix = sp.csr_array(
        (generator.uniform(0, 0.5, sources.size), (sources, targets)), (states, states)
    )
    powers, weights = [generator.random(states)], generator.random(4)
    for _ in weights[1:]:
        powers.append(powers[-1] @ matrix)
    stepper = CudaStepper(backend, DeviceMatrix.upload(backend, matrix).inflow_stages(), launch)
    found = stepper.weighted_sum(backend.to_device(powers[0]), weights)
    return sum(
        backend.scalar(backend.norm1(ours - backend.to_device(theirs))) / theirs.sum()
        for ours, theirs in zip(found, (weights @ powers, powers[-1]), strict=True)
    )
