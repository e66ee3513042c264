"""The workstation cluster of Haverkort, Hermanns and Katoen."""

from kryduce import checks
from kryduce.expressions import Node, combine
from kryduce.markov import Chain
from kryduce.markov.exploration import Definition, Variable
from kryduce.models.benchmarks.building import built, move, require_room, state_rewards

_GROUPS = ("left", "right", "left_switch", "right_switch", "backbone")
_FAILURE = (1 / 500, 1 / 500, 1 / 4000, 1 / 4000, 1 / 5000)
_REPAIR = (2.0, 2.0, 0.25, 0.25, 0.125)
_INSPECTION = 10.0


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
        The variables "left", "right", "left_switch", "right_switch" and "backbone" count
        what works. "attended" is 0, or the number from 1 of the group that is under repair.
    """
    count = checks.whole_number("workstations", workstations)
    require_room(36 * count**2)
    full = (count, count, 1, 1, 1)
    variables = [Variable(name, 0, size) for name, size in zip(_GROUPS, full, strict=True)]
    variables.append(Variable("attended", 0, len(_GROUPS)))
    *groups, attended = (each.node for each in variables)
    actions = []
    for i, working in enumerate(groups):
        waiting = [combine("=", attended, 0), combine("<", working, full[i])]
        actions += [
            move([], combine("*", _FAILURE[i], working), {working: -1}),
            move(waiting, _INSPECTION, {attended: i + 1}),
            move([combine("=", attended, i + 1)], _REPAIR[i], {working: 1, attended: -i - 1}),
        ]
    labels = {"minimum": _connected(groups, 3 * count // 4), "premium": _connected(groups, count)}
    rewards = state_rewards(
        time_not_min=combine("?", labels["minimum"], 0, 1),
        percent_op=combine("/", combine("*", 50, combine("+", *groups[:2])), count),
    )
    return built(Definition("ctmc", variables, [*full, 0], actions, labels, rewards))


def _connected(groups: list[Node], needed: int) -> Node:
    left, right = groups[:2]
    left_up, right_up, backbone_up = (combine("=", each, 1) for each in groups[2:])
    enough = combine(">=", combine("+", left, right), needed)
    return combine(
        "|",
        combine("&", combine(">=", left, needed), left_up),
        combine("&", combine(">=", right, needed), right_up),
        combine("&", enough, left_up, right_up, backbone_up),
    )
