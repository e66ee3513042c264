"""Krylov subspace methods that say how wrong their answers can be.

Names are imported on first use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from kryduce.errors import AccuracyWarning, BackendError, InputError
from kryduce.results import Result

if TYPE_CHECKING:
    from kryduce import backends, models, plot
    from kryduce.control import (
        Controller,
        InterpolatingModel,
        ReducedModel,
        h2_norm,
        interpolate,
        lqr,
        reduce,
    )
    from kryduce.io import load, read_chain, read_graph, read_matrix, read_model, read_system
    from kryduce.logic import check, read_properties
    from kryduce.markov import (
        Aggregation,
        Chain,
        Lumping,
        aggregate,
        exlump,
        reachability,
        transient,
    )
    from kryduce.markov.long_run import closed_classes, reward_until, steady_state
    from kryduce.matfun import (
        bilinear_form,
        centrality,
        expv,
        funm_multiply,
        logdet,
        quadratic_form,
        rational_arnoldi,
        rational_lanczos,
        trace,
    )
    from kryduce.models import Model, reactions

__version__ = "0.1.0"

_SUBMODULES = ("backends", "models", "plot")
_EXPORTS = {
    "io": ("load", "read_chain", "read_graph", "read_matrix", "read_model", "read_system"),
    "logic": ("check", "read_properties"),
    "models": ("Model", "reactions"),
    "markov.long_run": ("closed_classes", "reward_until", "steady_state"),
    "markov": (
        "Aggregation",
        "Chain",
        "Lumping",
        "aggregate",
        "exlump",
        "reachability",
        "transient",
    ),
    "matfun": (
        "expv",
        "bilinear_form",
        "centrality",
        "funm_multiply",
        "logdet",
        "quadratic_form",
        "rational_arnoldi",
        "rational_lanczos",
        "trace",
    ),
    "control": (
        "Controller",
        "InterpolatingModel",
        "ReducedModel",
        "h2_norm",
        "interpolate",
        "lqr",
        "reduce",
    ),
}

__all__ = [
    "AccuracyWarning",
    "Aggregation",
    "BackendError",
    "Chain",
    "Controller",
    "InputError",
    "InterpolatingModel",
    "Lumping",
    "Model",
    "ReducedModel",
    "Result",
    "aggregate",
    "backends",
    "bilinear_form",
    "centrality",
    "check",
    "closed_classes",
    "exlump",
    "expv",
    "funm_multiply",
    "h2_norm",
    "interpolate",
    "load",
    "logdet",
    "lqr",
    "models",
    "plot",
    "quadratic_form",
    "rational_arnoldi",
    "rational_lanczos",
    "reachability",
    "reactions",
    "read_chain",
    "read_graph",
    "read_matrix",
    "read_model",
    "read_properties",
    "read_system",
    "reduce",
    "reward_until",
    "steady_state",
    "trace",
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
