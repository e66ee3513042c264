"""The stepper and the workspace that run on the compiled kernel."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import numpy as np
import scipy.sparse as sp

from kryduce.backends.arrays import ArraySpace
from kryduce.backends.basis import Basis
from kryduce.backends.cpu.blas import BLAS_LIMIT
from kryduce.backends.cpu.kernel import drivers
from kryduce.backends.cpu.kernel.basis import KernelBasis
from kryduce.backends.cpu.kernel.compile import aligned, plain
from kryduce.backends.cpu.kernel.layout import SlicedMatrix
from kryduce.backends.cpu.kernel.thread_pool import POOL, WORK_PER_THREAD, thread_count
from kryduce.backends.cpu.kernel.work_queue import MOST_THREADS
from kryduce.backends.stepper import Costs, FusedStepper, cpu_depth, negligible
from kryduce.results import Array

# Compiled code does not see Ctrl-C, so a call visits about this many entries at most.
_WORK_PER_CALL = 3 * 10**8
# Below this much work, passing a whole vector between cores costs more than they save.
_SCATTERED_WORK = 30_000
# Nominal nanoseconds for the threads to meet, and for one entry: in cache, and past so much work.
_MEETING, _PER_ENTRY, _PER_UNCACHED_ENTRY, _CACHED_WORK = 500, 0.33, 0.5, 2**23
_NOTHING = np.empty(0)


class KernelStepper(FusedStepper):
    """Steps by the compiled kernel. A `large` job also gets threads and the tuned basis."""

    def __init__(
        self,
        backend: ArraySpace,
        inflows: sp.csc_array,
        outflows: sp.csr_array,
        costs: Costs,
        large: bool,
    ) -> None:
        super().__init__(backend, inflows.shape[0], cpu_depth(inflows), costs)
        threads = min(thread_count(), backend.threads or MOST_THREADS) if large else 1
        self.matrix = SlicedMatrix(inflows, outflows, threads)
        self._large = self.drops = large
        if large:
            each = _PER_ENTRY if self.matrix.work < _CACHED_WORK else _PER_UNCACHED_ENTRY
            self.costs = costs._replace(product=_MEETING + each * self.matrix.work)
        alone = threads == 1 or (self.matrix.work < _SCATTERED_WORK and self.matrix.is_scattered())
        self._threads = 1 if alone else min(threads, 1 + self.matrix.work // WORK_PER_THREAD)
        self._batch = max(_WORK_PER_CALL // self.matrix.work, 1)
        self._negligible = negligible(self.length)
        self._spare_scratch: list[np.ndarray] = []

    def awake(self, vector: Array) -> float:
        if not self._large:  # a small job must decide as it would on SciPy's stepper
            return super().awake(vector)
        scratch = self._scratch(drivers.scratch_size(self.matrix.slices, 2))
        active = drivers.count_active(self.matrix.descriptor, scratch, plain(vector))
        self._spare_scratch.append(scratch)
        return active / self.matrix.slices

    def basis(self, capacity: int | None = None, length: int | None = None) -> Basis:
        if not self._large:
            return super().basis(capacity, length)
        length = self.length if length is None else length
        return KernelBasis(self.backend, length, self._threads)

    @contextmanager
    def scope(self) -> Iterator[None]:
        with super().scope(), BLAS_LIMIT.hold() if self._large else nullcontext():
            yield

    def _inexact(
        self, vector: Array, count: int, weights: np.ndarray | None, floor: float
    ) -> tuple[Array, Array, float]:
        total = _NOTHING if weights is None else weights[0] * vector
        weights = _NOTHING if weights is None else np.array(weights[1:])
        vector, result, dropped = plain(vector), np.empty(self.length), 0.0
        scratch = self._scratch(drivers.scratch_size(self.matrix.slices, 3 if total.size else 2))
        for first in range(0, max(count, 1), self._batch):
            dropped += drivers.step(
                POOL.start(self._threads),
                self._threads,
                self.matrix.descriptor,
                scratch,
                vector,
                first,
                min(first + self._batch, count),
                count,
                self._large,  # a small job must match SciPy's stepper
                floor,
                result,
                weights,
                total,
            )
        self._spare_scratch.append(scratch)
        return total, result, dropped

    def _scratch(self, size: int) -> np.ndarray:
        """Take memory that no other thread is using. Fresh pages cost more than a product."""
        try:
            scratch = self._spare_scratch.pop()
        except IndexError:
            scratch = _NOTHING
        return scratch if scratch.size >= size else aligned(size, np.float64)


@contextmanager
def workspace(backend: ArraySpace, length: int) -> Iterator[Basis]:
    """Give a tuned basis for use with any product."""
    with BLAS_LIMIT.hold():
        yield KernelBasis(backend, length, thread_count())
