"""Checks on the arguments that have one entry per state: starts, rewards and sets of states."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from kryduce.backends.transfer import host_array, require_finite
from kryduce.errors import InputError
from kryduce.markov.chains.validation import ROW_SLACK


def state_vector(name: str, value: Any, states: int) -> np.ndarray:
    """Return a private float64 vector with one finite entry per state."""
    vector = host_array(name, value)
    if vector.shape not in ((states,), (1, states), (states, 1)):
        raise InputError(
            f"{name} has shape {vector.shape}, but the chain has {states} states; "
            "give one entry per state"
        )
    if vector.dtype.kind == "c":
        raise InputError(f"{name} is complex, but must be real")
    may_be_infinite = vector.dtype.kind == "f"
    vector = vector.astype(np.float64).ravel()
    if may_be_infinite:
        require_finite(name, vector)
    return vector


def variable(name: str, value: Any, states: int) -> np.ndarray:
    """Return a private vector of a variable's values. Integers and booleans keep their type."""
    given = host_array(name, value)
    if given.dtype.kind in "biu" and given.shape == (states,):
        return given.copy()
    return state_vector(name, given, states)


def distribution(name: str, value: Any, states: int) -> np.ndarray:
    """Return the distribution given by a vector or by the index of a state."""
    value = host_array(name, value)
    if value.ndim == 0:
        if value.dtype.kind not in "iu":
            raise InputError(f"{name} must be a vector or an integer state index, not {value}")
        return state_mask(name, value, states).astype(np.float64)
    vector = state_vector(name, value, states)
    if vector.min() < 0:
        state = int(np.argmax(vector < 0))
        raise InputError(
            f"{name}[{state}] is negative ({vector[state]:.9g}); a distribution holds probabilities"
        )
    mass = vector.sum()
    if abs(mass - 1) > ROW_SLACK:
        remedy = "divide it by its sum" if mass else "give some state a positive probability"
        raise InputError(f"{name} sums to {mass:.9g}, not 1, so it is no distribution; {remedy}")
    return vector / mass


def state_mask(name: str, value: Any, states: int) -> np.ndarray:
    """Return the boolean mask given by a mask, a list of states or a single state."""
    if isinstance(value, set | frozenset):
        value = sorted(value)
    listed = host_array(name, value)
    # An entry for every state, each 0 or 1, is a mask: as a list it would only repeat itself.
    if listed.dtype.kind == "b" or (listed.size == states > 2 and np.isin(listed, (0, 1)).all()):
        return state_vector(name, listed, states) != 0
    if listed.ndim > 1 or (listed.size and listed.dtype.kind not in "iu"):
        raise InputError(f"{name} must be a boolean mask or a list of integer states")
    outside = (listed < 0) | (listed >= states)
    if outside.any():
        raise InputError(
            f"{name} names state {listed[outside].flat[0]}, but the states are 0 to {states - 1}"
        )
    mask = np.zeros(states, dtype=bool)
    mask[listed.astype(np.int64)] = True
    return mask


def membership(blocks: np.ndarray) -> sp.csr_array:
    """Return the matrix with a row per state, and a 1 in the column of its block."""
    arrays = np.ones(blocks.size), blocks, np.arange(blocks.size + 1)
    return sp.csr_array(arrays, shape=(blocks.size, blocks.max() + 1))


def reward_structure(name: str, on_states: Any, on_transitions: Any) -> dict[str, np.ndarray]:
    """Name a model checker's reward, given the rate at which its transitions earn.

    The sum of both parts is what accumulates. Where both exist, the first is also kept by itself,
    since model checkers leave transitions out of an instantaneous reward.
    """
    both = np.any(on_states) and np.any(on_transitions)
    return {name: on_states + on_transitions, **({f"{name}:states": on_states} if both else {})}
