"""Questions about Markov chains. Distributions are row vectors."""

from kryduce.markov.aggregation.arnoldi_aggregation import aggregate
from kryduce.markov.aggregation.model import Aggregation
from kryduce.markov.chains.chain import Chain
from kryduce.markov.finite_time.reachability import reachability
from kryduce.markov.finite_time.transient import transient
from kryduce.markov.lumping.exlump import Lumping, exlump

__all__ = ["Aggregation", "Chain", "Lumping", "aggregate", "exlump", "reachability", "transient"]
