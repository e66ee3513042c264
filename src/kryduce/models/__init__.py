"""Benchmark chains, generated from their definitions. All run in continuous time."""

from kryduce.models.benchmarks.gene import gene_expression
from kryduce.models.benchmarks.lotka import lotka_volterra
from kryduce.models.benchmarks.reservation import rsvp
from kryduce.models.benchmarks.workstations import cluster

__all__ = ["cluster", "gene_expression", "lotka_volterra", "rsvp"]
