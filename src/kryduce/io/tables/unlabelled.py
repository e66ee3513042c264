"""A table that no pair of matching names gives away, so that its shape must tell what it is."""

import re
from collections import Counter

import numpy as np

from kryduce.io.model import Model
from kryduce.io.tables.cells import Row, Sheet, holds_numbers
from kryduce.io.tables.edges import read_edges
from kryduce.io.tables.matrix import read_block, read_labelled, require_width
from kryduce.io.tables.numbers import is_blank, is_number, is_word
from kryduce.markov.chains.edge_table import is_index
from kryduce.markov.chains.meaning import all_sum_to

SAY_LAYOUT = "say which with layout='matrix' or 'edges' (--layout on the command line)"


def read_unlabelled(sheet: Sheet, layout: str | None, as_chain: bool) -> Model:
    """Read a matrix with names on one side or none, or transitions without the usual header."""
    above, body, below = _split(sheet)
    used = sorted({place for row in body for place, cell in enumerate(row.cells) if cell})
    numeric = [place for place in used if holds_numbers(body, place)]
    head = above[-1] if above else None
    if (layout or _guess_layout(sheet, body, used, numeric)) == "edges":
        if len(used) < 3 or max(numeric, default=0) > used[2]:
            raise sheet.source.error(
                "a list of transitions needs the columns from, to and value", body[0].line
            )
        columns = used[0], used[1], used[2]
        head = head if head and all(map(head.at, columns)) else None
        # A row that names a state is a transition, even if its value is faulty.
        states = {row.at(place) for row in body for place in columns[:2]}
        if head and not states.isdisjoint(map(head.at, columns[:2])):
            body, head = [head, *body], None
        return read_edges(sheet, head, body + below, columns)
    # The row of an absorbing state may hold nothing but its name, or dashes.
    while (
        below
        and len(body) < _width(numeric, used[0], below[0])
        and _may_be_empty(below[0], used[0], body)
    ):
        body, below = [*body, below[0]], below[1:]
    return _read_matrix(sheet, _as_header(head, body, numeric), body, used[0], as_chain)


def _split(sheet: Sheet) -> tuple[list[Row], list[Row], list[Row]]:
    """Return the rows above the numbers, those with them, and those below."""
    rows, uses = sheet.rows, Counter(cell for row in sheet.rows for cell in row.cells)

    def holds_data(row: Row, is_first: bool) -> bool:
        numbers, first = sum(map(is_number, row.cells)), row.filled[0]
        if numbers != 1 or not is_word(first) or uses[first] > 1:
            return numbers > 0
        # A title may be a word and a number, as in "Year, 2020".
        is_pair = len(row.filled) == 2 and is_number(row.at(row.cells.index(first) + 1))
        return not (row.is_note or (is_first and is_pair))

    start = next((place for place, row in enumerate(rows) if holds_data(row, True)), None)
    if start is None:
        raise sheet.source.error("no table of numbers was found, nor any other known format")
    stop = next(end for end in range(len(rows), start, -1) if holds_data(rows[end - 1], False))
    above = [row for row in rows[:start] if not all(map(is_blank, row.cells))]
    return above, rows[start:stop], rows[stop:]


def _guess_layout(sheet: Sheet, body: list[Row], used: list[int], numeric: list[int]) -> str:
    if len(used) < 3 or max(numeric, default=0) != used[2]:
        return "matrix"
    if used[1] not in numeric:
        return "edges"
    whole = [row for row in body if row.at(used[1])]
    ends = [row.at(place) for row in whole for place in used[:2]]
    if not all(is_index(cell) or is_word(cell) for cell in ends):
        return "matrix"
    if words := [cell for cell in ends if is_word(cell)]:
        # Numbered states may have a named one among them, as in 0, 1, 2 and "failed".
        return "edges" if len(body) > 3 or len(set(words)) < len(words) else "matrix"
    if len(body) != 3:
        return "edges" if len(body) > 1 and len(whole) >= len(body) - 1 else "matrix"
    sums = np.nansum(sheet.numbers(body, used[:3])[0], axis=1)
    if len(whole) < 3 or all_sum_to(1, sums) or all_sum_to(100, sums) or not sums.any():
        return "matrix"
    raise sheet.source.error(
        f"three rows of three could be a matrix or three transitions; {SAY_LAYOUT}"
    )


