"""The `chain` argument of every routine, in each form that it may take."""

from typing import Any

from kryduce import checks
from kryduce.backends import Backend
from kryduce.errors import InputError
from kryduce.markov.chains.chain import KINDS, Chain
from kryduce.markov.chains.distributed import DistributedChain


def as_chain(chain: Any, kind: str | None, backend: Any) -> Chain:
    """Return the Chain that a routine's `chain` and `kind` arguments stand for."""
    # A Model lies in a layer above this one.
    if hasattr(chain, "build") and hasattr(type(chain), "moves"):
        chain = chain.build()
    if isinstance(backend, Backend) and backend.is_distributed:
        return DistributedChain(chain, kind, backend)
    if not isinstance(chain, Chain):
        return Chain(chain, kind=kind)
    if kind is not None and checks.one_of("kind", kind, KINDS) != chain.kind:
        raise InputError(f"kind is {kind!r}, but the Chain is a {chain.kind!r}; leave kind out")
    return chain
