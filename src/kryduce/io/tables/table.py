"""Finding the table among titles, notes and empty columns, and telling how it is laid out."""

import re

import numpy as np

from kryduce.errors import warn
from kryduce.io.model import Model
from kryduce.io.source import SAY_ENCODING, Source
from kryduce.io.tables.cells import Row, Sheet, read_sheet
from kryduce.io.tables.edges import read_edges
from kryduce.io.tables.matrix import TITLE_ROWS, find_labels, read_labelled, read_square
from kryduce.io.tables.numbers import is_blank, is_number
from kryduce.markov.chains import totals
from kryduce.markov.chains.edge_table import end_columns, is_index, only_column, value_columns
from kryduce.markov.chains.meaning import all_sum_to, meaning_of

LAYOUTS = ("matrix", "edges")
SAY_LAYOUT = "say which with layout='matrix' or 'edges' (--layout on the command line)"

# Western words have no such runs of accents and signs; other scripts, misread, have little else.
_GARBLED = re.compile(r"[^\0-\x7f]{3}|^[^\0-\x7f]{2}$|[\x80-\x9f]|[^\0-\x7f][@\[-`{-~]")


def read_table(source: Source, layout: str | None, name: str | None, as_chain: bool) -> Model:
    """Read a square matrix with or without state names, or columns of from, to and value.

    `name` picks a workbook's sheet, or the column of values in a text file.
    """
    sheet = read_sheet(source, name)
    model = _read(sheet, layout, name if sheet.delimiter else None, as_chain)
    garbled = sheet.guessed_code_page and next(filter(_GARBLED.search, model.names or []), None)
    if garbled:
        warn(
            f"{source.path} is not UTF-8, and the western Windows code page gives names such as "
            f"{garbled!r}; {SAY_ENCODING}",
            UserWarning,
        )
    return model


def _read(sheet: Sheet, layout: str | None, name: str | None, as_chain: bool) -> Model:
    if layout != "matrix":
        for place, head in enumerate(sheet.rows[:TITLE_ROWS]):
            below = sheet.rows[place + 1 :]
            if columns := _edge_columns(sheet, head, below[: 3 * TITLE_ROWS], name):
                return read_edges(sheet, head, below, columns)
    if layout != "edges" and (found := find_labels(sheet.rows)):
        head, side = found
        below = [row for row in sheet.rows if row.line > head.line]
        return read_labelled(sheet, head, below, side, as_chain)
    rows = _trim_columns(_drop_titles(sheet))
    if (layout or _guess_layout(sheet, rows)) == "matrix":
        return read_square(sheet, _drop_notes(rows), as_chain)
    if not _has_three_columns(rows):
        raise sheet.source.error(
            "a list of transitions needs the columns from, to and value", rows[0].line
        )
    # A first row that names a state is a transition, even if its value is faulty.
    states = {cell for row in rows[1:] for cell in row.cells[:2]}
    has_head = not is_number(rows[0].at(2)) and states.isdisjoint(rows[0].cells[:2])
    return read_edges(sheet, rows[0] if has_head else None, rows[has_head:], (0, 1, 2))


def _edge_columns(
    sheet: Sheet, head: Row, sample: list[Row], name: str | None
) -> tuple[int, int, int] | None:
    """Return the columns of from, to and value, if this row is a header that names them."""
    if not (ends := end_columns(head.cells)):
        return None
    data = [row for row in sample if any(map(is_number, row.cells))]

    def holds_numbers(column: int) -> bool:
        return 2 * sum(is_number(row.at(column)) for row in data) > len(data)

    candidates = value_columns(head.cells, ends, holds_numbers)
    cells = [row.at(column) for row in data for column in ends]
    if all(is_number(cell) or is_blank(cell) for cell in cells):
        # The states of a matrix may be called "start" and "end" too.
        heads_a_row = any(head.cells[ends[0]] in row.cells for row in data)
        is_said = any(meaning_of(head.cells[column]) for column in candidates)
        is_numbered = all(is_index(cell) or is_blank(cell) for cell in cells)
        if heads_a_row or not (is_said or is_numbered):
            return None
    if not candidates and len(head.filled) == 2 and any(len(row.filled) > 2 for row in data):
        return None  # "From" and "To" are written beside a matrix
    with sheet.source.blamed(head.line):
        chosen = [head.cells.index(name)] if name in head.filled else candidates
        remedy = "name one with variable= (--variable on the command line)"
        return *ends, only_column(head.cells, chosen, remedy if sheet.delimiter else "keep one")


