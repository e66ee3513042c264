"""The content of a model that stormpy has built. stormpy itself is never imported."""

import json
from typing import Any

import numpy as np
import scipy.sparse as sp

from kryduce.errors import InputError


def read_stormpy(model: Any) -> tuple[sp.csr_array, dict[str, Any], dict[str, Any]]:
    """Return the matrix, the other arguments of `Chain`, and the two parts of each reward."""
    kind = str(getattr(model, "model_type", type(model).__name__)).rpartition(".")[2].lower()
    if kind not in ("dtmc", "ctmc") or not hasattr(model, "transition_matrix"):
        raise InputError(f"model must be a sparse DTMC or CTMC built by stormpy, not {kind!r}")
    if getattr(model, "supports_parameters", False):
        raise InputError("parametric models are not supported; instantiate the parameters first")
    states = int(model.nr_states)
    try:
        matrix = _matrix(model.transition_matrix, states)
        rewards = {}
        for name, reward in model.reward_models.items():
            on_states, earned = np.zeros(states), np.zeros(states)
            if reward.has_state_rewards:
                on_states += list(map(float, reward.state_rewards))
            if reward.has_state_action_rewards:
                earned += matrix.sum(axis=1) * list(map(float, reward.state_action_rewards))
            if reward.has_transition_rewards:
                earned += (matrix * _matrix(reward.transition_rewards, states)).sum(axis=1)
            rewards[name or "reward"] = on_states, earned
    except TypeError as error:
        raise InputError(f"the model's values must be numbers, not intervals ({error})") from None
    starts = list(model.initial_states)
    everything, labeling = np.arange(states), model.labeling
    options = {
        "kind": kind,
        "initial": np.bincount(starts, minlength=states) / len(starts) if starts else None,
        "labels": {
            name: np.isin(everything, list(labeling.get_states(name)))
            for name in sorted(labeling.get_labels())
        },
        "variables": _variables(model.state_valuations, states)
        if model.has_state_valuations()
        else None,
    }
    return matrix, options, rewards


def _variables(valuations: Any, states: int) -> dict[str, np.ndarray]:
    """Return the variables that hold truth values or integers, by name."""
    if hasattr(valuations, "get_all_variables"):
        found = {
            variable.name: valuations.get_values_states(variable)
            for variable in valuations.get_all_variables()
            if variable.has_boolean_type() or variable.has_integer_type()
        }
    else:  # before stormpy 2
        rows = [json.loads(str(valuations.get_json(state))) or {} for state in range(states)]
        found = {name: [row[name] for row in rows] for name in rows[0]}
    return {
        name: np.array(values)
        for name, values in sorted(found.items())
        if isinstance(values[0], int)
    }


def _value(entry: Any) -> float:
    # A method before stormpy 2, and a property since.
    return float(entry.value() if callable(entry.value) else entry.value)


def _matrix(stored: Any, states: int) -> sp.csr_array:
    entries = [(row, e.column, _value(e)) for row in range(states) for e in stored.get_row(row)]
    rows, columns, values = np.array(entries).reshape(-1, 3).T
    return sp.csr_array((values, (rows.astype(int), columns.astype(int))), shape=(states, states))