def _width(numeric: list[int], side: int, row: Row) -> int:
    """Return the states that the columns allow. Empty ones count only if this row spans them."""
    is_spanning = side not in numeric and len(row.cells) > max(numeric, default=0)
    return (
        max(numeric, default=0) - side if is_spanning and " " not in row.at(side) else len(numeric)
    )


def _may_be_empty(row: Row, side: int, body: list[Row]) -> bool:
    words = [place for place, cell in enumerate(row.cells) if is_word(cell)]
    return not words or (words == [side] and is_word(body[-1].at(side)) and not row.is_note)


def _as_header(row: Row | None, body: list[Row], numeric: list[int]) -> Row | None:
    """Return the row if it has a name above each column of numbers, and is no title."""
    if row is None or (len(row.filled) == 2 and is_number(row.filled[1])):
        return None
    # R writes no cell above the names of the rows.
    if len(row.cells) == len(body) == max(len(other.cells) for other in body) - 1:
        row = Row(row.line, ["", *row.cells])
    named = [place for place in numeric if row.at(place)]
    if len(named) < 2:
        return None
    is_numbered = named == numeric[1:] and _is_numbering([other.at(numeric[0]) for other in body])
    return row if named == numeric or is_numbered else None


def _read_matrix(
    sheet: Sheet, head: Row | None, body: list[Row], side: int, as_chain: bool
) -> Model:
    if head is None and _is_numbered_header(body, side):
        head, *body = body
    width = max(len(row.cells) for row in body)
    numeric = [place for place in range(width) if holds_numbers(body, place)]
    down = [row.at(side) for row in body]
    has_names = side not in numeric and any(map(is_word, down))
    if head and not has_names and down == head.cells[side + 1 :]:
        has_names = True
    elif head and not has_names:
        has_names = (
            len(numeric) > len(body) and _is_numbering(down) and not is_number(head.at(side))
        )
    if head and has_names:
        return read_labelled(sheet, head, body, side, as_chain)
    if head:
        numeric = [
            place
            for place, name in enumerate(head.cells)
            if place in numeric or (name and not any(is_word(row.at(place)) for row in body))
        ] + [place for place in numeric if place >= len(head.cells)]
    # An empty column is a state that is never entered, if the matrix is square only with it.
    span = range(side + has_names, max(numeric, default=0) + 1)
    columns = list(span) if len(numeric) < len(span) == len(body) else numeric
    for row in body:
        require_width(sheet, row, max(columns, default=-1) + 1)
    across = [head.at(place) for place in columns] if head else None
    return read_block(sheet, body, columns, down if has_names else None, across, "", as_chain)


def _is_numbered_header(rows: list[Row], side: int) -> bool:
    """Whether the first row holds the states' names, though some or all of them are numbers."""
    head, *body = rows
    corner, down = head.at(side), [row.at(side) for row in body]
    across = [head.at(place) for place in range(side + 1, len(head.cells)) if head.at(place)]
    across = across[: sum(holds_numbers(body, side + 1 + i) for i in range(len(head.cells)))]
    if not body or not across:
        return False
    if is_number(corner):
        return len(body) == len(across) + 1 and _is_numbering([corner, *across], rising=True)
    if is_word(corner) and _is_numbering(down):
        return _is_numbering(across) and len(down) <= len(across)
    # An empty corner may be a zero; numbered states show by heading rows and columns alike.
    if across[: len(down)] == down and len(set(down)) == len(down):
        # Symmetric rates do so too, but their whole diagonal is empty.
        diagonal = (row.at(side + place).strip("0.-") for place, row in enumerate(rows))
        return _is_numbering(down) or (len(down) == len(across) and any(diagonal))
    # With a row too many, a name such as "2+" makes a header.
    return len(body) == len(across) + 1 and not any(map(is_word, down)) and is_word(corner)


def _is_numbering(cells: list[str], rising: bool = False) -> bool:
    """Whether the cells are distinct integers; or, if allowed, decimals that rise beyond 1."""
    if rising and all(re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", cell) for cell in cells):
        levels = np.array(cells, dtype=float)
        if np.all(np.diff(levels) > 0) and levels[-1] > 1:
            return True
    return all(map(is_index, cells)) and len(set(cells)) == len(cells)