def _drop_titles(sheet: Sheet) -> list[Row]:
    """Return the rows of data, and the one above them if it is full enough to be a header."""
    rows = sheet.rows
    data = [place for place, row in enumerate(rows) if _holds_data(row)]
    if not data:
        raise sheet.source.error("no table of numbers was found, nor any other known format")
    widest = max(len(rows[place].filled) for place in data)
    # A line such as "Year, 2020" ends sooner than a row whose cells are only empty.
    first = next(
        place
        for place in data
        if is_number(rows[place].filled[0])
        or len(rows[place].filled) > 2
        or widest <= 2
        or rows[place].cells.index(rows[place].filled[1]) > 1
        or place == data[-1]
        or _names_rows(rows[place:])
    )
    above = [row for row in rows[:first] if not all(map(is_blank, row.cells))]
    has_header = bool(above) and len(above[-1].filled) >= max(widest - 1, 2)
    return above[-1:] * has_header + rows[first:]


def _names_rows(rows: list[Row]) -> bool:
    """Whether these could be the rows of a matrix with names to its left."""
    return len(rows[0].cells) == len(rows) + 1


def _holds_data(row: Row) -> bool:
    """Whether the row has numbers after at most two names, and then perhaps a remark."""
    numeric = list(map(is_number, row.filled))
    if len(numeric) > 2 and not numeric[-1]:
        numeric.pop()
    return numeric[-1] and 2 * sum(numeric[2:]) >= len(numeric[2:]) and not row.is_note


def _drop_notes(rows: list[Row]) -> list[Row]:
    while len(rows) > 1 and (rows[-1].is_note or not any(map(is_number, rows[-1].cells))):
        # The row of an absorbing state may hold nothing but its name, or dashes.
        if not rows[-1].is_note and len(rows) <= len(rows[0].cells) - 1 == len(rows[-1].cells) - 1:
            break
        rows = rows[:-1]
    last = rows[-1]
    if totals.is_total(last.cells[0]) and all(is_number(row.cells[0]) for row in rows[1:-1]):
        return rows if len(rows) < 3 or not is_number(rows[0].cells[0]) else rows[:-1]
    return rows


def _trim_columns(rows: list[Row]) -> list[Row]:
    """Return the rows without the empty columns on either side."""
    head, *body = rows
    lacks_corner = len(head.cells) == max((len(row.cells) for row in body), default=0) - 1
    if lacks_corner and not any(map(is_number, head.cells)):
        rows = [Row(head.line, ["", *head.cells]), *body]
    used = [column for row in rows for column, cell in enumerate(row.cells) if cell]
    left, right = min(used), max(used) + 1
    return [Row(row.line, row.cells[left:right]) for row in rows]


def _has_three_columns(rows: list[Row]) -> bool:
    """Whether the numbers end in the third column. Remarks may follow."""
    return len(rows[0].cells) >= 3 and not any(
        is_number(cell) for row in rows if not row.is_note for cell in row.cells[3:]
    )


def _guess_layout(sheet: Sheet, rows: list[Row]) -> str:
    if len(rows) < 2 or not _has_three_columns(rows) or not all(rows[0].cells[:2]):
        return "matrix"
    body = [row for row in rows if is_number(row.at(2)) and not row.is_note and row.cells[1]]
    if not body or (len(rows[0].cells) > 3 and rows[0].cells[3] and len(body) == 3):
        return "edges" if body and not is_number(body[0].cells[1]) else "matrix"
    if 2 * sum(is_number(row.cells[1]) or is_blank(row.cells[1]) for row in body) <= len(body):
        return "edges"
    if not all(is_index(cell) for row in body for cell in row.cells[:2]):
        return "matrix"
    if len(body) != 3:
        return "edges" if len(body) > 3 or all(row.at(1) for row in rows) else "matrix"
    sums = np.nansum(sheet.numbers(body, range(3))[0], axis=1)
    if all_sum_to(1, sums) or all_sum_to(100, sums) or not sums.any():
        return "matrix"
    raise sheet.source.error(
        f"three rows of three could be a matrix or three transitions; {SAY_LAYOUT}"
    )
