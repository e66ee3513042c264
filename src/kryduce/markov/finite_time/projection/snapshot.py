"""What a projection knows at one time."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kryduce.markov.finite_time.projection.window import Sample


@dataclass(frozen=True)
class Snapshot:
    """What is known at a time.

    Attributes
    ----------
    states, mass : ndarray
        The kept states in columns, and their probabilities.
    reached : float
        The mass that has met the target.
    lost : float
        The mass that has left the set or was dropped from it.
    error, relative : float
        The solves' errors, as in a `Sample`.
    rim : ndarray, optional
        The states to which the set loses mass.
    """

    time: float
    states: np.ndarray
    mass: np.ndarray
    reached: float = 0.0
    lost: float = 0.0
    error: float = 0.0
    relative: float = 0.0
    rim: np.ndarray | None = None

    @property
    def bound(self) -> float:
        """The error in the 1-norm, apart from the relative one."""
        return (self.lost + self.error) * (1 + self.relative)

    def after(self, time: float, sample: Sample) -> "Snapshot":
        """Return the snapshot for a sample from the window that starts here."""
        vector, size = sample.vector, self.mass.size
        relative = sample.relative / (1 - sample.relative) if sample.relative < 0.5 else math.inf
        return Snapshot(
            time,
            self.states,
            vector[:size],
            self.reached + float(vector[-1]),
            self.lost + float(vector[size:-2].sum()),
            self.error + sample.error,
            self.relative + relative + self.relative * relative,
            self.rim,
        )

    def emptied(self, time: float) -> "Snapshot":
        """Return the snapshot for a later time, with all the mass given up."""
        lost = self.lost + float(self.mass.sum())
        return replace(self, time=time, states=self.states[:, :0], mass=self.mass[:0], lost=lost)


class Stride(NamedTuple):
    """An accepted part of a window: its end, and if wanted the average from its `start` on."""

    start: float
    end: Snapshot
    average: Snapshot | None
    is_last: bool
    """Whether the next stride starts at this one's end. Otherwise it has the same start."""
