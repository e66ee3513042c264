"""Gillespie's stochastic Lotka-Volterra model."""

from dataclasses import replace

from kryduce import checks
from kryduce.expressions import combine
from kryduce.markov import Chain
from kryduce.models.benchmarks.building import built, require_room
from kryduce.models.networks import reactions

_REACTIONS = (
    "prey -> 2 prey @ 10",
    "prey + predators -> 2 predators; 0.01 * prey * predators",
    "predators -> 0 @ 10",
)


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
    species = ("prey", "predators")
    model = reactions(
        _REACTIONS, initial=dict.fromkeys(species, cap // 2), caps=dict.fromkeys(species, cap)
    )
    labels = {"extinct": combine("=", model.variables[1].node, 0)}
    return built(replace(model.definition, labels=labels, numbering="box"))
