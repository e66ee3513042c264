"""A table that holds a square matrix, with the states' names above it and beside it."""

import re
from collections import Counter, defaultdict

from kryduce.io.model import Model
from kryduce.io.tables.cells import Row, Sheet, holds_numbers
from kryduce.io.tables.numbers import is_number, is_word
from kryduce.markov.chains.meaning import meaning_of
from kryduce.markov.chains.names import heading_key
from kryduce.markov.chains.square_table import SquareTable

TITLE_ROWS = 30
"""A header is looked for in so many rows."""

_REMARKS = re.compile(r"(?i)(remark|note|comment|source|reference|description)s?")


def find_labels(rows: list[Row]) -> tuple[Row, int, int] | None:
    """Return a header and a column that name the same states, and how many they share."""
    data = [
        row
        for row in rows[: 3 * TITLE_ROWS]
        if sum(map(is_number, row.cells)) > (1 if row.is_note else 0)
    ]
    # For each word, the last line that has it in each column.
    places: dict[str, dict[int, int]] = defaultdict(dict)
    for row in data:
        for column, cell in enumerate(row.cells):
            if is_word(cell):
                places[heading_key(cell)][column] = row.line
    best, most = None, 1
    for head in rows[:TITLE_ROWS] if places else []:
        body = [row for row in data if row.line > head.line]
        # R writes no cell above the names of the rows.
        lacks_corner = 2 * sum(len(row.cells) == len(head.cells) + 1 for row in body) > len(body)
        for cells in (head.cells, ["", *head.cells])[: 1 + lacks_corner]:
            votes = Counter(
                column
                for place, cell in enumerate(cells)
                for column, line in places.get(heading_key(cell), {}).items()
                if line > head.line and column != place and holds_numbers(body, place)
            )
            for column, count in votes.most_common(1):
                if count >= most and not is_number(Row(0, cells).at(column)):
                    best, most = (Row(head.line, cells), column, count), count
    return best


def read_labelled(sheet: Sheet, head: Row, rows: list[Row], side: int, as_chain: bool) -> Model:
    """Read the rows below a header, whose names are in the column `side`."""
    across = {heading_key(cell) for place, cell in enumerate(head.cells) if cell and place != side}
    body = [row for row in rows if _is_data(row, side, across)]
    if not body:
        raise sheet.source.error("the table has no rows below its header", head.line)
    down = {heading_key(row.at(side)) for row in body}
    above = (row for row in sheet.rows[:TITLE_ROWS] if row.line < head.line)
    if (
        len({heading_key(row.at(side)) for row in above if any(map(is_number, row.cells))} & down)
        > 1
    ):
        raise sheet.source.error("a second table starts here; keep only one", head.line)
    if sheet.delimiter and rows[-1] is not body[-1] and len(rows[-1].cells) == 1:
        start = heading_key(rows[-1].cells[0])
        if any(name.startswith(start) for name in across - down):
            raise sheet.short(rows[-1], "this row has no numbers", 1)
    columns = [
        place
        for place in range(max(len(row.cells) for row in [head, *body]))
        if place != side and _is_state(head.at(place), down, body, place)
    ]
    width = max((place + 1 for place in columns if head.at(place)), default=0)
    for row in body:
        if heading_key(row.at(side)) in across:
            require_width(sheet, row, width)
    names = [row.at(side) for row in body], [head.at(place) for place in columns]
    return read_block(sheet, body, columns, *names, head.at(side), as_chain)


def read_block(
    sheet: Sheet,
    body: list[Row],
    columns: list[int],
    down: list[str] | None,
    across: list[str] | None,
    corner: str,
    as_chain: bool,
) -> Model:
    """Read these columns of the rows, given the names beside them and above them, if any."""
    values, in_percent = sheet.numbers(body, columns)
    with sheet.source.blamed():
        matrix, names, absorbing = SquareTable(values, down, across).arrange(as_chain)
    meaning = meaning_of(corner) or ("probability" if in_percent else None)
    return Model(matrix, names=names, meaning=meaning, absorbing=absorbing)


def require_width(sheet: Sheet, row: Row, width: int) -> None:
    """Refuse a short row of text. A workbook stores no empty cells at the end of a row."""
    if sheet.delimiter and len(row.cells) < width:
        raise sheet.short(row, f"this row has {len(row.cells)} cells, not {width}", width)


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
    return holds_numbers(body, column) and not _REMARKS.fullmatch(heading)
