"""Chains given as pandas frames or networkx graphs. Neither library is imported."""

import sys
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from kryduce.backends.transfer import host_csr
from kryduce.errors import InputError
from kryduce.linalg import graphs
from kryduce.markov.chains import edge_table
from kryduce.markov.chains.meaning import meaning_of
from kryduce.markov.chains.names import heading_key
from kryduce.markov.chains.square_table import SquareTable, has_due_sums
from kryduce.markov.chains.validation import ROW_SLACK


class Labelled(NamedTuple):
    """A matrix, the user's own label for each state, and the arguments of `as_meant`."""

    matrix: sp.csr_array
    keys: list[Hashable] | None
    meaning: str | None
    absorbing: list[int]


def is_pandas(value: Any, kind: str) -> bool:
    """Whether `value` is of the pandas class with this name."""
    return isinstance(value, getattr(sys.modules.get("pandas"), kind, ()))


def is_default(index: Any) -> bool:
    """Whether an index only counts from 0, as pandas does when it is given no labels."""
    return is_pandas(index, "RangeIndex") and (index.start, index.step, index.name) == (0, 1, None)


def text_of(key: Hashable) -> str:
    """Return a label as a state's name. A column with gaps turns the number 2 into 2.0."""
    return str(int(key) if isinstance(key, float) and key.is_integer() else key)


def read_labelled(value: Any, normalize: bool) -> Labelled | None:
    """Return the content of a frame or a graph, or None for any other value."""
    if graphs.is_graph(value):
        return _from_graph(value)
    if is_pandas(value, "Series") and value.index.nlevels == 2:
        value = value.to_frame("value" if value.name is None else value.name)
    if not is_pandas(value, "DataFrame"):
        return None
    if value.index.nlevels == 2 and value.shape[1] == 1 and len(value) > 1:
        return _from_edges(value.reset_index(allow_duplicates=True), (0, 1))
    ends = _end_columns(value)
    return _from_edges(value, ends) if ends else _from_square(value, normalize)


def _from_graph(graph: Any) -> Labelled:
    found = {
        key: value for *_, attributes in graph.edges(data=True) for key, value in attributes.items()
    }
    keys = list(found)
    headings = [str(key) for key in keys]
    numeric = [place for place, key in enumerate(keys) if hasattr(found[key], "__float__")]
    candidates = edge_table.value_columns(headings, (), numeric.__contains__)
    # A colour or a length is no reason to move.
    candidates = [place for place in candidates if edge_table.names_values(headings[place])]
    weight, meaning = None, "weight"
    if candidates:
        place = edge_table.only_column(headings, candidates, "keep one on the edges")
        weight = keys[place]
        meaning = meaning_of(headings[place]) or ("" if graph.is_directed() else "weight")
    elif numeric:
        raise InputError(
            f"the graph's edges have {headings[numeric[0]]!r}, but the values of a chain must be "
            "called 'weight', 'probability', 'rate' or 'count'"
        )
    matrix, nodes = graphs.adjacency(graph, weight, default=None)
    return Labelled(host_csr("chain", matrix), _unless_counting(nodes), meaning or None, [])


def _end_columns(frame: Any) -> tuple[int, int] | None:
    """Return the columns of from and to, if the frame lists transitions."""
    headings = list(map(text_of, frame.columns))
    is_text = [_numbers(frame, column) is None for column in range(min(len(headings), 4))]
    ends = edge_table.end_columns(headings)
    if ends is None:
        return (0, 1) if is_text == [True, True, False] else None
    numbers = [_numbers(frame, column) for column in ends]
    if any(column is None for column in numbers):
        return ends
    # The states of a matrix may be called "start" and "end" too.
    name = headings[ends[0]]
    if name in frame.index or any(
        name in frame.iloc[:, i].tolist() for i in np.flatnonzero(is_text)
    ):
        return None
    is_said = any(map(edge_table.names_values, headings))
    is_whole = not np.any(np.array(numbers) % 1 > 0)
    return ends if is_said or (is_whole and frame.shape[0] != frame.shape[1]) else None


