"""The probability of ever reaching a target, for a chain that `absorb` has made."""

import numpy as np

from kryduce.markov.chains.absorbing import SUCCESS
from kryduce.markov.chains.chain import Chain
from kryduce.markov.long_run.state_values import until_probability


def eventually(chain: Chain, tol: float) -> tuple[float, float, int]:
    """Return an absorbed chain's chance of success, its error bound, and the factorisations."""
    target = np.arange(chain.states) == SUCCESS
    found = until_probability(chain, target, start=chain.start(None), tol=tol)
    return found.value, found.error, found.factorizations
