"""Questions about Markov chains. Distributions are row vectors."""

from kryduce.markov.aggregation import Aggregation
from kryduce.markov.building import aggregate
from kryduce.markov.chain import Chain
from kryduce.markov.lumping import Lumping, exlump
from kryduce.markov.reaching import reachability
from kryduce.markov.solving import transient

__all__ = ["Aggregation", "Chain", "Lumping", "aggregate", "exlump", "reachability", "transient"]
