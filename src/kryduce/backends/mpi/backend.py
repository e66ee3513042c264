"""The back end over MPI ranks. Each rank holds consecutive rows, and a slice of each vector."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np

from kryduce.backends.base import Backend
from kryduce.backends.cpu.blas import BLAS_LIMIT
from kryduce.backends.mpi.halo import HaloStepper
from kryduce.backends.registry import resolve
from kryduce.backends.stepper import Stepper
from kryduce.errors import BackendError, InputError
from kryduce.results import Array


def distributed(comm: Any, backend: str | Backend = "numpy") -> Backend:
    """Return a back end that spreads the states over the ranks of an mpi4py communicator.

    Every rank then makes the same calls. It passes its own consecutive rows of the matrix, with
    global column numbers, and the same slice of each vector. Or every rank passes the same whole
    `Chain`, with arguments for the whole of it. A rank gets slices back, and the same scalars as
    every other. `aggregate`, `transient`, `reachability`, `steady_state`, `reward_until` and `expv`
    run on it.

    Parameters
    ----------
    comm : mpi4py.MPI.Intracomm
    backend : str
        Where each rank computes, such as "numpy" or "cupy:1".
    """
    return DistributedBackend(comm, backend)


class DistributedBackend(Backend):
    """Completes every sum over the states by an all-reduce on the host."""

    name, is_distributed = "distributed", True

    def __init__(self, comm: Any, backend: str | Backend) -> None:
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            raise BackendError(
                f"this needs an MPI library and the 'mpi' extra ({error})"
            ) from error
        if not isinstance(comm, MPI.Intracomm):
            raise InputError(f"comm must be an mpi4py communicator, not {type(comm).__name__}")
        # A copy, so that our messages cannot meet the caller's.
        self.comm, self.wait_all = comm.Dup(), MPI.Request.Waitall
        with self.together():
            self._local = resolve(backend)
        super().__init__(self.local.xp, self.local.device)
        cores = (
            os.sched_getaffinity(0)
            if hasattr(os, "sched_getaffinity")
            else set(range(os.cpu_count() or 1))
        )
        node = self.comm.Split_type(MPI.COMM_TYPE_SHARED)
        self._rivals = sum(bool(cores & other) for other in node.allgather(cores))
        self.local.threads = max(len(cores) // self._rivals, 1)
        memory = self.local.memory_name()
        sharers = node.allgather(memory).count(memory)
        self._memory = self.across(self.local.free_memory() // sharers, min)
        node.Free()

    @property
    def local(self) -> Any:
        return self._local

    @contextmanager
    def scope(self) -> Iterator[None]:
        with self.local.scope(), BLAS_LIMIT.hold() if self._rivals > 1 else nullcontext():
            yield

    @contextmanager
    def together(self) -> Iterator[None]:
        fault = None
        try:
            yield
        except (InputError, BackendError) as error:
            fault = type(error), f"rank {self.comm.rank}: {error}"
        except Exception as error:  # whatever it is, the other ranks must not be left waiting
            fault = InputError, f"rank {self.comm.rank}: {type(error).__name__}: {error}"
        if first := next(filter(None, self.comm.allgather(fault)), None):
            raise first[0](first[1])

    def across(self, value: Any, combine: Callable[[list], Any]) -> Any:
        return combine(self.comm.allgather(value))

    def free_memory(self) -> int:
        return int(self._memory)

    def to_device(self, values: Any, dtype: Any = None) -> Array:
        return self.local.to_device(values, dtype)

    def reduce_sum(self, partial: Array) -> Array:
        mine = np.array(self.to_host(partial), order="C")
        total = np.empty_like(mine)
        self.comm.Allreduce(mine, total)
        return self.to_device(total, partial.dtype)[()]

    def reduce_max(self, partial: Array) -> Array:
        return self.to_device(self.across(self.to_host(partial), lambda parts: np.max(parts, 0)))[
            ()
        ]

    def holds(self, value: Any) -> bool:
        return False  # slices are checked on the host, by all ranks together

    def stepper(self, matrix: Any, products: float) -> Stepper:
        return HaloStepper(matrix, products)
