"""Undirected graphs as lists of edges, two nodes a line, as SNAP gives them."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import scipy.sparse as sp

from kryduce.io.formats.matrix_market import is_matrix_market
from kryduce.io.source import Lines, Source
from kryduce.io.tables.cells import COMMENT
from kryduce.io.tables.numbers import is_number
from kryduce.io.tables.unlabelled import SAY_LAYOUT
from kryduce.markov.chains.edge_table import end_columns

_NODE = re.compile(r"[0-9]{1,18}(\.0*)?")
_FIELD = re.compile(r'[^\s;,"]+')
_PLAIN = re.compile(r"([0-9]{1,18})[ \t,]([0-9]{1,18})")
_DECLARED = re.compile(r"(?i)#.*\bedges:\s*([0-9]{1,18})")


def is_edge_list(source: Source, layout: str | None) -> bool:
    """Whether the file's first lines each hold two whole numbers, and could be no 2 by 2 matrix."""
    if source.head.startswith(b"PK") or is_matrix_market(source):
        return False
    with source.lines() as lines:
        first = list(islice(_data(lines), 4))
    if not first or not (all(map(_is_edge, first[:2])) or sum(map(_is_edge, first[1:])) == 3):
        return False
    if len(first) == 2 and layout is None:
        raise source.error(f"two rows of two could be a matrix or two edges; {SAY_LAYOUT}")
    return True


def read_edge_list(source: Source) -> tuple[sp.csr_array, list[str]]:
    """Return the adjacency matrix and its nodes. An edge counts once, however it is listed."""
    ends: list[int] = []
    with source.lines() as lines:
        for parts in _data(lines):
            if not _is_edge(parts):
                raise lines.error(f"expected two node numbers, found {' '.join(parts)[:60]!r}")
            ends += int(parts[0].partition(".")[0]), int(parts[1].partition(".")[0])
    pairs = np.array(ends, dtype=np.int64).reshape(-1, 2)
    # A first line that gives the numbers of the nodes and edges below it is no edge.
    if len(pairs) > 3 and pairs[0].tolist() == [np.unique(pairs[1:]).size, len(pairs) - 1]:
        pairs = pairs[1:]
    declared = _DECLARED.search(source.head.decode("latin-1").replace("\0", ""))
    if declared and int(declared[1]) > len(pairs):
        source.require_count(int(declared[1]), len(pairs), "edges")
    nodes, index = np.unique(pairs, return_inverse=True)
    index = index.reshape(-1, 2)
    matrix = sp.csr_array(
        (np.ones(index.size), (index.ravel(), index[:, ::-1].ravel())), shape=(nodes.size,) * 2
    )
    matrix.data[:] = 1
    return matrix, list(map(str, nodes))


def _is_edge(parts: Sequence[str]) -> bool:
    """Whether the fields are two nodes, and then perhaps a remark."""
    is_pair = len(parts) == 2 or (
        len(parts) > 2 and parts[2][0].isalpha() and not is_number(parts[2])
    )
    return is_pair and all(map(_NODE.fullmatch, parts[:2]))


def _data(lines: Lines) -> Iterator[Sequence[str]]:
    """Yield the fields of each line, from the first that begins with a number."""
    begun, is_below_header = False, False
    for line in lines:
        if begun and (plain := _PLAIN.fullmatch(line)):
            yield plain.groups()
            continue
        parts = _FIELD.findall(unicodedata.normalize("NFKC", line))
        if parts and not COMMENT.match(line):
            if not begun:
                # Below a header, a line that ends in a node is a faulty edge, and no title.
                begun = is_number(parts[0]) or (is_below_header and is_number(parts[-1]))
                begun, is_below_header = begun or lines.number > 20, bool(end_columns(parts))
            if begun:
                yield parts
