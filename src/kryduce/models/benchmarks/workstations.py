"""The workstation cluster of Haverkort, Hermanns and Katoen."""

from collections.abc import Iterator

import numpy as np

from kryduce import checks
from kryduce.markov import Chain
from kryduce.models.explore import Move, explore, require_room

# The groups: left and right workstations, left and right switch, backbone.
_FAILURE = (1 / 500, 1 / 500, 1 / 4000, 1 / 4000, 1 / 5000)
_REPAIR = (2.0, 2.0, 0.25, 0.25, 0.125)
_INSPECTION = 10.0
_ATTENDED = 5  # the variable that holds 1 + the group under repair, or 0


def cluster(workstations: int = 20) -> Chain:
    """Return the chain of two clusters that share a backbone and one repair unit.

    Parameters
    ----------
    workstations : int
        N, the workstations on each side. 20 gives 15,540 states, and 64 gives 151,060.

    Returns
    -------
    Chain
        Everything starts working. The labels "premium" and "minimum" mark N and 3N/4 connected
        workstations; the rewards are "time_not_min" and "percent_op".
    """
    count = checks.whole_number("workstations", workstations)
    require_room(36 * count**2)
    full = (count, count, 1, 1, 1)

    def moves(states: np.ndarray) -> Iterator[Move]:
        for group, size in enumerate(full):
            working, attended = states[group], states[_ATTENDED]
            yield _FAILURE[group] * working, {group: -1}
            yield _INSPECTION * ((attended == 0) & (working < size)), {_ATTENDED: group + 1}
            yield _REPAIR[group] * (attended == group + 1), {group: 1, _ATTENDED: -group - 1}

    rates, states, initial = explore([*full, 0], [size + 1 for size in full] + [6], moves)
    minimum = _connected(states, 3 * count // 4)
    return Chain(
        rates,
        kind="ctmc",
        initial=initial,
        labels={"minimum": minimum, "premium": _connected(states, count)},
        rewards={"time_not_min": ~minimum, "percent_op": 50 * (states[0] + states[1]) / count},
    )


def _connected(states: np.ndarray, needed: int) -> np.ndarray:
    left, right = states[:2]
    left_up, right_up, backbone_up = states[2:5] == 1
    together = (left + right >= needed) & left_up & right_up & backbone_up
    return ((left >= needed) & left_up) | ((right >= needed) & right_up) | together
