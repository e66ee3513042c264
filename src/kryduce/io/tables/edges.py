"""A table that lists transitions, in columns of from, to and value."""

from collections import Counter

import numpy as np

from kryduce.io.model import Model
from kryduce.io.tables.cells import Row, Sheet
from kryduce.io.tables.numbers import is_blank, is_number
from kryduce.markov.chains import totals
from kryduce.markov.chains.edge_table import edge_matrix, is_index
from kryduce.markov.chains.meaning import meaning_of


def read_edges(
    sheet: Sheet, head: Row | None, rows: list[Row], columns: tuple[int, int, int]
) -> Model:
    """Read these columns of the rows below a header, if there is one."""
    source, target, value = columns
    rows = _without_notes(rows, columns)
    width = len(head.cells) if head else value + 1
    is_sum = [_is_total(row, columns) for row in rows]
    for row, skipped in zip(rows, is_sum, strict=True):
        if not skipped and not all(row.at(column) for column in columns):
            missing = ("from", "to", "value")[[row.at(column) for column in columns].index("")]
            raise sheet.short(row, f"the cell for {missing!r} is empty", max(columns))
        if any(row.cells[width:]) and all(map(is_index, row.cells[value:])):
            raise sheet.source.error(
                "a decimal comma splits the value; use semicolons or points", row.line
            )
    values, in_percent = sheet.numbers(rows, [value])
    values, kept = np.nan_to_num(values[:, 0]), ~np.array(is_sum, dtype=bool)
    if not kept.any():
        raise sheet.source.error("the table holds no transitions")
    _check_totals(sheet, rows, values, kept)
    ends = [
        row.cells[column]
        for row, skipped in zip(rows, is_sum, strict=True)
        if not skipped
        for column in (source, target)
    ]
    matrix, names = edge_matrix(ends, values[kept].tolist())
    meaning = meaning_of(head.at(value)) if head else None
    return Model(matrix, names=names, meaning=meaning or ("probability" if in_percent else None))


def _without_notes(rows: list[Row], columns: tuple[int, int, int]) -> list[Row]:
    """Drop units and notes, but nothing that may be a broken transition."""
    source, target, value = columns
    uses = Counter(row.at(column) for row in rows for column in (source, target))
    del uses[""]
    is_whole = [
        is_number(row.at(value)) and (uses[row.at(source)] > 1 or not row.is_note) for row in rows
    ]
    if all(is_whole):
        return rows
    whole = [row for row, found in zip(rows, is_whole, strict=True) if found]
    states = {row.at(column) for row in whole for column in (source, target)} - {""}

    def is_remark(row: Row) -> bool:
        ends = row.at(source), row.at(target)
        if any(end in states for end in ends) or not whole:
            return False
        if row.is_note or all(map(is_blank, ends)):
            return True
        is_cut = row is rows[-1] and any(state.startswith(row.filled[0]) for state in states)
        is_prose = len(row.filled) == 1 or " " in row.filled[0] or row.line < whole[0].line
        return is_prose and not is_cut and not is_number(row.filled[0]) and not row.at(value)

    return [row for row, found in zip(rows, is_whole, strict=True) if found or not is_remark(row)]


def _is_total(row: Row, columns: tuple[int, int, int]) -> bool:
    """Whether the row gives a sum, of all the values above it or of one state's."""
    ends = row.at(columns[0]), row.at(columns[1])
    if all(ends) or not is_number(row.at(columns[2])):
        return False
    return not any(ends) or any(map(totals.is_total, " ".join(row.cells).split()))


def _check_totals(sheet: Sheet, rows: list[Row], values: np.ndarray, kept: np.ndarray) -> None:
    start = 0
    for place in np.flatnonzero(~kept).tolist():
        parts = values[kept], values[start:place]
        if not any(totals.agree(part[None], values[place : place + 1])[0] for part in parts):
            raise sheet.source.error(
                f"the total is {values[place]:.9g}, but the values sum to {parts[0].sum():.9g}; "
                "correct the numbers, or remove the total",
                rows[place].line,
            )
        start = place + 1
