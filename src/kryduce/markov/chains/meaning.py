"""Telling what a matrix's numbers are: probabilities, percentages, counts or rates."""

import re
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from kryduce.errors import InputError, warn
from kryduce.markov.chains.names import numbered
from kryduce.markov.chains.validation import ROW_SLACK, infer_kind, row_sums

# A matrix with this share of its rows at their due sum, or with all of them this near to it, may
# be a broken or rounded DTMC.
_MOST_ROWS, _NEARLY = 0.6, {1: 0.05, 100: 0.02}
_NORMALIZE = "normalize=True (--normalize on the command line)"
_RATES = "kind='ctmc' (--kind on the command line)"
_HEADINGS = {
    "probability": r"\b(p|pr|probs?|probabilit\w*|wahrscheinlichkeit|chances?|share|proportion"
    r"|fraction|percent|percentages?|pct)\b",
    "count": r"\b(n|counts?|frequency|freq|cases|observations|anzahl)\b",
    "rate": r"\b(q|rates?|intensity|intensities|hazards?|lambda|taux|tasa)\b|λ",
}


def meaning_of(heading: str) -> str | None:
    """Return "probability", "count" or "rate", if a heading of values says one of them."""
    words = heading.lower().replace("_", " ")
    # A unit, as in "rate (% per year)", says less than the word before it.
    for text in (re.split(r"[(\[]", words)[0], words):
        found = [meaning for meaning, pattern in _HEADINGS.items() if re.search(pattern, text)]
        if found:
            return found[0] if len(found) == 1 else None
    return "probability" if "%" in words else None


def all_sum_to(due: int, sums: np.ndarray, slack: float = ROW_SLACK) -> bool:
    """Whether there are rows that are not empty, and each of them has this sum."""
    filled = sums[sums != 0]
    return bool(filled.size and np.all(np.abs(filled - due) <= slack * due))


def is_percent(matrix: sp.csr_array) -> bool:
    """Whether the entries are percentages, by the sums of the rows."""
    if not matrix.nnz:
        return False
    # One row rules out most matrices at no cost.
    first = matrix.data[: matrix.indptr[np.searchsorted(matrix.indptr, 0, side="right")]]
    with np.errstate(over="ignore", invalid="ignore"):
        is_likely = bool(abs(first.sum() - 100) <= 100 * ROW_SLACK)
    return is_likely and matrix.data.min() >= 0 and all_sum_to(100, row_sums(matrix))


def exported_kind(matrix: sp.csr_array) -> str:
    """Return the kind of a model checker's matrix, which holds probabilities or rates."""
    if not matrix.nnz or matrix.data.min() < 0:
        return infer_kind(matrix)
    sums = row_sums(matrix)
    if all_sum_to(1, sums) or not sums.any():
        return "dtmc"
    _refuse_nearly(1, matrix, sums, None)
    return "ctmc"


def as_meant(
    matrix: sp.csr_array,
    kind: str | None,
    normalize: bool,
    meaning: str | None = None,
    names: Sequence[str] | None = None,
    absorbing: Sequence[int] = (),
) -> tuple[sp.csr_array, str | None, bool]:
    """Settle what a person's table holds, or refuse to guess.

    Parameters
    ----------
    matrix : csr_array
        Square.
    kind, normalize
        As the user gave them.
    meaning : {"probability", "count", "rate", "weight"}, optional
        What the table's heading says. Weights are taken as rates only if the user says so.
    names : sequence of str, optional
    absorbing : sequence of int
        The states that the table has no row for.

    Returns
    -------
    matrix, kind, normalize
        The arguments for `Chain`.
    """
    if matrix.data.any() and matrix.data.min() >= 0 and kind != "ctmc":
        sums = row_sums(matrix)
        if normalize:
            _warn_of_transpose(matrix, sums)
        elif all_sum_to(100, sums) and (kind or meaning != "rate"):
            normalize = True
        elif kind is None:
            kind = _kind(matrix, sums, meaning, names)
    matrix = with_absorbing(matrix, "dtmc" if normalize else kind, absorbing)
    return matrix, kind, normalize


def with_absorbing(matrix: sp.csr_array, kind: str | None, states: Sequence[int]) -> sp.csr_array:
    """Give the states that a table has no row for a self-loop, if time is discrete."""
    if not len(states) or (kind or infer_kind(matrix)) != "dtmc":
        return matrix
    return matrix + sp.csr_array((np.ones(len(states)), (states, states)), shape=matrix.shape)


def _kind(
    matrix: sp.csr_array, sums: np.ndarray, meaning: str | None, names: Sequence[str] | None
) -> str:
    loops = matrix.diagonal()
    if all_sum_to(1, sums):
        # People call probabilities "transition rates" too, but true rates need no self-loops.
        return "ctmc" if meaning == "rate" and not loops.any() else "dtmc"
    if meaning != "rate" or loops.any():
        _refuse_nearly(1, matrix, sums, names)
    if meaning != "rate":
        _refuse_nearly(100, matrix, sums, names)
        is_whole = np.array_equal(matrix.data, np.round(matrix.data))
        if meaning == "count" or (is_whole and loops.any()):
            sign = "the heading" if meaning == "count" else "whole numbers and a positive diagonal"
            raise InputError(
                f"by {sign}, the table holds counts. Pass {_NORMALIZE} to divide each row by its "
                f"sum, or {_RATES} if these are rates"
            )
        if meaning is not None:
            raise InputError(
                f"{_first_faulty(1, sums, names)}, not 1. Correct it; or pass {_NORMALIZE} to "
                f"divide each row by its sum, or {_RATES} if these are rates"
            )
    if loops.any():
        warn(
            "the table is taken as rates in continuous time, so its positive diagonal has no "
            f"effect. Pass {_RATES} if that is meant, or {_NORMALIZE} to divide each row by its "
            "sum",
            UserWarning,
        )
    return "ctmc"


def _columns_sum_to(due: int, matrix: sp.csr_array) -> bool:
    columns = np.bincount(matrix.indices, matrix.data, matrix.shape[1])
    return bool(np.all(np.abs(columns - due) <= ROW_SLACK * due))


def _first_faulty(due: int, sums: np.ndarray, names: Sequence[str] | None) -> str:
    row = int(np.argmax((sums != 0) & (np.abs(sums - due) > ROW_SLACK * due)))
    return f"row {numbered(row, names)} sums to {sums[row]:.9g}"


def _refuse_nearly(
    due: int, matrix: sp.csr_array, sums: np.ndarray, names: Sequence[str] | None
) -> None:
    """Refuse what looks like a transposed, rounded or broken matrix whose rows have this sum."""
    if _columns_sum_to(due, matrix):
        raise InputError(
            f"the columns sum to {due} but {_first_faulty(due, sums, names)}; store the "
            f"transpose, or pass {_RATES} if these are rates"
        )
    gaps = np.abs(sums[sums != 0] / due - 1)
    if np.mean(gaps <= ROW_SLACK) > _MOST_ROWS or gaps.max() < _NEARLY[due]:
        raise InputError(
            f"nearly every row sums to {due}, or close to it, but "
            f"{_first_faulty(due, sums, names)}. Correct it; or pass {_NORMALIZE} if the numbers "
            f"were rounded, or {_RATES} if they are rates"
        )


def _warn_of_transpose(matrix: sp.csr_array, sums: np.ndarray) -> None:
    for due, slack in _NEARLY.items():
        if _columns_sum_to(due, matrix) and not all_sum_to(due, sums, slack):
            warn(
                f"the rows are rescaled, but it is the columns that sum to {due}; "
                "rows must be the states that are left, so the table may need transposing",
                UserWarning,
            )
