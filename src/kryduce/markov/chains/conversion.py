"""The `chain` argument of every routine, in each form that it may take."""

from typing import Any

from kryduce.backends import Backend
from kryduce.markov.chains.chain import Chain
from kryduce.markov.chains.distributed import DistributedChain
from kryduce.markov.chains.validation import require_kind


def as_chain(chain: Any, kind: str | None, backend: Any) -> Chain:
    """Return the Chain that a routine's `chain` and `kind` arguments stand for."""
    # A Model lies in a layer above this one.
    if hasattr(chain, "build") and hasattr(type(chain), "moves"):
        chain = chain.build()
    if isinstance(backend, Backend) and backend.is_distributed:
        return DistributedChain(chain, kind, backend)
    if not isinstance(chain, Chain):
        return Chain(chain, kind=kind)
    require_kind(kind, chain.kind)
    return chain


def is_all(chain: Chain, p0: Any) -> bool:
    """Whether `p0` asks from every state."""
    return isinstance(p0, str) and p0 == "all" and "all" not in (chain.names or ())
