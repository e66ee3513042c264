"""A table that holds a square matrix, perhaps with state names above it or to its left."""

import numpy as np

from kryduce.io.model import Model
from kryduce.io.tables.cells import Row, Sheet, is_index, is_number


def read_square(sheet: Sheet, rows: list[Row]) -> Model:
    """Read rows of equal length. The columns may name the states in another order."""
    top, left = _margins(rows)
    head, body = rows[0], rows[top:]
    if len(body) != len(head.cells) - left:
        raise sheet.source.error(
            f"the matrix has {len(body)} rows and {len(head.cells) - left} columns, "
            "but must be square; is the file truncated?",
            rows[-1].line,
        )
    values = np.array([[sheet.number(cell, row) for cell in row.cells[left:]] for row in body])
    across = head.cells[left:] if top else None
    names = [row.cells[0] for row in body] if left else across
    if names and len(set(names)) != len(names):
        raise sheet.source.error("two states have the same name", head.line)
    if names and across and across != names:
        spelled = {name.casefold(): name for name in names}
        if len(spelled) == len(names):
            across = [spelled.get(name.casefold(), name) for name in across]
        if sorted(across) != sorted(names):
            raise sheet.source.error("the rows and the columns name different states", head.line)
        column_of = {name: column for column, name in enumerate(across)}
        values = values[:, [column_of[name] for name in names]]
    return Model(values, names=names)


def _margins(rows: list[Row]) -> tuple[bool, bool]:
    """Return whether the first row, and whether the first column, holds names."""
    corner, *across = rows[0].cells
    down = [row.cells[0] for row in rows[1:]]
    top, left = _has_words(across), _has_words(down)
    extra_rows = len(down) - len(across)
    if not top and not is_number(corner) and extra_rows == 0 and down:
        # An empty corner may be a zero; numbered states show by heading rows and columns alike.
        numbered = across == down and all(map(is_index, down)) and len(set(down)) == len(down)
        top = left = bool(corner) or numbered
    top = top or extra_rows == 1
    left = left or (top and extra_rows == 0) or (extra_rows == -1 and not is_number(corner))
    return top, left


def _has_words(cells: list[str]) -> bool:
    return any(cell and not is_number(cell) for cell in cells)
