"""What `transient` and `reachability` do with a Model."""

import math
from numbers import Integral
from typing import Any

import numpy as np

from kryduce.backends import Backend
from kryduce.backends.transfer import host_array
from kryduce.errors import InputError, warn
from kryduce.expressions import Node
from kryduce.markov.chains.chain import Chain
from kryduce.markov.chains.validation import require_kind
from kryduce.markov.exploration import Model, StateSpace
from kryduce.markov.exploration.limits import TooManyStates
from kryduce.markov.finite_time.problem import Options
from kryduce.markov.finite_time.projection.passes import project
from kryduce.markov.finite_time.projection.query import Query
from kryduce.results import Result

# A finite model is built whole up to this many states, each of which takes about so many bytes.
_MOST_STATES, _BYTES_PER_STATE = 3_000_000, 1500
# A model with an unbounded variable may still be finite, and is then better off as a chain when
# the tolerance is relative: its zeros are read from the graph.
_PROBE = 5_000


def explored_if_small(model: Model, options: Options) -> StateSpace | None:
    """Return all of a model's states, unless they are too many to be worth building."""
    if not model.bounded and options.rtol is None:
        return None
    most = min(_MOST_STATES if model.bounded else _PROBE, options.memory / _BYTES_PER_STATE)
    try:
        return model.explore(max_states=max(int(most), 1), progress=options.progress)
    except TooManyStates:
        return None
    except InputError:
        if model.bounded:
            raise
        return None  # a count may overflow far beyond the states that matter


def built_if_small(
    model: Model, options: Options, kind: Any = None, p0: Any = None, *vectors: Any, times: Any = ()
) -> Chain | Model:
    """Return a model's chain, or the model itself if the projection is to take it.

    A start, a set or a reward that goes by the numbers of the states needs the chain, and so does
    an infinite time.
    """
    require_kind(kind, model.kind, "Model")
    by_number = not _is_own_start(p0) or not all(isinstance(x, str | Node | None) for x in vectors)
    if np.any(host_array("times", times) == math.inf):
        return _whole(model, options)
    if model.bounded and by_number:
        return model.build(progress=options.progress)
    if by_number or any(isinstance(x, Node) for x in vectors):  # a chain takes no trees
        return model
    return space.chain if (space := explored_if_small(model, options)) else model


def _whole(model: Model, options: Options) -> Chain:
    try:
        most = None if model.bounded else 20 * _PROBE
        return model.build(max_states=most, progress=options.progress)
    except TooManyStates:
        if model.bounded:
            raise
        raise InputError(
            "an infinite time has no error bound on a model that may be infinite; truncate it "
            "with model.build(bounds=...), or use a finite time"
        ) from None


def transient(
    model: Model,
    p0: Any,
    times: Any,
    reward: Any,
    cumulative: bool,
    options: Options,
    backend: str | Backend | None,
) -> Result:
    """Return a model's distribution or expected reward, by projection."""
    return _answer(model, p0, Query(times, reward, bool(cumulative)), options, backend)


def reachability(
    model: Model,
    p0: Any,
    target: Any,
    avoid: Any,
    times: Any,
    options: Options,
    backend: str | Backend | None,
) -> Result:
    """Return a model's chance of meeting a target, by projection."""
    if target is None:
        raise InputError("target must be a label or a condition on the model's variables, not None")
    return _answer(model, p0, Query(times, target=target, avoid=avoid), options, backend)


def _is_own_start(p0: Any) -> bool:
    return p0 is None or (isinstance(p0, Integral) and not isinstance(p0, bool) and p0 == 0)


def _answer(model: Model, p0: Any, query: Query, options: Options, backend: Any) -> Result:
    if not _is_own_start(p0):
        raise InputError(
            "p0 must be None for a model whose states have no numbers yet: it starts in its own "
            "initial state. For another start, change the model, or pass the chain from "
            "model.build(bounds=...)"
        )
    result, shortfall = project(model, query, options, backend)
    if shortfall:
        warn(shortfall)
    return result
