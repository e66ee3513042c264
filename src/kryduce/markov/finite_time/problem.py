"""A checked request to `transient` or `reachability`, and its solution."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

from kryduce import checks
from kryduce.backends import Backend
from kryduce.markov.chains.chain import Chain
from kryduce.results import Array

METHODS = ("auto", "aggregation", "krylov", "rational", "uniformization")


@dataclass(frozen=True)
class Problem:
    """What is wanted: the distribution or the expected `reward`, at `times` or up to them.

    With no `initial` distribution, the reward is wanted from every state. Vectors may be on the
    host or on the device.
    """

    chain: Chain
    backend: Backend
    initial: Array | None
    times: Any
    reward: Array | None = None
    cumulative: bool = False

    @property
    def has_entries(self) -> bool:
        """Whether this process can see the whole matrix."""
        return not (self.chain.is_operator or self.backend.is_distributed)

    @cached_property
    def steps(self) -> float:
        """The mean number of uniformised steps to the last time."""
        rate = 1.0 if self.chain.kind == "dtmc" else self.chain.rate or self.chain.exit_rate
        return rate * float(self.times[-1])

    @property
    def step_cost(self) -> float:
        """Nominal nanoseconds for one product, where the chain `has_entries`."""
        return 1000 + 0.5 * (self.chain.nnz + self.chain.states)

    @property
    def vectors_returned(self) -> int:
        """The long vectors that the answers take while they are made."""
        return 2 if self.reward is not None and self.initial is not None else 2 * len(self.times)


@dataclass(frozen=True)
class Options:
    """How accurately, by which method and within which limits. See `transient` and `Growth`."""

    tol: float = 1e-8
    rtol: float | None = None
    method: str = "auto"
    memory: float = math.inf
    products: float = math.inf
    progress: bool = False
    truncation_share: float = 1.0
    spent: int = 0
    """The products of earlier attempts, which count towards the default limit."""

    @classmethod
    def checked(
        cls, *, tol: Any, rtol: Any, method: Any, memory: Any, products: Any, progress: bool
    ) -> Self:
        """Check a user's arguments."""
        return cls(
            checks.positive_number("tol", tol),
            None if rtol is None else checks.positive_number("rtol", rtol),
            checks.one_of("method", method, METHODS),
            math.inf if memory is None else checks.positive_number("max_memory", memory),
            math.inf if products is None else checks.whole_number("max_products", products, 0),
            progress,
        )


@dataclass(frozen=True)
class Solution:
    """The value and the error at each time.

    `shortfall` says why the tolerance was missed, and `bound` is the error held against it.
    """

    values: list[Array]
    errors: list[Any]
    shortfall: str = ""
    certified: bool = True
    products: int = 0
    factorizations: int = 0
    bound: float = 0.0

    def followed_by(self, later: "Solution") -> "Solution":
        """Return the solution for these times and then for later ones."""
        return Solution(
            self.values + later.values,
            self.errors + later.errors,
            self.shortfall or later.shortfall,
            self.certified and later.certified,
            self.products + later.products,
            self.factorizations + later.factorizations,
        )
