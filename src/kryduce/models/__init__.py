"""Benchmark chains, generated from their definitions. All run in continuous time."""

from kryduce.models.gene import gene_expression
from kryduce.models.lotka import lotka_volterra
from kryduce.models.reservation import rsvp
from kryduce.models.workstations import cluster

__all__ = ["cluster", "gene_expression", "lotka_volterra", "rsvp"]
