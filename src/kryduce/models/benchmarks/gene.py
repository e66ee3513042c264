"""The prokaryotic gene expression model of Kierzek, Zaim and Zielenkiewicz."""

from dataclasses import replace

from kryduce import checks
from kryduce.markov import Chain
from kryduce.models.benchmarks.building import built
from kryduce.models.networks import reactions

_REACTIONS = (
    "PLac + RNAP -> PLacRNAP @ 0.17",
    "PLacRNAP -> PLac + RNAP @ 10",
    "PLacRNAP -> TrLacZ1 @ 1",
    "TrLacZ1 -> RbsLacZ + PLac + TrLacZ2 @ 1",
    "TrLacZ2 -> RNAP @ 0.015",
    "Ribosome + RbsLacZ -> RbsRibosome @ 0.17",
    "RbsRibosome -> Ribosome + RbsLacZ @ 0.45",
    "RbsRibosome -> TrRbsLacZ + RbsLacZ @ 0.4",
    "TrRbsLacZ -> LacZ @ 0.015",
    "LacZ -> dgrLacZ @ 6.42e-5",
    "RbsLacZ -> dgrRbsLacZ @ 0.3",
)
_SPECIES = (
    *("PLac", "RNAP", "PLacRNAP", "TrLacZ1", "RbsLacZ", "TrLacZ2"),
    *("Ribosome", "RbsRibosome", "TrRbsLacZ", "LacZ", "dgrLacZ", "dgrRbsLacZ"),
)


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
    initial, caps = dict.fromkeys(_SPECIES, 0) | start, dict.fromkeys(_SPECIES, cap)
    definition = reactions(_REACTIONS, initial=initial, caps=caps).definition
    rewards = [each for each in definition.rewards if each.name == "LacZ"]
    return built(replace(definition, rewards=rewards))
