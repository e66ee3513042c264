"""The cells of a spreadsheet or of delimited text."""

import csv
import io
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from kryduce.io.formats.containers import damage_as_error, zip_names
from kryduce.io.source import Source, repair
from kryduce.io.triplets import COMMENTS, parse_number

_NUMBER = re.compile(r"(?i)[+-]?([\d.,]+(e[+-]?\d+)?(/\d+)? ?%?|nan|inf)")
_INDEX = re.compile(r"[0-9]{1,18}(\.0*)?")
# Commas come last, because they may be decimal marks.
_DELIMITERS = ";\t|,"
_SAMPLE_LINES = 200


class Row(NamedTuple):
    """A row that is not empty, with its line number."""

    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        """The cells that are not empty."""
        return [cell for cell in self.cells if cell]


class Sheet(NamedTuple):
    """A file's rows, and whether a comma in a number is sure to mark decimals."""

    source: Source
    rows: list[Row]
    decimal_comma: bool

    def number(self, cell: str, row: Row) -> float:
        """Read a cell of this row. An empty one is zero."""
        try:
            if cell.endswith("%"):
                return parse_number(cell[:-1].strip(), self.decimal_comma) / 100
            return parse_number(cell or "0", self.decimal_comma)
        except ValueError as error:
            raise self.source.error(str(error), row.line) from None


def is_number(cell: str) -> bool:
    """Whether the cell is meant as a number, well formed or not."""
    return bool(_NUMBER.fullmatch(cell))


def is_index(cell: str) -> bool:
    """Whether the cell could number a state."""
    return bool(_INDEX.fullmatch(cell))


def read_sheet(source: Source, name: str | None) -> Sheet:
    """Read a text file, or the workbook's sheet that has this name or alone has numbers."""
    if "xl/workbook.xml" in zip_names(source):
        rows, decimal_comma = _read_workbook(source, name), False
    else:
        rows, decimal_comma = _read_text(source)
    rows = [row for row in rows if any(row.cells)]
    if not rows:
        raise source.error("the table is empty")
    return Sheet(source, rows, decimal_comma)


def _read_text(source: Source) -> tuple[list[Row], bool]:
    if b"\0\0\0\0" in source.head or source.head.startswith((b"PK", b"\xd0\xcf")) or source.members:
        raise source.error("the format is not recognised; see the documentation for those that are")
    with source.lines() as reader:
        lines = [
            (number, line)
            for first, block in reader.blocks()
            for number, line in enumerate(block, first)
            if line.strip() and not line.lstrip().startswith(COMMENTS)
        ]
    if lines and (hint := re.fullmatch(r"(?i)sep=(.)", lines[0][1].strip('"\r '))):
        delimiter, lines = hint[1], lines[1:]
    else:
        delimiter = _guess_delimiter([line for _, line in lines[:_SAMPLE_LINES]])
    rows = []
    for number, line in lines:
        try:
            text = line if delimiter else " ".join(line.split())
            cells = next(csv.reader([text], delimiter=delimiter or " ", skipinitialspace=True))
        except (csv.Error, ValueError) as error:
            raise source.error(f"this is no table ({error})", number) from None
        rows.append(Row(number, [cell.strip() for cell in cells]))
    all_cells = (cell for row in rows for cell in row.cells)
    return rows, delimiter == ";" or any(re.search(r"\b0,\d", cell) for cell in all_cells)


def _guess_delimiter(lines: list[str]) -> str:
    """Return the first delimiter that most lines hold, or nothing if blanks part the cells."""
    lines = [re.sub(r'"[^"]*"', "", line).strip(" ") for line in lines]
    common = (mark for mark in _DELIMITERS if 2 * sum(mark in line for line in lines) > len(lines))
    delimiter = next(common, "")
    return "" if delimiter == "," and all(map(_has_decimal_commas, lines[-3:])) else delimiter


def _has_decimal_commas(line: str) -> bool:
    """Whether blanks part the line, and it has commas between digits but none beside a word."""
    has_blanks, beside_word = r"[^,\s]\s+[^,\s]", r"[A-Za-df-z],|,[A-Za-z]"
    found = [bool(re.search(pattern, line)) for pattern in (has_blanks, r"\d,\d", beside_word)]
    return found == [True, True, False]


def _read_workbook(source: Source, name: str | None) -> list[Row]:
    try:
        import openpyxl
    except ImportError:
        raise source.error("reading .xlsx needs kryduce installed with the 'excel' extra") from None
    with source.open() as stream, damage_as_error(source):
        content = io.BytesIO(stream.read())
        values, formulas = (
            openpyxl.load_workbook(content, read_only=True, data_only=only)
            for only in (True, False)
        )
        sheets = [
            list(_rows(source, shown, typed))
            for shown, typed in zip(values.worksheets, formulas.worksheets, strict=True)
            if name in (None, shown.title)
        ]
    # A sheet without any number can only hold notes.
    tables = [rows for rows in sheets if any(any(map(is_number, row.cells)) for row in rows)]
    if len(tables) != 1:
        raise source.error(
            f"it has the sheets {', '.join(values.sheetnames)}, and {len(tables)} could hold the "
            "table; name one with variable= (--variable on the command line)"
        )
    return tables[0]


def _rows(source: Source, shown: Any, typed: Any) -> Iterator[Row]:
    """Yield a worksheet's rows, given its values and its formulas."""
    for number, (values, formulas) in enumerate(zip(shown.values, typed.values, strict=True), 1):
        # A formula that was never calculated has no value, and must not pass for a zero.
        if values.count(None) > formulas.count(None):
            raise source.error("a formula has no stored value; open the file and save it", number)
        if values.count(None) < len(values):
            yield Row(
                number, ["" if value is None else repair(str(value)).strip() for value in values]
            )
