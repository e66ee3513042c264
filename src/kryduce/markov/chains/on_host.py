"""Checking a chain's matrix or operator on the host, and settling its kind."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kryduce.backends.transfer import host_csr, is_operator, require_rows
from kryduce.errors import InputError
from kryduce.markov.chains import meaning, validation
from kryduce.markov.chains.names import require_one_each


def checked_matrix(
    value: Any, kind: str | None, leaky: bool, normalize: bool, names: Sequence[str] | None
) -> tuple[Any, str, np.ndarray | None]:
    """Return a repaired private matrix or else the operator, its kind, and its self-loop rates."""
    has_entries = not is_operator(value)
    matrix = host_csr("chain", value, np.float64) if has_entries else value
    shape = tuple(matrix.shape)
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise InputError(f"the chain must be a square matrix with a row per state, not {shape}")
    require_rows("chain", matrix)
    require_one_each(names, shape[0])
    if normalize or (kind is None and has_entries and not leaky and meaning.is_percent(matrix)):
        if not has_entries or kind == "ctmc" or leaky:
            raise InputError(
                "normalize=True makes the rows of a matrix sum to 1, so it cannot be used "
                "with an operator, with kind='ctmc' or with leaky=True"
            )
        kind, matrix = "dtmc", validation.normalized(matrix)
    if not has_entries:
        if kind is None:
            raise InputError("a chain given as an operator needs kind='dtmc' or kind='ctmc'")
        return matrix, kind, None
    if (kind or validation.infer_kind(matrix)) == "dtmc":
        return validation.as_stochastic(matrix, leaky, names), "dtmc", None
    diagonal = matrix.diagonal()
    loops = diagonal if diagonal.min() >= 0 and diagonal.any() else None
    return validation.as_generator(matrix, leaky, names), "ctmc", loops
