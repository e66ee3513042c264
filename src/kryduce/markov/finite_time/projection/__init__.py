"""Adaptive finite state projection, for models with infinitely or very many states.

Only a finite set of states is kept, and what leaves it is lost. Every kept probability is then a
lower bound, and the lost mass bounds the error in the 1-norm (Munsky and Khammash,
doi:10.1063/1.2145882). The set follows the mass through windows of time.
"""

from kryduce.markov.finite_time.projection.calls import (
    built_if_small,
    explored_if_small,
    reachability,
    transient,
)
from kryduce.markov.finite_time.projection.passes import project
from kryduce.markov.finite_time.projection.query import Query, Structure

__all__ = [
    "Query",
    "Structure",
    "built_if_small",
    "explored_if_small",
    "project",
    "reachability",
    "transient",
]
