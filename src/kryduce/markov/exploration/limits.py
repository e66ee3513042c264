"""Stopping an exploration before it outgrows `max_states` or the memory."""

from pathlib import Path

from kryduce import checks
from kryduce.backends.memory import host_memory
from kryduce.errors import InputError
from kryduce.markov.exploration.definition import UNBOUNDED, Definition
from kryduce.markov.exploration.packing import Packing

STATES_IF_UNBOUNDED = 5_000_000
"""The default of `max_states` for a model that may be infinite."""

_MOST_STATES = 2**31 - 2**20  # they are numbered in 32 bits
# What building takes at its peak, when the matrix is assembled and checked.
_BYTES_PER_MOVE = 64
_BYTES_PER_STATE = 128
_SHARE_OF_MEMORY = 0.85


class TooManyStates(InputError):
    """A state space outgrows `max_states` or the memory."""


class Limits:
    """How large a state space may grow."""

    def __init__(self, definition: Definition, packing: Packing, max_states: int | None) -> None:
        self._unbounded = [
            each.name
            for each, high in zip(packing.variables, packing.high, strict=True)
            if each.high is None and high == UNBOUNDED
        ]
        if max_states is None:
            max_states = STATES_IF_UNBOUNDED if self._unbounded else _MOST_STATES
        self.states = min(checks.whole_number("max_states", max_states), _MOST_STATES)
        self._memory = _SHARE_OF_MEMORY * _available_memory()
        self._per_state = (
            _BYTES_PER_STATE
            + 24 * packing.words
            + 8 * len(packing.variables)
            + 48 * len(definition.rewards)
            + 2 * len(definition.labels)
        )

    def fits(self, states: int, moves: float) -> bool:
        """Whether the memory suffices to build a chain of this size."""
        return self._per_state * states + _BYTES_PER_MOVE * moves <= self._memory

    @property
    def moves_at_once(self) -> float:
        """How many moves one step may make. It needs more memory for each than a chain does."""
        return self._memory / (4 * _BYTES_PER_MOVE)

    def check(self, states: int, moves: int) -> None:
        """Raise `TooManyStates` if this many states and moves are too many."""
        if states > self.states:
            raise TooManyStates(
                f"the model has more than max_states = {self.states:,} states: stopped at "
                f"{states:,}. Raise max_states, or {self._remedy()}"
            )
        if not self.fits(states, moves):
            raise self.out_of_memory(states)

    def out_of_memory(self, states: int) -> InputError:
        """Return the error for a model that outgrows the memory."""
        return TooManyStates(
            f"the model outgrows the {self._memory / 2**30:,.2f} GiB of memory that there is for "
            f"it: stopped at {states:,} states. Use a larger machine, or {self._remedy()}"
        )

    def _remedy(self) -> str:
        if self._unbounded:
            return (
                f"truncate it with bounds={{{self._unbounded[0]!r}: ...}}. It may be infinite, "
                f"since there is no upper bound on {', '.join(self._unbounded)}"
            )
        return "make the model smaller"


def _available_memory() -> int:
    """Return what can be taken without swapping, where the system tells."""
    try:
        fields = Path("/proc/meminfo").read_text().split()
        return min(host_memory(), 1024 * int(fields[fields.index("MemAvailable:") + 1]))
    except (OSError, ValueError):
        return host_memory()
