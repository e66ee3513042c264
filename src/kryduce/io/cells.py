"""The cells of a spreadsheet or of delimited text."""

import csv
import io
import re
from typing import NamedTuple

from kryduce.io.containers import damage_as_error, zip_names
from kryduce.io.source import Source
from kryduce.io.triplets import COMMENTS

_SAMPLE_LINES = 200


class Row(NamedTuple):
    """A row that is not empty, with its line number. Rows of one table are equally long."""

    line: int
    cells: list[str]


def read_cells(source: Source, sheet: str | None) -> tuple[list[Row], bool]:
    """Return the rows, and whether a comma in a number is sure to mark decimals."""
    if "xl/workbook.xml" in zip_names(source):
        rows, decimal_comma = _read_workbook(source, sheet), False
    else:
        rows, decimal_comma = _read_text(source)
    rows = [row for row in rows if any(row.cells)]
    if not rows:
        raise source.error("the table is empty")
    return rows, decimal_comma


def _read_text(source: Source) -> tuple[list[Row], bool]:
    if b"\0\0\0\0" in source.head or source.head.startswith((b"PK", b"\xd0\xcf")) or source.members:
        raise source.error("the format is not recognised; see the documentation for those that are")
    with source.lines() as reader:
        lines = [
            (number, line)
            for first, block in reader.blocks()
            for number, line in enumerate(block, first)
        ]
    lines = [(number, line) for number, line in lines if line.strip() and not _is_comment(line)]
    if lines and (hint := re.fullmatch(r"(?i)sep=(.)", lines[0][1].strip('"\r '))):
        delimiter: str | None = hint[1]
        del lines[0]
    else:
        sample = [re.sub(r'"[^"]*"', "", line) for _, line in lines[:_SAMPLE_LINES]]
        # Commas come last, because they may be decimal marks.
        delimiter = next(
            (d for d in ";\t|," if 2 * sum(d in line.strip(" ") for line in sample) > len(sample)),
            None,
        )
        if delimiter == "," and all(
            re.search(r"[^,\s]\s+[^,\s]", line)
            and re.search(r"\d,\d", line)
            and not re.search(r"[A-Za-df-z],|,[A-Za-z]", line)
            for line in sample[-3:]
        ):
            delimiter = None
    rows = []
    for number, line in lines:
        try:
            text = line if delimiter else " ".join(line.split())
            cells = next(csv.reader([text], delimiter=delimiter or " ", skipinitialspace=True))
        except (csv.Error, ValueError) as error:
            raise source.error(f"this is no table ({error})", number) from None
        rows.append(Row(number, [cell.strip() for cell in cells]))
    return rows, delimiter == ";" or any(
        re.search(r"\b0,\d", cell) for row in rows for cell in row.cells
    )


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(COMMENTS)


def _read_workbook(source: Source, sheet: str | None) -> list[Row]:
    try:
        import openpyxl
    except ImportError:
        raise source.error("reading .xlsx needs kryduce installed with the 'excel' extra") from None
    with source.open() as stream, damage_as_error(source):
        content = io.BytesIO(stream.read())
        # A formula that was never calculated has no value, and must not pass for a zero.
        books = [
            openpyxl.load_workbook(content, read_only=True, data_only=only)
            for only in (True, False)
        ]
        sheets = {}
        for values, formulas in zip(*(book.worksheets for book in books), strict=True):
            if sheet in (None, values.title):
                rows = []
                for number, (row, written) in enumerate(
                    zip(values.values, formulas.values, strict=True), 1
                ):
                    if any(a is None and b is not None for a, b in zip(row, written, strict=True)):
                        raise source.error(
                            "a formula has no stored value; open the file and save it", number
                        )
                    if any(cell is not None for cell in row):
                        rows.append(
                            Row(number, ["" if cell is None else str(cell).strip() for cell in row])
                        )
                if rows:
                    sheets[values.title] = rows
    if len(sheets) != 1:
        raise source.error(
            f"it has the sheets {', '.join(books[0].sheetnames)}, "
            f"and {len(sheets)} could hold the table; "
            "name one with variable= (--variable on the command line)"
        )
    return sheets.popitem()[1]
