"""Finding the table among titles, notes and empty columns, and telling how it is laid out."""

import re

from kryduce.errors import warn
from kryduce.io.model import Model
from kryduce.io.source import SAY_ENCODING, SAY_VARIABLE, Source
from kryduce.io.tables.cells import Row, Sheet, holds_numbers, read_sheet
from kryduce.io.tables.edges import read_edges
from kryduce.io.tables.matrix import TITLE_ROWS, find_labels, read_labelled
from kryduce.io.tables.numbers import is_number
from kryduce.io.tables.unlabelled import read_unlabelled
from kryduce.markov.chains.edge_table import (
    end_columns,
    is_index,
    names_values,
    only_column,
    value_columns,
)

LAYOUTS = ("matrix", "edges")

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
    labels = None if layout == "edges" else find_labels(sheet.rows)
    # A matrix may have states called "start" and "end", and a list one called "p".
    if layout != "matrix" and not (labels and labels[2] > 1):
        for place, head in enumerate(sheet.rows[:TITLE_ROWS]):
            below = sheet.rows[place + 1 :]
            if columns := _edge_columns(sheet, head, below[: 3 * TITLE_ROWS], name):
                return read_edges(sheet, head, below, columns)
    if not labels:
        return read_unlabelled(sheet, layout, as_chain)
    head, side, _ = labels
    below = [row for row in sheet.rows if row.line > head.line]
    return read_labelled(sheet, head, below, side, as_chain)


def _edge_columns(
    sheet: Sheet, head: Row, sample: list[Row], name: str | None
) -> tuple[int, int, int] | None:
    """Return the columns of from, to and value, if this row is a header that names them."""
    if not (ends := end_columns(head.cells)):
        return None
    data = [row for row in sample if any(map(is_number, row.cells)) and not row.is_note]
    numeric = [column for column in range(len(head.cells)) if holds_numbers(data, column)]
    candidates = value_columns(head.cells, ends, numeric.__contains__)
    if candidates and all(is_number(head.cells[column]) for column in candidates):
        return None  # a transition from a state called "start" to one called "end"
    if set(ends) <= set(numeric):
        cells = (row.at(end) for row in data for end in ends)
        is_numbered = all(map(is_index, filter(is_number, cells)))
        heads_a_row = any(head.cells[ends[0]] in row.cells for row in data)
        is_said = any(names_values(head.cells[column]) for column in candidates)
        if heads_a_row or not (is_numbered or (is_said and len(data) != len(numeric))):
            return None
    if not candidates and len(head.filled) == 2 and any(len(row.filled) > 2 for row in data):
        return None  # "From" and "To" are written beside a matrix
    with sheet.source.blamed(head.line):
        chosen = [head.cells.index(name)] if name in head.filled else candidates
        return *ends, only_column(
            head.cells, chosen, SAY_VARIABLE if sheet.delimiter else "keep one"
        )
