"""A thread pool that shares a job with a delay far below that of one product.

Numba's own thread pools either hang after ``fork`` or abort when two Python threads enter them.
Here each calling thread has its own work queue and its own helpers, which are Python threads
that spin in compiled code and end after a few idle milliseconds. Any thread takes a part that its
owner has not begun, so a job finishes, with the same result, however few turn up.
"""

import contextlib
import ctypes
import functools
import os
import sys
import threading
from typing import Any

import numpy as np

from kryduce.backends.cpu.kernel import products, sweeps
from kryduce.backends.cpu.kernel.compile import compiled
from kryduce.backends.cpu.kernel.intrinsics import (
    add_to_flag,
    doubles_at,
    read_flag,
    swap_flag,
    words_at,
    write_flag,
    yield_core,
)
from kryduce.backends.cpu.kernel.work_queue import (
    BOUNDS,
    INNER,
    MEMBERS,
    MOST_PARTS_EACH,
    MOST_THREADS,
    MULTIPLY_LONG_ROWS,
    MULTIPLY_SLICES,
    QUEUE_WORDS,
    QUEUES,
    SPACING,
    SUBTRACT,
    TASK,
    UNFINISHED,
    WEIGHT,
)
from kryduce.errors import BackendError

WORK_PER_THREAD = 4000
"""The entries that a thread must have to itself before it gains anything."""

# Cores often differ in speed, and only small parts let the faster one make up for that.
_WORK_PER_PART = 1200
_SPINS_PER_YIELD = 2048
_IDLE_YIELDS = 8000


class ThreadPool(threading.local):
    """The queue and the helpers of the calling thread."""

    def __init__(self) -> None:
        self.queue = np.zeros(QUEUE_WORDS, np.int64)
        self._helpers: dict[int, threading.Thread] = {}

    def start(self, threads: int) -> np.ndarray:
        """Start the helpers that are missing for `threads` in all, and return the queue."""
        for member in range(1, threads):
            helper = self._helpers.get(member)
            if helper is None or not helper.is_alive():
                helper = threading.Thread(target=_serve, args=(self.queue, member), name="kryduce")
                try:
                    helper.start()
                except RuntimeError:  # no more threads may start; the caller does the work
                    break
                self._helpers[member] = helper
                _push_off_this_core(helper)
        return self.queue


def _push_off_this_core(helper: threading.Thread) -> None:
    """Move a new helper away. Linux often leaves it on its parent's core for some milliseconds."""
    if sys.platform == "linux" and helper.native_id:
        with contextlib.suppress(OSError, AttributeError):
            cores = os.sched_getaffinity(0)
            os.sched_setaffinity(helper.native_id, cores - {_libc().sched_getcpu()})
            os.sched_setaffinity(helper.native_id, cores)


@functools.cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)


def thread_count() -> int:
    """Return how many threads to use: ``KRYDUCE_THREADS``, or the cores open to this process."""
    setting = os.environ.get("KRYDUCE_THREADS")
    if setting:
        if not setting.isdecimal() or int(setting) < 1:
            raise BackendError(f"KRYDUCE_THREADS must be a positive whole number, not {setting!r}")
        return min(int(setting), MOST_THREADS)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, MOST_THREADS)


@compiled()
def _run_part(queue: int, part: int) -> None:
    job, numbers = words_at(queue), doubles_at(queue)
    first, stop = words_at(job[BOUNDS])[part], words_at(job[BOUNDS])[part + 1]
    if job[TASK] == MULTIPLY_SLICES:
        products.multiply_slices(job, numbers, first, stop, part)
    elif job[TASK] == MULTIPLY_LONG_ROWS:
        products.multiply_long_rows(job, numbers, first, stop, part)
    elif job[TASK] == INNER:
        sweeps.inner(job, first, stop, part)
    elif job[TASK] == SUBTRACT:
        sweeps.subtract(job, first, stop, part)
    else:
        sweeps.copy(job, numbers[WEIGHT], first, stop, part)


@compiled()
def count_parts(work: int, threads: int) -> int:
    """Return the parts into which to cut so much work: up to `threads`, or a multiple of it."""
    members = max(1, work // WORK_PER_THREAD)
    if threads == 1 or members < threads:
        return min(members, threads)
    return threads * min(work // (_WORK_PER_PART * threads), MOST_PARTS_EACH)


@compiled()
def _take_parts(queue: int, member: int) -> None:
    """Do this member's parts from the front, and then whatever the others have left, from the back.

    Each part thus stays with one core and its cache, unless that core falls behind. A queue is one
    word, with its front in the low 16 bits and its back above them.
    """
    words, done = words_at(queue), 0
    # A late helper may read the count of an earlier job. It then only looks in other queues.
    members = read_flag(words, MEMBERS)
    for turn in range(members):
        own = QUEUES + SPACING * ((member + turn) % members)
        while True:
            ends = read_flag(words, own)
            front, back = ends & 0xFFFF, ends >> 16
            if front == back:
                break
            if swap_flag(words, own, ends, ends - (1 << 16) if turn else ends + 1):
                _run_part(queue, back - 1 if turn else front)
                done += 1
    if done:
        add_to_flag(words, UNFINISHED, -done)


@compiled()
def share(queue: int, task: int, bounds: int, parts: int, threads: int) -> None:
    """Run the job on the queue in `parts` parts between `bounds`, and return when all are done."""
    words, members = words_at(queue), min(parts, threads)
    words[TASK], words[BOUNDS] = task, bounds
    if members == 1:
        _run_part(queue, np.int64(0))
        return
    words[MEMBERS], words[UNFINISHED] = members, parts
    for member in range(members - 1, -1, -1):
        ends = parts * member // members | parts * (member + 1) // members << 16
        write_flag(words, QUEUES + SPACING * member, ends)
    _take_parts(queue, np.int64(0))
    spins = 0
    while read_flag(words, UNFINISHED):
        spins += 1
        if spins % _SPINS_PER_YIELD == 0:
            yield_core()


@compiled("void(i8[::1], i8)")
def _serve(queue: Any, member: int) -> None:
    address = np.int64(queue.ctypes.data)
    spins = 0
    while spins < _SPINS_PER_YIELD * _IDLE_YIELDS:
        spins += 1
        ends = read_flag(words_at(address), QUEUES + SPACING * member)
        if ends & 0xFFFF != ends >> 16:
            _take_parts(address, member)
            spins = 0
        elif spins % _SPINS_PER_YIELD == 0:
            yield_core()


POOL = ThreadPool()
