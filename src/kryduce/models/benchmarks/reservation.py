"""The RSVP model of Wang, Laurenson and Hillston."""

from kryduce.expressions import combine
from kryduce.markov import Chain
from kryduce.markov.exploration import Definition, Variable
from kryduce.models.benchmarks.building import built, move, state_rewards

_IDLE, _REQUEST, _ENGAGED, _HANDOVER, _TEARDOWN = range(5)
_NODES = 3
_CAPACITY = 7


def rsvp() -> Chain:
    """Return the chain of three mobile nodes that reserve a channel of capacity 7: 842 states.

    A handover leaves a stale reservation behind, which holds capacity until it expires. All nodes
    start idle. The label "blocked" marks a full channel; the reward "load" is its use.

    The variables "node1" to "node3" are 0 when idle, then 1 to 4 when requesting, engaged, handing
    over and tearing down. "stale" counts the stale reservations.
    """
    variables = [Variable(f"node{i + 1}", _IDLE, _TEARDOWN) for i in range(_NODES)]
    variables.append(Variable("stale", 0, _CAPACITY))
    *nodes, stale = (each.node for each in variables)
    holding = [combine("=", node, phase) for node in nodes for phase in (_ENGAGED, _TEARDOWN)]
    load = combine("+", stale, *(combine("?", holds, 1, 0) for holds in holding))
    admitted, room = combine("<", load, _CAPACITY), combine("<", stale, _CAPACITY)
    actions = [
        move(
            [combine("=", node, old), *conditions],
            rate,
            {node: new - old, stale: int(new == _HANDOVER)},
        )
        for node in nodes
        for old, new, rate, conditions in (
            (_IDLE, _REQUEST, 0.01, []),
            (_REQUEST, _ENGAGED, 10.0, [admitted]),
            (_HANDOVER, _ENGAGED, 10.0, [admitted]),
            (_ENGAGED, _HANDOVER, 2.0, [room]),
            (_ENGAGED, _TEARDOWN, 0.005, []),
            (_TEARDOWN, _IDLE, 10.0, []),
        )
    ]
    actions.append(move([combine(">", stale, 0)], 0.01, {stale: -1}))
    labels, rewards = {"blocked": combine("!", admitted)}, state_rewards(load=load)
    start = [0] * len(variables)
    return built(
        Definition("ctmc", variables, start, actions, labels, rewards, numbering="variables")
    )
