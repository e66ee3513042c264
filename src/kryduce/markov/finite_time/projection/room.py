"""How many states a projection has room for."""

import math

from kryduce.backends import Backend
from kryduce.backends.memory import host_memory
from kryduce.errors import InputError
from kryduce.markov.exploration import Model
from kryduce.markov.finite_time.projection.truncation import Truncation

# Bytes for each move while a truncation is made, beside its codes, and while one is solved.
_MAKING, _SOLVING = 110, 80
# The long vectors that a solve needs beside its answers, and the copies of each answer.
_VECTORS, _COPIES = 32, 4
# With this many steps in a window, stepping is too slow, so a solve gets room for a subspace.
_STIFF, _SUBSPACE = 3e4, 200
_SQUARES, _TIMES_AT_ONCE = 80, 32
# Hash tables, small matrices and the like.
_OVERHEAD, _LEAST_STATES = 600_000, 64
# With less room left than this factor, growing is not worth another solve.
_FULL = 1.1
# A model is taken to explode if its rates grow by this factor while time stands nearly still, until
# it has this many steps to go, and this many states.
_RUNAWAY, _STANDING, _ENDLESS, _MANY = 1e4, 1.5, 1e9, 1e5


class Room:
    """Shares the memory among the states, their moves, the solver's vectors and the answers.

    Attributes
    ----------
    states : int
        How many states can be kept, if they are like those so far.
    times_at_once : int
        How many of the times that were asked may fall in one window.
    """

    def __init__(
        self, model: Model, backend: Backend, memory: float, times: int, distributions: bool
    ) -> None:
        at_hand = min(host_memory(), backend.free_memory()) / 2
        self._limit = "max_memory" if memory < at_hand else "the memory at hand"
        self.memory, self.times_at_once = min(memory, at_hand), min(times, _TIMES_AT_ONCE)
        self._per_move = _MAKING + 24 * model.rule.packing.words
        self._per_state = 64 * len(model.variables) + 24 * times * distributions
        self._for_vectors = 8 * (_VECTORS + _COPIES * (self.times_at_once + 3))
        least = _OVERHEAD + _LEAST_STATES * (self._per_state + self._for_vectors)
        if self.memory < least:
            raise InputError(
                f"this needs at least {least} bytes, but {self._limit} is {self.memory:.0f}; "
                "allow more memory, or ask for fewer times or a reward"
            )
        self._mark = 0.0, 0.0
        self.states = 0

    def note(self, truncation: Truncation, span: float) -> None:
        """Learn what a state takes, from a truncation that is to be solved for a span of time."""
        chain, each = truncation.chain, self._per_state + self._for_vectors
        each += 8 * _SUBSPACE * bool(truncation.exits.max() * span > _STIFF)
        taken = chain.nnz * self._per_move + (chain.states - 2) * each
        self.states = int((self.memory - _OVERHEAD) * truncation.size / taken)

    def for_vectors(self, truncation: Truncation) -> float:
        """Return the bytes for a solve's long vectors, leaving room for its small matrices."""
        chain = truncation.chain
        left = self.memory - _OVERHEAD - chain.nnz * _SOLVING - chain.states * self._per_state
        entries, length = max(left - chain.states * self._for_vectors, 0) / 8, chain.states
        # The rows of a subspace take rows * length entries, and its matrices _SQUARES * rows**2.
        rows = 2 * entries / (length + math.sqrt(length**2 + 4 * _SQUARES * entries))
        return length * (self._for_vectors + 8 * rows)

    def explosion(self, truncation: Truncation, time: float, end: float) -> str:
        """Say if a set that loses too much at a time is no better off for being larger."""
        rate = float(truncation.exits.max())
        if not self._mark[0] <= time <= _STANDING * self._mark[0] or not self._mark[1]:
            self._mark = time, rate
        if rate > max(_RUNAWAY * self._mark[1], _ENDLESS / end) and truncation.size > _MANY:
            return (
                f"the model seems to explode: its rates have reached {rate:.2g} on "
                f"{truncation.size:,} states, and mass still escapes, which no memory would cure. "
                "Check the rates, or ask about an earlier time"
            )
        return ""

    def shortage(self, truncation: Truncation) -> str:
        """Say if the memory is too small for a larger set."""
        if _FULL * truncation.size <= self.states:
            return ""
        return (
            f"{self._limit} holds only about {self.states:,} states; allow more memory or a "
            "larger error, unless the model explodes, which no memory would cure"
        )
