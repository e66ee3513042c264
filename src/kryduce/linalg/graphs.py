"""networkx graphs as adjacency matrices. networkx itself is never imported."""

import sys
from collections.abc import Hashable, Iterable, Sequence
from itertools import islice
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp

from kryduce.errors import InputError

# Comparing with a name takes microseconds, and a graph may have millions.
_MOST_COMPARED = 50_000


def is_graph(value: Any) -> bool:
    """Whether `value` is a networkx graph of any kind."""
    return isinstance(value, getattr(sys.modules.get("networkx"), "Graph", ()))


def adjacency(
    graph: Any, weight: Hashable | None = "weight", default: float | None = 1.0
) -> tuple[sp.csr_array, list[Hashable]]:
    """Return a graph's matrix, and the node of each row.

    The nodes keep the graph's order, unless all are integers: those rise. Parallel edges add up,
    and an undirected edge counts both ways. An edge without the attribute `weight` weighs
    `default`, or is refused if that is None.
    """
    nodes = list(graph)
    if not nodes:
        raise InputError("the graph has no nodes")
    if all(isinstance(node, Integral) for node in nodes):
        nodes.sort()
    row = {node: place for place, node in enumerate(nodes)}
    sources, targets, values = [], [], []
    for source, target, attributes in graph.edges(data=True):
        value = 1.0 if weight is None else attributes.get(weight, default)
        try:
            values.append(float(value))
        except (TypeError, ValueError):
            fault = f"no {weight!r}" if value is None else f"the {weight!r} {value!r}, no number"
            raise InputError(f"the edge from {source!r} to {target!r} has {fault}") from None
        sources.append(row[source])
        targets.append(row[target])
    index = np.array([sources, targets], dtype=np.int64)
    matrix = sp.csr_array((np.array(values), tuple(index)), shape=(len(nodes),) * 2)
    if not graph.is_directed():
        matrix = (matrix + (matrix - sp.diags_array(matrix.diagonal())).T).tocsr()
    return matrix, nodes


def rows_of(nodes: Sequence[Hashable], chosen: Any) -> np.ndarray:
    """Return the row of one node, without an axis, or the rows of several."""
    row = {node: place for place, node in enumerate(nodes)}

    def find(node: Any) -> int:
        if not is_key(node, row):
            raise InputError(unknown(node, nodes, "node"))
        return row[node]

    chosen = chosen.tolist() if isinstance(chosen, np.ndarray) else chosen
    if is_key(chosen, row) or isinstance(chosen, str) or not isinstance(chosen, Iterable):
        return np.array(find(chosen))
    return np.array([find(node) for node in chosen], dtype=np.int64)


def is_key(value: Any, table: dict[Hashable, int]) -> bool:
    """Whether a value, which may not be hashable, is in the table."""
    try:
        return value in table
    except TypeError:
        return False


def unknown(name: Any, known: Iterable[Any], noun: str) -> str:
    """Say that a name is unknown, and which known ones are nearest to it."""
    from kryduce.expressions import unknown_name

    return unknown_name(str(name), list(map(str, islice(known, _MOST_COMPARED))), noun)
