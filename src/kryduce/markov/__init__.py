"""Questions about Markov chains. Distributions are row vectors."""

import sys

from kryduce.markov import aggregation, lumping
from kryduce.markov.aggregation import growth
from kryduce.markov.aggregation.arnoldi_aggregation import aggregate
from kryduce.markov.aggregation.model import Aggregation
from kryduce.markov.chains import chain
from kryduce.markov.chains.chain import Chain
from kryduce.markov.finite_time.reachability import reachability
from kryduce.markov.finite_time.transient import transient
from kryduce.markov.lumping.exlump import Lumping, exlump

__all__ = ["Aggregation", "Chain", "Lumping", "aggregate", "exlump", "reachability", "transient"]

# Pickles name the module of each class, and those of version 0.1.0 name these.
sys.modules.update({"kryduce.markov.chain": chain, "kryduce.markov.search": growth})
vars(aggregation)["Aggregation"], vars(lumping)["Lumping"] = Aggregation, Lumping
