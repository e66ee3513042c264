"""The Matrix Market format. SciPy's reader takes neither other encodings nor title lines."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from kryduce.io.source import Lines, Source
from kryduce.io.triplets import COMMENTS, fields, parse_index, parse_number, read_triplets

_WORDS = (
    ("coordinate", "array"),
    ("real", "integer", "double", "complex", "pattern"),
    ("general", "symmetric", "skew-symmetric", "hermitian"),
)


def is_matrix_market(source: Source) -> bool:
    """Whether one of the first lines is the banner."""
    with source.lines() as lines:
        return _banner(lines) is not None


def read_matrix_market(source: Source) -> Any:
    """Return a CSR matrix, or a dense one for the array layout."""
    with source.lines() as lines:
        words = (_banner(lines) or [])[2:5]
        if len(words) != 3 or any(
            word not in known for word, known in zip(words, _WORDS, strict=True)
        ):
            raise lines.error(
                "the banner must read like '%%MatrixMarket matrix coordinate real general'"
            )
        layout, field, symmetry = words
        try:
            sizes = [parse_index(size) for size in next(_data(lines), [])]
        except ValueError:
            sizes = []
        if len(sizes) != (3 if layout == "coordinate" else 2) or not min(sizes[:2]):
            raise lines.error("expected the numbers of rows, columns and, if sparse, entries")
        shape, size_line = (sizes[0], sizes[1]), lines.number
        if symmetry != "general" and shape[0] != shape[1]:
            raise lines.error(f"a {symmetry} matrix must be square")
        count = sizes[2] if layout == "coordinate" else shape[0] * shape[1]
        source.require_room(max(*shape, count), "rows or entries", size_line)
        if layout == "coordinate" and field not in ("complex", "pattern"):
            rows, columns, values = read_triplets(lines, 1, max(shape), signed=True)
        else:
            rows, columns, values = _read_slowly(lines, layout, field, shape)
    if layout == "array":
        offset = {"general": -shape[1], "skew-symmetric": 1}.get(symmetry, 0)
        columns, rows = np.triu_indices(shape[1], offset, shape[0])
        count = rows.size
    source.require_count(count, values.size, "entries", size_line)
    if count and (rows.max() >= shape[0] or columns.max() >= shape[1]):
        raise source.error(f"an entry is out of range for the shape {shape}", size_line)
    matrix = sp.csr_array((values, (rows, columns)), shape=shape)
    if symmetry != "general":
        mirror = (matrix - sp.diags_array(matrix.diagonal())).T
        if matrix.multiply(mirror).count_nonzero():
            raise source.error(
                f"a {symmetry} file lists one triangle, but this one has an entry and its mirror; "
                "if it holds the whole matrix, write 'general' in its banner"
            )
        mirrors = {"symmetric": mirror, "skew-symmetric": -mirror, "hermitian": mirror.conj()}
        matrix = (matrix + mirrors[symmetry]).tocsr()
    return matrix.toarray() if layout == "array" else matrix


def _banner(lines: Lines) -> list[str] | None:
    for _, line in zip(range(10), lines, strict=False):
        if line.lower().lstrip("%").startswith("matrixmarket"):
            return fields(line.lower())
    return None


def _data(lines: Lines) -> Any:
    return (parts for line in lines if not line.startswith(COMMENTS) and (parts := fields(line)))


def _read_slowly(
    lines: Lines, layout: str, field: str, shape: tuple[int, int]
) -> tuple[np.ndarray, ...]:
    indices = 2 * (layout == "coordinate")
    width = indices + {"pattern": 0, "complex": 2}.get(field, 1)
    places, values = [], []
    for parts in _data(lines):
        try:
            if len(parts) != width:
                raise ValueError(f"expected {width} numbers, found {len(parts)}")
            places.append([parse_index(parts[axis], 1, shape[axis]) for axis in range(indices)])
            numbers = [parse_number(part) for part in parts[indices:]] or [1.0]
        except ValueError as error:
            raise lines.error(str(error)) from None
        values.append(complex(*numbers) if field == "complex" else numbers[0])
    index = np.array(places, dtype=np.int64).reshape(-1, 2) if indices else np.zeros((0, 2), int)
    return index[:, 0], index[:, 1], np.array(values)
