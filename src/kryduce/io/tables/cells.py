"""The cells of a spreadsheet or of delimited text."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from kryduce.errors import InputError
from kryduce.io.formats.containers import damage_as_error, zip_names
from kryduce.io.source import SAY_VARIABLE, Source, repair
from kryduce.io.tables.numbers import Numbers, Stored, is_number, is_word
from kryduce.linalg.graphs import unknown

# Commas come last, because they may be decimal marks.
_DELIMITERS = ";\t|, "
_SAMPLE_LINES, _SAMPLE_CELLS = 200, 30
_MOST_LINES_IN_A_CELL = 100
# A lone "#" or "%" before a delimiter heads a column, and "#N/A" is a spreadsheet's error.
COMMENT = re.compile(r"\s*([#%](?![;\t|,]|N/A|[A-Z/0]+[!?])|//|```)")
_DECIMAL = re.compile(r"(?i)[+-]?\d+,\d+(e[+-]?\d+)?%?")
_NOTE = re.compile(r"(?i)[*†]+ |.*:( |$)|(notes?|sources?) .* ")


class Row(NamedTuple):
    """A row that is not empty, with its line number."""

    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        """The cells that are not empty."""
        return [cell for cell in self.cells if cell]

    @property
    def is_note(self) -> bool:
        """Whether the row starts as a footnote does, such as "Source: census, 2020"."""
        return bool(_NOTE.match(self.filled[0]))

    def at(self, column: int) -> str:
        """Return a cell, which is empty past the end of the row."""
        return self.cells[column] if column < len(self.cells) else ""


class Sheet(NamedTuple):
    """A file's rows; what parts its cells, if it is text; and whether its bytes were no UTF-8."""

    source: Source
    rows: list[Row]
    delimiter: str = ""
    guessed_code_page: bool = False

    def numbers(self, rows: Sequence[Row], columns: Sequence[int]) -> tuple[np.ndarray, bool]:
        """Read a block of cells, with NaN for empty ones. Also return whether all are in %."""
        cells = [[row.at(column) for column in columns] for row in rows]
        reader = Numbers((cell for line in cells for cell in line), self.delimiter == ";")
        values = []
        for row, line in zip(rows, cells, strict=True):
            try:
                values.append([reader.read(cell) for cell in line])
            except ValueError as error:
                raise self.source.error(str(error), row.line) from None
        return np.array(values).reshape(len(rows), len(columns)), reader.all_percent

    def short(self, row: Row, reason: str, width: int) -> InputError:
        """Return the error for a row that lacks cells. A file that was cut off ends with it."""
        is_cut = self.delimiter and row.line == self.rows[-1].line and len(row.cells) <= width
        return self.source.error(reason + "; is the file truncated?" * bool(is_cut), row.line)


def holds_numbers(rows: Sequence[Row], column: int) -> bool:
    """Whether the column has numbers, and no more words than those, by its first cells."""
    cells = list(islice(filter(None, (row.at(column) for row in rows)), _SAMPLE_CELLS))
    numbers = sum(map(is_number, cells))
    return numbers > 0 and numbers >= sum(map(is_word, cells))


def read_sheet(source: Source, name: str | None) -> Sheet:
    """Read a text file, or the workbook's sheet that has this name or alone has a table."""
    if "xl/workbook.xml" in zip_names(source):
        sheet = Sheet(source, _read_workbook(source, name))
    else:
        sheet = _read_text(source)
    if not (rows := [row for row in sheet.rows if any(row.cells)]):
        raise source.error("the table is empty")
    return sheet._replace(rows=rows)


def _read_text(source: Source) -> Sheet:
    if source.head.startswith(b"\xd0\xcf") or b"opendocument" in source.head[:100]:
        raise source.error("this kind of spreadsheet is not supported; save it as .xlsx or CSV")
    if b"\0\0\0\0" in source.head or source.head.startswith(b"PK\3") or source.members:
        raise source.error("the format is not recognised; see the documentation for those that are")
    with source.lines() as reader:
        lines = [line for _, block in reader.blocks() for line in block]
    comments: list[tuple[int, str]] = []
    records = list(_records(lines, comments))
    if records and (hint := re.fullmatch(r"(?i)sep=(.)", records[0][1].strip('" '))):
        delimiter, records = hint[1], records[1:]
    else:
        delimiter = _guess_delimiter([text for _, text in records[:_SAMPLE_LINES]])
    rows = []
    for number, text in records:
        try:
            rows.append(Row(number, _split(text, delimiter)))
        except (csv.Error, ValueError, TypeError) as error:
            raise source.error(f"this is no table ({error})", number) from None
    if mistaken := _rows_among(comments, rows, delimiter):
        rows = sorted(rows + mistaken)
    return Sheet(source, rows, delimiter, reader.guessed_code_page)


