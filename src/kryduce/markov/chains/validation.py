"""Turning a user's matrix into an exactly stochastic matrix or an exact generator."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from kryduce import checks
from kryduce.backends.transfer import entry_of, rows_of_entries
from kryduce.errors import InputError, warn
from kryduce.markov.chains.names import numbered

KINDS = ("dtmc", "ctmc")

ROW_SLACK = 1e-5
"""Files round their numbers. Sums this close to their due value are repaired, not refused."""

NEGATIVE_ZERO = -1e-14
"""Uniformising by hand, at the largest exit rate, can leave a self-loop this far below zero."""

# What a matrix logarithm or exponential leaves where there should be a zero, beside its norm.
_NOISE = 1e-13


def row_sums(matrix: sp.csr_array, data: np.ndarray | None = None) -> np.ndarray:
    """Sum the rows, or other `data` in the same pattern. Long rows are summed pairwise."""
    data = matrix.data if data is None else data
    starts = matrix.indptr[:-1]
    filled = starts < matrix.indptr[1:]
    with np.errstate(over="ignore", invalid="ignore"):
        if filled.all():
            return np.add.reduceat(data, starts)
        sums = np.zeros(starts.size)
        sums[filled] = np.add.reduceat(data, starts[filled])
    return sums


def infer_kind(matrix: sp.csr_array) -> str:
    """Tell a transition matrix from a generator, even one with a few faulty rows."""
    if matrix.nnz == 0:
        return "ctmc"
    if matrix.data.min() >= 0:
        return "dtmc"
    diagonal = matrix.diagonal()
    if diagonal.min() >= 0:
        return "dtmc"
    near_one = np.count_nonzero(np.abs(row_sums(matrix) - 1) <= ROW_SLACK)
    return "dtmc" if near_one >= np.count_nonzero(diagonal < 0) else "ctmc"


def require_kind(kind: str | None, known: str, holder: str = "Chain") -> None:
    """Refuse a `kind` argument that contradicts a Chain's or a Model's own."""
    if kind is not None and checks.one_of("kind", kind, KINDS) != known:
        raise InputError(f"kind is {kind!r}, but the {holder} is a {known!r}; leave kind out")


def normalized(matrix: sp.csr_array) -> sp.csr_array:
    """Divide the rows of a private matrix of weights by their sums."""
    _refuse_negative(matrix, matrix.data, "weight", "Counts and probabilities are not negative")
    sums = _finite(row_sums(matrix), "weights", "scale them down")
    matrix.data /= np.repeat(sums, np.diff(matrix.indptr))
    return matrix


def as_stochastic(
    matrix: sp.csr_array, leaky: bool, names: Sequence[str] | None = None
) -> sp.csr_array:
    """Check a private copy of a transition matrix, and rescale its rows in place."""
    if matrix.nnz and matrix.data.min() < 0:
        matrix.data[(matrix.data < 0) & (matrix.data > NEGATIVE_ZERO)] = 0
        _refuse_negative(matrix, matrix.data, "probability", "Probabilities lie between 0 and 1")
        matrix.eliminate_zeros()
    sums = row_sums(matrix)
    empty = sums == 0
    faulty = sums > 1 + ROW_SLACK if leaky else ~empty & (np.abs(sums - 1) > ROW_SLACK)
    if faulty.any():
        row = int(np.argmax(faulty))
        columns = matrix.sum(axis=0)
        if np.all((np.abs(columns - 1) <= ROW_SLACK) | (columns == 0)):
            remedy = _TRANSPOSE.format(1)
        else:
            remedy = (
                "Correct the row; or pass normalize=True if the entries are counts or were "
                "rounded; or kind='ctmc' if they are rates"
            )
            remedy += "" if sums[row] > 1 else f"; or {_LEAKY}"
        raise InputError(
            f"row {numbered(row, names)} of the chain sums to {sums[row]:.9g}, not 1. {remedy}."
        )
    scale = np.maximum(sums, 1) if leaky else np.where(empty, 1, sums)
    if np.any(scale != 1):
        matrix.data /= np.repeat(scale, np.diff(matrix.indptr))
    if empty.any() and not leaky:
        warn_of_deadlocks(int(empty.sum()), numbered(int(np.argmax(empty)), names))
        matrix = (matrix + sp.diags_array(empty.astype(np.float64), format="csr")).tocsr()
    return matrix


def warn_of_deadlocks(count: int, first: int | str) -> None:
    """Say that all-zero rows of a transition matrix get a self-loop."""
    warn(
        f"{count} deadlock state(s) of the chain have an all-zero row, first state {first}; "
        "they are made absorbing",
        UserWarning,
    )


def as_generator(
    matrix: sp.csr_array, leaky: bool, names: Sequence[str] | None = None
) -> sp.csr_array:
    """Check a private copy of a generator or of a table of rates, and rebuild its diagonal."""
    on_diagonal = matrix.indices == rows_of_entries(matrix)
    rates = np.where(on_diagonal, 0, matrix.data)
    if rates.min(initial=0) < 0:
        _clear_noise(matrix, rates)
        rates = np.where(on_diagonal, 0, matrix.data)
    _refuse_negative(matrix, rates, "rate", "Only the diagonal of a generator may be negative")
    exits = _finite(row_sums(matrix, rates), "rates", "use another unit of time")
    diagonal = matrix.diagonal()
    if diagonal.min(initial=0) < 0:
        sums = exits + diagonal
        faulty = (sums if leaky else np.abs(sums)) > ROW_SLACK * exits
        if faulty.any():
            row = int(np.argmax(faulty))
            if np.all(np.abs(matrix.sum(axis=0)) <= ROW_SLACK * np.abs(diagonal)):
                remedy = _TRANSPOSE.format(0)
            else:
                remedy = "Its diagonal entry must be minus the sum of its rates"
                remedy += "" if sums[row] > 0 else f"; or {_LEAKY}"
            raise InputError(
                f"row {numbered(row, names)} of the generator sums to {sums[row]:.9g}, not 0. "
                f"{remedy}."
            )
        if leaky:
            exits = np.maximum(exits, -diagonal)
    matrix.data = rates
    return with_diagonal(matrix, -exits, on_diagonal)


def _clear_noise(matrix: sp.csr_array, rates: np.ndarray) -> None:
    """Zero the negative rates that are rounding errors, and the rows that hold nothing else."""
    rows, sizes = rows_of_entries(matrix), np.abs(matrix.data)
    largest = np.zeros(matrix.shape[0])
    np.maximum.at(largest, rows, sizes)
    noise = _NOISE * largest.max()
    # A slow state's rates may be as small as that, but they are positive and they balance.
    is_unsound = np.abs(row_sums(matrix)) > ROW_SLACK * largest
    is_unsound &= matrix.diagonal().min() < 0
    is_unsound[rows[rates < 0]] = True
    matrix.data[(is_unsound & (largest <= noise))[rows]] = 0
    matrix.data[(rates < 0) & (sizes <= np.minimum(noise, ROW_SLACK * largest[rows]))] = 0


def with_diagonal(
    matrix: sp.csr_array, diagonal: np.ndarray, on_diagonal: np.ndarray | None = None
) -> sp.csr_array:
    """Give a private matrix a new diagonal, in place when it has the entries for it."""
    if on_diagonal is None:
        on_diagonal = matrix.indices == rows_of_entries(matrix)
    stored = matrix.indices[on_diagonal]
    matrix.data[on_diagonal] = diagonal[stored]
    missing = diagonal.copy()
    missing[stored] = 0
    if missing.any():
        return (matrix + sp.diags_array(missing, format="csr")).tocsr()
    matrix.eliminate_zeros()
    return matrix


_TRANSPOSE = "Its columns sum to {}, so pass its transpose: rows are the states that are left"
_LEAKY = "use Chain(..., leaky=True) if mass is lost on purpose"


def _finite(sums: np.ndarray, noun: str, remedy: str) -> np.ndarray:
    if not (finite := np.isfinite(sums)).all():
        raise InputError(f"the {noun} in row {np.argmin(finite)} of the chain overflow; {remedy}")
    return sums


def _refuse_negative(matrix: sp.csr_array, data: np.ndarray, noun: str, rule: str) -> None:
    if data.size and data.min() < 0:
        position = int(np.argmax(data < 0))
        row, column = entry_of(matrix, position)
        raise InputError(
            f"the chain has a negative {noun}, {data[position]:.9g}, in row {row}, "
            f"column {column}. {rule}; correct that entry."
        )
