"""Models given by rules, and four benchmark chains that are built from theirs."""

from kryduce.markov.exploration import Model
from kryduce.models.benchmarks.gene import gene_expression
from kryduce.models.benchmarks.lotka import lotka_volterra
from kryduce.models.benchmarks.reservation import rsvp
from kryduce.models.benchmarks.workstations import cluster
from kryduce.models.networks import reactions

__all__ = ["Model", "cluster", "gene_expression", "lotka_volterra", "reactions", "rsvp"]
