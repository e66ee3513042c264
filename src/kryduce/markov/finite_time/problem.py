"""A checked request to `transient` or `reachability`, and its solution."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from kryduce import checks
from kryduce.backends import Backend
from kryduce.markov.chains.chain import Chain
from kryduce.results import Array

METHODS = ("auto", "aggregation", "krylov", "uniformization")


@dataclass(frozen=True)
class Problem:
    """What is wanted: the distribution or the expected `reward`, at `times` or up to them."""

    chain: Chain
    backend: Backend
    initial: np.ndarray
    times: Any
    reward: np.ndarray | None = None
    cumulative: bool = False


@dataclass(frozen=True)
class Options:
    """How accurately, by which method and within which limits. See `transient` and `Growth`."""

    tol: float = 1e-8
    method: str = "auto"
    memory: float = math.inf
    products: float = math.inf
    progress: bool = False
    truncation_share: float = 1.0

    @classmethod
    def checked(cls, *, tol: Any, method: Any, memory: Any, products: Any, progress: bool) -> Self:
        """Check a user's arguments."""
        return cls(
            checks.positive_number("tol", tol),
            checks.one_of("method", method, METHODS),
            math.inf if memory is None else checks.positive_number("max_memory", memory),
            math.inf if products is None else checks.whole_number("max_products", products, 0),
            progress,
        )


@dataclass(frozen=True)
class Solution:
    """The value and the error at each time. `shortfall` says why the tolerance was missed."""

    values: list[Array]
    errors: list[Any]
    shortfall: str = ""
    certified: bool = True
    products: int = 0
    factorizations: int = 0
