"""The chain, the start and the reward of a routine, in each form that they may take."""

from typing import Any

from kryduce.backends import Backend
from kryduce.markov.chains import on_device
from kryduce.markov.chains.chain import Chain
from kryduce.markov.chains.distributed import DistributedChain
from kryduce.markov.chains.validation import require_kind
from kryduce.results import Array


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


def as_start(chain: Chain, p0: Any, backend: Backend) -> Array:
    """Return the distribution that `p0` stands for. A sound one on the device stays there."""
    with backend.scope():
        found = on_device.distribution(backend, p0, chain.states)
    return chain.start(p0) if found is None else found


def as_reward(chain: Chain, reward: Any, backend: Backend) -> Array:
    """Return the vector that `reward` stands for. A sound one on the device stays there."""
    with backend.scope():
        found = on_device.state_vector(backend, reward, chain.states)
    return chain.reward(reward) if found is None else found
