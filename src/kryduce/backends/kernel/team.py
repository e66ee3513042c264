"""Sharing a job among threads, with a delay far below that of one product.

Numba's own thread pools either hang after ``fork`` or abort when two Python threads enter them.
Here each calling thread has its own board and its own helpers, which are plain Python threads
that spin in compiled code and end after a few idle milliseconds. The caller takes back any part
that no helper has begun, so a job finishes, with the same result, whether or not they turn up.
"""

import os
import threading
from typing import Any

import numpy as np

from kryduce.backends.kernel.compile import compiled
from kryduce.backends.kernel.intrinsics import (
    advance_flag,
    read_flag,
    words_at,
    write_flag,
    yield_core,
)
from kryduce.backends.kernel.tasks import PARTS, run_part
from kryduce.errors import BackendError

_DONE, _OPEN = 0, 1  # advancing an open flag marks its part as taken
_FLAG_SPACING = 16  # words; flags on one cache line would slow each other
_SPINS_PER_YIELD = 2048
_IDLE_YIELDS = 2000
_MOST_THREADS = 16


class Team(threading.local):
    """The board and the helpers of the calling thread."""

    def __init__(self) -> None:
        self.board = np.zeros(_FLAG_SPACING * (_MOST_THREADS + 1), np.int64)
        self._helpers: dict[int, threading.Thread] = {}

    def muster(self, threads: int) -> np.ndarray:
        """Start the helpers that are missing for `threads` in all, and return the board."""
        for part in range(1, threads):
            helper = self._helpers.get(part)
            if helper is None or not helper.is_alive():
                helper = threading.Thread(target=_serve, args=(self.board, part), name="kryduce")
                try:
                    helper.start()
                except RuntimeError:  # no more threads may start; the caller does the work
                    break
                self._helpers[part] = helper
        return self.board


def thread_count() -> int:
    """Return how many threads to use: ``KRYDUCE_THREADS``, or the cores open to this process."""
    setting = os.environ.get("KRYDUCE_THREADS")
    if setting:
        if not setting.isdecimal() or int(setting) < 1:
            raise BackendError(f"KRYDUCE_THREADS must be a positive whole number, not {setting!r}")
        return min(int(setting), _MOST_THREADS)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


@compiled()
def share(board: int, parts: int) -> None:
    """Run the job on the board in `parts` parts, and return when all are done."""
    words = words_at(board)
    words[PARTS] = parts
    for part in range(1, parts):
        write_flag(words, _FLAG_SPACING * part, _OPEN)
    for part in range(parts):
        if part == 0 or advance_flag(words, _FLAG_SPACING * part, _OPEN):
            run_part(board, part)
            if part:
                write_flag(words, _FLAG_SPACING * part, _DONE)
    spins = 0
    for part in range(1, parts):
        while read_flag(words, _FLAG_SPACING * part) != _DONE:
            spins += 1
            if spins % _SPINS_PER_YIELD == 0:
                yield_core()


@compiled("void(i8[::1], i8)")
def _serve(board: Any, part: int) -> None:
    address = np.int64(board.ctypes.data)
    words, flag = words_at(address), _FLAG_SPACING * part
    spins = 0
    while spins < _SPINS_PER_YIELD * _IDLE_YIELDS:
        spins += 1
        if read_flag(words, flag) == _OPEN and advance_flag(words, flag, _OPEN):
            run_part(address, part)
            write_flag(words, flag, _DONE)
            spins = 0
        elif spins % _SPINS_PER_YIELD == 0:
            yield_core()


TEAM = Team()
