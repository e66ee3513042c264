"""The RSVP model of Wang, Laurenson and Hillston."""

from collections.abc import Iterator

import numpy as np

from kryduce.markov import Chain
from kryduce.models.explore import Move, explore

_IDLE, _REQUEST, _ENGAGED, _HANDOVER, _TEARDOWN = range(5)
_NODES = 3
_STALE = _NODES  # the variable after the nodes' phases
_CAPACITY = 7


def rsvp() -> Chain:
    """Return the chain of three mobile nodes that reserve a channel of capacity 7: 842 states.

    A handover leaves a stale reservation behind, which holds capacity until it expires. All nodes
    start idle. The label "blocked" marks a full channel; the reward "load" is its use.
    """
    rates, states, initial = explore([0] * 4, [5] * _NODES + [_CAPACITY + 1], _moves, sort=True)
    load = _load(states)
    return Chain(
        rates,
        kind="ctmc",
        initial=initial,
        labels={"blocked": load >= _CAPACITY},
        rewards={"load": load},
    )


def _load(states: np.ndarray) -> np.ndarray:
    return states[_STALE] + np.isin(states[:_NODES], (_ENGAGED, _TEARDOWN)).sum(axis=0)


def _moves(states: np.ndarray) -> Iterator[Move]:
    admitted = 10.0 * (_load(states) < _CAPACITY)
    for node in range(_NODES):
        for old, new, rate in (
            (_IDLE, _REQUEST, 0.01),
            (_REQUEST, _ENGAGED, admitted),
            (_HANDOVER, _ENGAGED, admitted),
            (_ENGAGED, _HANDOVER, 2.0),
            (_ENGAGED, _TEARDOWN, 0.005),
            (_TEARDOWN, _IDLE, 10.0),
        ):
            yield rate * (states[node] == old), {node: new - old, _STALE: int(new == _HANDOVER)}
    yield 0.01 * (states[_STALE] > 0), {_STALE: -1}
