"""Finding the table among titles and empty columns, and telling how it is laid out."""

import re

from kryduce.io.model import Model
from kryduce.io.source import Source
from kryduce.io.tables.cells import Row, Sheet, is_index, is_number, read_sheet
from kryduce.io.tables.edges import read_edges
from kryduce.io.tables.matrix import read_square

LAYOUTS = ("matrix", "edges")
SAY_LAYOUT = "say which with layout='matrix' or 'edges' (--layout on the command line)"

_FROM = re.compile(r"(from|source|src|origin|row|start|i)( ?state)?")
_TO = re.compile(r"(to|target|dst|dest|destination|col|column|end|next|j)( ?state)?")
_VALUE = re.compile(r"(transition )?(value|val|rate|prob|probability|p|q|weight)( ?[(\[].*)?")
_TITLE_ROWS = 10


def read_table(source: Source, layout: str | None, sheet_name: str | None) -> Model:
    """Read a square matrix with or without state names, or columns of from, to and value."""
    sheet = read_sheet(source, sheet_name)
    if layout != "matrix":
        for place, row in enumerate(sheet.rows[:_TITLE_ROWS]):
            if columns := _edge_columns(row.cells):
                return read_edges(sheet, sheet.rows[place + 1 :], columns, len(row.cells))
    rows = _trim_columns(sheet, _drop_titles(sheet))
    if (layout or _guess_layout(sheet, rows)) == "matrix":
        return read_square(sheet, rows)
    if len(rows[0].cells) != 3:
        raise source.error(
            "a list of transitions needs the columns from, to and value", rows[0].line
        )
    return read_edges(sheet, _below_header(rows), (0, 1, 2), 3)


def _edge_columns(cells: list[str]) -> tuple[int, int, int] | None:
    """Return the columns of from, to and value, if this row is a header that names them."""
    words = [cell.lower().replace("_", " ") for cell in cells]
    sources, targets, values = (
        [column for column, word in enumerate(words) if pattern.fullmatch(word)]
        for pattern in (_FROM, _TO, _VALUE)
    )
    others = [i for i, word in enumerate(words) if word and i not in sources + targets]
    if len(sources) != 1 or len(targets) != 1 or len(values or others) != 1:
        return None
    # States may be called "start" and "end" too; then the corner of the table is empty.
    if not values and not words[0] and others[0] < sources[0]:
        return None
    return sources[0], targets[0], (values or others)[0]


def _drop_titles(sheet: Sheet) -> list[Row]:
    """Return the rows of data, and the one above them if it is full enough to be a header."""
    rows = sheet.rows
    first = next((place for place, row in enumerate(rows) if _holds_data(row)), None)
    if first is None:
        raise sheet.source.error("no table of numbers was found, nor any other known format")
    widest = max(len(row.filled) for row in rows[first:])
    has_header = first > 0 and len(rows[first - 1].filled) >= max(widest - 1, 2)
    return rows[first - has_header :]


def _holds_data(row: Row) -> bool:
    """Whether the row ends in numbers, after at most two names."""
    return all(map(is_number, [*row.filled[2:], row.filled[-1]]))


def _trim_columns(sheet: Sheet, rows: list[Row]) -> list[Row]:
    """Return rows of equal length, without the empty columns on either side."""
    head, *body = rows
    lacks_corner = len(head.cells) == max((len(row.cells) for row in body), default=0) - 1
    if lacks_corner and not any(map(is_number, head.cells)):
        rows = [Row(head.line, ["", *head.cells]), *body]
    used = [column for row in rows for column, cell in enumerate(row.cells) if cell]
    left, right = min(used), max(used) + 1
    for row in rows:
        if len(row.cells) < right:
            raise sheet.source.error(
                f"this row has {len(row.cells)} cells, not {right}; is the file truncated?",
                row.line,
            )
    return [Row(row.line, row.cells[left:right]) for row in rows]


def _below_header(rows: list[Row]) -> list[Row]:
    return rows if is_number(rows[0].cells[2]) else rows[1:]


def _guess_layout(sheet: Sheet, rows: list[Row]) -> str:
    if len(rows[0].cells) != 3 or len(rows) < 2 or not all(all(row.cells[:2]) for row in rows):
        return "matrix"
    body = _below_header(rows)
    if not all(is_number(row.cells[1]) for row in body):
        return "edges"
    if not all(is_index(cell) for row in body for cell in row.cells[:2]):
        return "matrix"
    if len(body) != 3:
        return "edges"
    if {sum(sheet.number(cell, row) for cell in row.cells) for row in body} <= {0.0, 1.0}:
        return "matrix"
    raise sheet.source.error(
        f"three rows of three could be a matrix or three transitions; {SAY_LAYOUT}"
    )
