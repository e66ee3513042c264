"""A chain's rates in one piece, since the graph work needs them so."""

import numpy as np
import scipy.sparse as sp

from kryduce.backends.cpu.elimination.patterns import select
from kryduce.backends.transfer import rows_of_entries
from kryduce.markov.chains.chain import Chain
from kryduce.markov.chains.distributed import DistributedChain
from kryduce.markov.long_run.rates import Rates, rates_of


class WholeChain:
    """The rates of a checked chain. Of a distributed one, every rank gets a copy.

    Attributes
    ----------
    rates : Rates
    own : slice
        The states of this process.
    """

    def __init__(self, chain: Chain) -> None:
        self._backend = chain.home if isinstance(chain, DistributedChain) else None
        if self._backend is None:
            self.rates, self.own = rates_of(chain), slice(None)
            return
        backend, halo = self._backend, chain.matrix.halo
        self.own = slice(halo.first, halo.first + halo.length)
        numbers = backend.to_device(np.arange(self.own.start, self.own.stop))
        rows = chain.matrix.matrix[: halo.length]
        columns = backend.to_host(halo.extend(numbers, fetch=True)).astype(rows.indices.dtype)
        rows = select(rows, (rows.indices != rows_of_entries(rows)) & (rows.data > 0))
        rows = sp.csr_array(
            (rows.data, columns[rows.indices], rows.indptr), shape=(halo.length, halo.states)
        )
        moves = backend.across(rows, lambda shares: sp.vstack(shares, format="csr"))
        self.rates = Rates(moves, np.zeros(halo.states))

    def gather(self, vector: np.ndarray) -> np.ndarray:
        """Return the whole of a host vector of which this process has its own part."""
        return vector if self._backend is None else self._backend.across(vector, np.concatenate)