def _from_edges(frame: Any, ends: tuple[int, int]) -> Labelled:
    headings = list(map(text_of, frame.columns))
    candidates = edge_table.value_columns(headings, ends, lambda i: _numbers(frame, i) is not None)
    used = [*ends]
    if candidates:
        used.append(edge_table.only_column(headings, candidates, "select the three that are meant"))
    if frame.empty:
        raise InputError("the frame holds no transitions")
    if (gaps := frame.iloc[:, used].isna().to_numpy()).any():
        row, column = np.argwhere(gaps)[0]
        raise InputError(f"row {frame.index[row]} of the frame has no {headings[used[column]]!r}")
    # Without values, each row is one transition that was observed.
    values = _required_numbers(frame, used[2]) if candidates else np.ones(len(frame))
    pairs = zip(*(frame.iloc[:, column].tolist() for column in ends), strict=True)
    given = [end for pair in pairs for end in pair]
    key_of = {text_of(key): key for key in dict.fromkeys(given)}
    matrix, names = edge_table.edge_matrix(list(map(text_of, given)), values.tolist())
    keys = [key_of.get(name, name) for name in names] if names else None
    meaning = meaning_of(headings[used[2]]) if candidates else "count"
    return Labelled(host_csr("chain", matrix), keys, meaning, [])


def _from_square(frame: Any, normalize: bool) -> Labelled:
    across = list(frame.columns)
    down, side = _row_labels(frame)
    states = {heading_key(text_of(key)) for key in down or []}
    # Text beside a matrix holds remarks.
    columns = [
        column
        for column, key in enumerate(across)
        if column != side
        and (
            heading_key(text_of(key)) in states
            or (_numbers(frame, column) is not None and frame.iloc[:, column].notna().any())
        )
    ]
    values = np.empty((len(frame), len(columns)))
    for place, column in enumerate(columns):
        values[:, place] = _required_numbers(frame, column)
    rows = None if down is None else list(map(text_of, down))
    heads = [text_of(across[column]) for column in columns]
    is_counted = is_default(frame.columns) and not set(rows or [""]) <= set(heads)
    table = SquareTable(values, rows, None if is_counted else heads)
    matrix, names, absorbing = table.arrange()
    # A pivot leaves NaN where nothing moves, but so does a failed calculation.
    if np.isnan(table.values).any() and not (normalize or has_due_sums(matrix, ROW_SLACK)):
        row, column = np.argwhere(np.isnan(table.values))[0]
        raise InputError(
            f"chain[{row}, {column}] is NaN; if that means no transition, pass frame.fillna(0)"
        )
    key_of = {text_of(key): key for key in [*across, *(down or [])]}
    keys = _unless_counting([key_of[name] for name in names or []])
    corner = frame.index.name if side is None else across[side]
    meaning = meaning_of(str(corner or "")) or "weight"
    return Labelled(host_csr("chain", matrix), keys, meaning, absorbing)


def _row_labels(frame: Any) -> tuple[list[Hashable] | None, int | None]:
    """Return the labels of the rows, if they have any, and the column that holds them."""
    down, heads = list(frame.index), [heading_key(text_of(key)) for key in frame.columns]
    numbers = set(map(str, range(len(down))))
    is_counting = _unless_counting(down) is None and not any(map(edge_table.is_index, heads))
    if not is_default(frame.index) and not is_counting:
        return down, None
    if set(heads) == numbers:
        return down, None
    for column, head in enumerate(heads):
        is_text = _numbers(frame, column) is None
        if is_text or (column == 0 and not edge_table.is_index(head)):
            labels = frame.iloc[:, column].tolist()
            shared = {heading_key(text_of(label)) for label in labels} & (set(heads) - {head})
            if 2 * len(shared) > len(labels) or (is_text and column == 0):
                return labels, column
    return None, None


def _unless_counting(keys: list[Hashable]) -> list[Hashable] | None:
    """Return the labels, unless they are the states' own numbers."""
    return None if all(text_of(key) == str(place) for place, key in enumerate(keys)) else keys


def _numbers(frame: Any, column: int) -> np.ndarray | None:
    """Return a column as real numbers with NaN for its gaps, or None if it holds anything else."""
    series = frame.iloc[:, column]
    if series.dtype.kind in "cMm":
        return None
    try:
        return series.to_numpy(dtype=np.float64, na_value=np.nan)
    except (TypeError, ValueError):
        return None


def _required_numbers(frame: Any, column: int) -> np.ndarray:
    if (numbers := _numbers(frame, column)) is None:
        raise InputError(
            f"the frame's column {frame.columns[column]!r} must hold real numbers; "
            "read_chain reads files that have percent signs or decimal commas"
        )
    return numbers