def _rows_among(comments: list[tuple[int, str]], rows: list[Row], delimiter: str) -> list[Row]:
    """Return the lines that only look like comments, since a state has a name such as "#1"."""
    marked = [Row(number, _split(text.replace('"', ""), delimiter)) for number, text in comments]
    names = {row.cells[0] for row in marked if row.cells[0].strip("#%/`")}
    if names:
        names.intersection_update(cell for row in rows + marked for cell in row.cells[1:])
    return [row for row in marked if not names.isdisjoint(row.cells)]


def _records(lines: list[str], comments: list[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """Yield the text of each row, and its first line's number. A quoted cell may span lines.

    The lines that begin as comments do are added to `comments` instead.
    """
    end = 0
    for start, line in enumerate(lines):
        if start < end or not line.strip():
            continue
        if COMMENT.match(line):
            comments.append((start + 1, line))
            continue
        end = start + 1
        if line.count('"') % 2 and re.search(r'(^|[;\t|, ])"([^"]|"")*$', line):
            is_open = True
            for stop in range(end, min(start + _MOST_LINES_IN_A_CELL, len(lines))):
                if not (is_open := is_open ^ bool(lines[stop].count('"') % 2)):
                    # A stray quote must not swallow the rows down to the next one.
                    if re.match(r'([^"]|"")*"\s*($|[;\t|, ])', lines[stop]):
                        end = stop + 1
                    break
        yield start + 1, "\n".join(lines[start:end])


def _split(text: str, delimiter: str) -> list[str]:
    if '"' not in text:
        cells = text.split(None if delimiter == " " else delimiter)
    else:
        text = text.replace("\t", " ").strip() if delimiter == " " else text
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip().strip("\0") for cell in cells]


def _guess_delimiter(lines: list[str]) -> str:
    """Return the first delimiter that sets numbers apart in about as many lines as any does."""
    lines = [re.sub(r'"([^"]*)"', _unquoted, line).strip(" ") for line in lines]
    parted = {mark: [line for line in lines if _parts_numbers(line, mark)] for mark in _DELIMITERS}
    most = max(map(len, parted.values()))
    delimiter = next((mark for mark in _DELIMITERS if 2 * len(parted[mark]) > most), ",")
    is_spaced = delimiter == "," and parted[" "] and all(map(_has_decimal_commas, parted[","][-3:]))
    return " " if is_spaced else delimiter


def _unquoted(cell: re.Match[str]) -> str:
    return "0" if is_number(cell[1].strip()) else "x"


def _parts_numbers(line: str, mark: str) -> bool:
    cells = [cell.strip() for cell in line.split(mark)]
    # A tab after each comma only aligns the columns.
    return len(cells) > 1 and any(map(is_number, cells)) and not cells[0].endswith(",")


def _has_decimal_commas(line: str) -> bool:
    """Whether blanks part the line, and each of its commas is within a number of its own."""
    words = line.split()
    return len(words) > 1 and all(_DECIMAL.fullmatch(word) for word in words if "," in word)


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
        if name is not None and name not in values.sheetnames:
            raise source.error(unknown(name, values.sheetnames, "sheet"))
        sheets = {
            shown.title: list(_rows(source, shown, typed))
            for shown, typed in zip(values.worksheets, formulas.worksheets, strict=True)
            if name in (None, shown.title)
        }
    # A sheet of notes may hold a year or a version, but hardly two rows of numbers.
    numeric = {
        title: sum(len(row.filled) > 1 and any(map(is_number, row.cells)) for row in rows)
        for title, rows in sheets.items()
    }
    tables = [title for title in sheets if numeric[title] >= min(2, max(numeric.values()))]
    if len(tables) > 1 and any(numeric.values()):
        raise source.error(
            f"each of the sheets {', '.join(tables)} could hold the table; {SAY_VARIABLE}"
        )
    return sheets[tables[0]] if tables else []


def _rows(source: Source, shown: Any, typed: Any) -> Iterator[Row]:
    """Yield a worksheet's rows, given its values and its formulas."""
    for number, (values, formulas) in enumerate(zip(shown.values, typed.values, strict=True), 1):
        # A formula that was never calculated has no value, and must not pass for a zero.
        if values.count(None) > formulas.count(None):
            raise source.error("a formula has no stored value; open the file and save it", number)
        if values.count(None) < len(values):
            yield Row(number, list(map(_text, values)))


def _text(value: Any) -> str:
    if type(value) in (int, float):
        return Stored(value)
    return "" if value is None else repair(str(value)).strip()
