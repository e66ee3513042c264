"""Gillespie's stochastic Lotka-Volterra model."""

import numpy as np
import scipy.sparse as sp

from kryduce import checks
from kryduce.markov import Chain
from kryduce.models.explore import require_room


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
        predators. The rewards are "prey" and "predators"; the label "extinct" means no predators.
    """
    cap = checks.whole_number("cap", cap)
    side = cap + 1
    require_room(side**2)
    states = np.arange(side**2)
    prey, predators = np.divmod(states, side)
    rates = np.concatenate(
        [10.0 * prey * (prey < cap), 0.01 * prey * predators * (predators < cap), 10.0 * predators]
    )
    targets = np.concatenate([states + side, states - side + 1, states - 1])
    possible = rates > 0
    entries = rates[possible], (np.tile(states, 3)[possible], targets[possible])
    return Chain(
        sp.coo_array(entries, shape=(side**2, side**2)),
        kind="ctmc",
        initial=cap // 2 * (side + 1),
        labels={"extinct": predators == 0},
        rewards={"prey": prey, "predators": predators},
    )
