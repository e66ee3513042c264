"""A table that holds a square matrix, perhaps with state names above it or beside it."""

import re
from collections import Counter, defaultdict

from kryduce.io.model import Model
from kryduce.io.tables.cells import Row, Sheet
from kryduce.io.tables.numbers import is_blank, is_number
from kryduce.markov.chains.edge_table import is_index
from kryduce.markov.chains.meaning import meaning_of
from kryduce.markov.chains.names import heading_key
from kryduce.markov.chains.square_table import SquareTable

TITLE_ROWS = 30
"""A header is looked for in so many rows."""

_REMARKS = re.compile(r"(?i)(remark|note|comment|source|reference|description)s?")


def find_labels(rows: list[Row]) -> tuple[Row, int] | None:
    """Return the header and the column that name the same states, if there are such."""
    below: dict[str, list[tuple[Row, int]]] = defaultdict(list)
    for row in rows[: 3 * TITLE_ROWS]:
        if any(map(is_number, row.cells)):
            for column, cell in enumerate(row.cells):
                if _is_word(cell):
                    below[heading_key(cell)].append((row, column))
    best, most = None, 1
    for head in rows[:TITLE_ROWS] if below else []:
        body = [row for row in rows if row.line > head.line]
        # R writes no cell above the names of the rows.
        lacks_corner = Counter(len(row.cells) for row in body)[len(head.cells) + 1] > len(body) / 2
        for cells in (head.cells, ["", *head.cells])[: 1 + lacks_corner]:
            votes = Counter(
                column
                for place, cell in enumerate(cells)
                for column in {
                    c for row, c in below.get(heading_key(cell), []) if row.line > head.line
                }
                if column != place and _holds_numbers(body[: 3 * TITLE_ROWS], place)
            )
            for column, count in votes.most_common(1):
                if count >= most and not (is_number(head.at(column)) and cells is head.cells):
                    best, most = (Row(head.line, cells), column), count
    return best


def read_labelled(sheet: Sheet, head: Row, rows: list[Row], side: int, as_chain: bool) -> Model:
    """Read the rows below a header, whose names are in the column `side`."""
    across = {heading_key(cell) for place, cell in enumerate(head.cells) if cell and place != side}
    body = [row for row in rows if _is_data(row, side, across)]
    if not body:
        raise sheet.source.error("the table has no rows below its header", head.line)
    down = {heading_key(row.at(side)) for row in body}
    lacking = across - down
    if sheet.delimiter and rows[-1] is not body[-1] and len(rows[-1].cells) == 1:
        start = heading_key(rows[-1].cells[0])
        if any(name.startswith(start) for name in lacking):
            raise sheet.short(rows[-1], "this row has no numbers", 1)
    columns = [
        place
        for place in range(max(len(row.cells) for row in [head, *body]))
        if place != side and _is_state(head.at(place), down, body, place)
    ]
    width = max((place + 1 for place in columns if head.at(place)), default=0)
    for row in body:
        if heading_key(row.at(side)) in across:
            _require_width(sheet, row, width)
    names = [row.at(side) for row in body], [head.at(place) for place in columns]
    return _model(sheet, body, columns, *names, head.at(side), as_chain)


def read_square(sheet: Sheet, rows: list[Row], as_chain: bool) -> Model:
    """Read rows in which at most one side names the states in words."""
    top, left = _margins(rows)
    head, body = rows[0], rows[top:]
    if top and left:
        return read_labelled(sheet, head, body, 0, as_chain)
    columns = [
        place
        for place in range(left, max(len(row.cells) for row in rows))
        if _holds_numbers(body, place) or not any(_is_word(row.at(place)) for row in body)
    ]
    # An empty column is a state that is never entered, unless the matrix is square without it.
    filled = [place for place in columns if any(row.at(place) for row in body)]
    if len(columns) != len(body) <= len(filled):
        columns = filled
    for row in body:
        _require_width(sheet, row, max(columns, default=-1) + 1)
    down = [row.cells[0] for row in body] if left else None
    across = [head.at(place) for place in columns] if top else None
    return _model(sheet, body, columns, down, across, "", as_chain)


def _model(
    sheet: Sheet,
    body: list[Row],
    columns: list[int],
    down: list[str] | None,
    across: list[str] | None,
    corner: str,
    as_chain: bool,
) -> Model:
    values, in_percent = sheet.numbers(body, columns)
    with sheet.source.blamed():
        matrix, names, absorbing = SquareTable(values, down, across).arrange(as_chain)
    meaning = meaning_of(corner) or ("probability" if in_percent else None)
    return Model(matrix, names=names, meaning=meaning, absorbing=absorbing)


def _require_width(sheet: Sheet, row: Row, width: int) -> None:
    # A workbook stores no empty cells at the end of a row.
    if sheet.delimiter and len(row.cells) < width:
        raise sheet.short(row, f"this row has {len(row.cells)} cells, not {width}", width)


def _is_word(cell: str) -> bool:
    return not is_blank(cell) and not is_number(cell)


def _holds_numbers(rows: list[Row], column: int) -> bool:
    """Whether the column has numbers, and no more words than those."""
    cells = [row.at(column) for row in rows]
    numbers = sum(map(is_number, cells))
    return numbers > 0 and numbers >= sum(map(_is_word, cells))


def _is_data(row: Row, side: int, states: set[str]) -> bool:
    """Whether the row belongs to the table, and holds no units or notes."""
    if heading_key(row.at(side)) in states:
        return True
    numbers = sum(is_number(cell) for place, cell in enumerate(row.cells) if place != side)
    return numbers > (1 if row.is_note else 0)


def _is_state(heading: str, states: set[str], body: list[Row], column: int) -> bool:
    """Whether the column may be a state's, and holds no remarks."""
    if heading and heading_key(heading) in states:
        return True
    return _holds_numbers(body, column) and not _REMARKS.fullmatch(heading)


def _margins(rows: list[Row]) -> tuple[bool, bool]:
    """Return whether the first row, and whether the first column, holds names."""
    corner, *across = rows[0].cells
    down = [row.cells[0] for row in rows[1:]]
    # Words above a column of remarks do not make a header.
    numeric = [place for place in range(1, len(across) + 1) if _holds_numbers(rows[1:], place)]
    words = sum(_is_word(rows[0].cells[place]) for place in numeric)
    top = 2 * words > len(numeric) or (words > 0 and not is_number(corner))
    left = 2 * sum(map(_is_word, down)) > len(down) or (_is_word(corner) and not down)
    extra_rows = len(down) - len(across)
    if not top and not is_number(corner) and down and all(map(is_index, down)):
        # An empty corner may be a zero; numbered states show by heading rows and columns alike.
        is_alike = across[: len(down)] == down or (bool(corner) and set(down) <= set(across))
        if len(set(down)) == len(down) and is_alike and (len(down) > 1 or not extra_rows):
            return True, True
    if not top and _is_word(corner) and not left and not extra_rows and all(map(is_index, across)):
        return True, True
    is_numbering = all(map(is_index, rows[0].cells)) and len(set(rows[0].cells)) == len(across) + 1
    top = top or (extra_rows == 1 and is_numbering)
    is_numbered = all(map(is_index, down)) and len(set(down)) == len(down)
    left = left or (top and is_numbered and len(down) == len(numeric) and not is_number(corner))
    return top, left or (extra_rows == -1 and _is_word(corner) and not top)
