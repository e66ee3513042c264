"""Gillespie's stochastic Lotka-Volterra model."""

from kryduce import checks
from kryduce.expressions import combine
from kryduce.markov import Chain
from kryduce.markov.exploration import Definition, Variable
from kryduce.models.benchmarks.building import built, move, require_room, state_rewards


def lotka_volterra(cap: int = 100) -> Chain:
    """Return the chain of prey and predators, each counted from 0 to `cap`.

    Parameters
    ----------
    cap : int
        The largest population. A move past it is switched off. There are ``(cap + 1)**2`` states.

    Returns
    -------
    Chain
        Both populations start at ``cap // 2``. State ``x * (cap + 1) + y`` has x prey and y
        predators. "prey" and "predators" are its variables and its rewards; the label "extinct"
        means no predators.
    """
    cap = checks.whole_number("cap", cap)
    require_room((cap + 1) ** 2)
    variables = [Variable("prey", 0, cap), Variable("predators", 0, cap)]
    prey, predators = (each.node for each in variables)
    eaten = combine("*", 0.01, prey, predators)
    actions = [
        move([combine("<", prey, cap)], combine("*", 10.0, prey), {prey: 1}),
        move([combine("<", predators, cap)], eaten, {prey: -1, predators: 1}),
        move([], combine("*", 10.0, predators), {predators: -1}),
    ]
    labels = {"extinct": combine("=", predators, 0)}
    rewards = state_rewards(prey=prey, predators=predators)
    start = [cap // 2] * 2
    return built(Definition("ctmc", variables, start, actions, labels, rewards, numbering="box"))
