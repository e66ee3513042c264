"""The prokaryotic gene expression model of Kierzek, Zaim and Zielenkiewicz."""

from collections import Counter

from kryduce import checks
from kryduce.expressions import combine
from kryduce.markov import Chain
from kryduce.markov.exploration import Definition, Variable
from kryduce.models.benchmarks.building import built, move, state_rewards

_REACTIONS = (
    ("PLac RNAP", "PLacRNAP", 0.17),
    ("PLacRNAP", "PLac RNAP", 10.0),
    ("PLacRNAP", "TrLacZ1", 1.0),
    ("TrLacZ1", "RbsLacZ PLac TrLacZ2", 1.0),
    ("TrLacZ2", "RNAP", 0.015),
    ("Ribosome RbsLacZ", "RbsRibosome", 0.17),
    ("RbsRibosome", "Ribosome RbsLacZ", 0.45),
    ("RbsRibosome", "TrRbsLacZ RbsLacZ", 0.4),
    ("TrRbsLacZ", "LacZ", 0.015),
    ("LacZ", "dgrLacZ", 6.42e-5),
    ("RbsLacZ", "dgrRbsLacZ", 0.3),
)
_SPECIES = list(dict.fromkeys(" ".join(f"{used} {made}" for used, made, _ in _REACTIONS).split()))


def gene_expression(cap: int = 5) -> Chain:
    """Return the chain of LacZ transcription and translation, by mass action.

    Parameters
    ----------
    cap : int
        The largest count of any species. A reaction that would pass it is switched off. 5 gives
        43,957 states.

    Returns
    -------
    Chain
        It starts with 1 promoter, 3 polymerases and 5 ribosomes, or `cap` if that is fewer. The
        reward "LacZ" counts the protein, and each species is a variable.
    """
    cap = checks.whole_number("cap", cap)
    start = {"PLac": 1, "RNAP": min(3, cap), "Ribosome": min(5, cap)}
    counts = [start.get(name, 0) for name in _SPECIES]
    variables = [Variable(name, 0, cap) for name in _SPECIES]
    species = {each.name: each.node for each in variables}
    actions = []
    for used, made, constant in _REACTIONS:
        reactants = [species[name] for name in used.split()]
        changes = Counter(species[name] for name in made.split())
        changes.subtract(reactants)
        room = [combine("<", each, cap) for each, change in changes.items() if change > 0]
        present = [combine(">", each, 0) for each in reactants]
        actions.append(move(present + room, combine("*", *reactants, constant), changes))
    rewards = state_rewards(LacZ=species["LacZ"])
    return built(Definition("ctmc", variables, counts, actions, rewards=rewards))
