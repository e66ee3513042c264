"""Krylov subspace methods that say how wrong their answers can be.

Names are imported on first use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from kryduce.errors import AccuracyWarning, BackendError, InputError
from kryduce.results import Result

if TYPE_CHECKING:
    from kryduce import backends, models
    from kryduce.io import read_chain
    from kryduce.markov import (
        Aggregation,
        Chain,
        Lumping,
        aggregate,
        exlump,
        reachability,
        transient,
    )
    from kryduce.matfun import expv

__version__ = "0.1.0"

_SUBMODULES = ("backends", "models")
_EXPORTS = {
    "io": ("read_chain",),
    "markov": (
        "Aggregation",
        "Chain",
        "Lumping",
        "aggregate",
        "exlump",
        "reachability",
        "transient",
    ),
    "matfun": ("expv",),
}

__all__ = [
    "AccuracyWarning",
    "Aggregation",
    "BackendError",
    "Chain",
    "InputError",
    "Lumping",
    "Result",
    "aggregate",
    "backends",
    "exlump",
    "expv",
    "models",
    "reachability",
    "read_chain",
    "transient",
]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"kryduce.{name}")
    for module, names in _EXPORTS.items():
        if name in names:
            return getattr(import_module(f"kryduce.{module}"), name)
    raise AttributeError(f"module 'kryduce' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
