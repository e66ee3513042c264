"""Tables: a square matrix with or without state names, or columns of from, to and value."""

import re
import unicodedata

import numpy as np
import scipy.sparse as sp

from kryduce.errors import warn
from kryduce.io.cells import Row, read_cells
from kryduce.io.model import Model
from kryduce.io.source import Source
from kryduce.io.triplets import parse_number

LAYOUTS = ("matrix", "edges")

_FROM = re.compile(r"(from|source|src|origin|row|start|i)( ?state)?")
_TO = re.compile(r"(to|target|dst|dest|destination|col|column|end|next|j)( ?state)?")
_VALUE = re.compile(r"(transition )?(value|val|rate|prob|probability|p|q|weight)( ?[(\[].*)?")
_INDEX = re.compile(r"[0-9]{1,18}(\.0*)?")
_SAY_LAYOUT = "say which with layout='matrix' or 'edges' (--layout on the command line)"


def read_table(source: Source, layout: str | None, sheet: str | None) -> Model:
    """Read a table, below any title and beside any empty columns."""
    rows, decimal_comma = read_cells(source, sheet)
    table = _Table(source, rows, decimal_comma)
    if layout != "matrix":
        for place, row in enumerate(table.rows[:10]):
            if columns := _edge_columns(row.cells):
                return table.edges(table.rows[place + 1 :], columns)
    table.drop_titles()
    if (layout or table.guess_layout()) == "matrix":
        return table.matrix()
    if table.width != 3:
        raise source.error(
            "a list of transitions needs the columns from, to and value", table.rows[0].line
        )
    return table.edges(table.rows[not table.is_number(table.rows[0].cells[2]) :], (0, 1, 2))


def _edge_columns(cells: list[str]) -> tuple[int, ...] | None:
    words = [cell.lower().replace("_", " ") for cell in cells]
    found = [
        [i for i, word in enumerate(words) if key.fullmatch(word)] for key in (_FROM, _TO, _VALUE)
    ]
    if len(found[0]) != 1 or len(found[1]) != 1:
        return None
    others = [i for i, word in enumerate(words) if word and i not in found[0] + found[1]]
    values = found[2] or others
    # States may be called "start" and "end" too; then the corner of the table is empty.
    named_states = (
        not found[2] and not words[0] and found[0] != [min(*others, *found[0])] if others else True
    )
    return (found[0][0], found[1][0], values[0]) if len(values) == 1 and not named_states else None


class _Table:
    def __init__(self, source: Source, rows: list[Row], decimal_comma: bool) -> None:
        self.source, self.rows, self._decimal_comma = source, rows, decimal_comma
        self.width = 0

    def is_number(self, cell: str) -> bool:
        return bool(re.fullmatch(r"(?i)[+-]?([\d.,]+(e[+-]?\d+)?(/\d+)? ?%?|nan|inf)", cell))

    def number(self, cell: str, line: int) -> float:
        try:
            if cell.endswith("%"):
                return parse_number(cell[:-1].strip(), self._decimal_comma) / 100
            return parse_number(cell, self._decimal_comma)
        except ValueError as error:
            raise self.source.error(str(error), line) from None

    def drop_titles(self) -> None:
        """Keep the data and at most one header, and drop the columns that are empty throughout."""
        rows = self.rows

        def has_data(row: Row) -> bool:
            return (
                any(map(self.is_number, row.cells))
                and all(self.is_number(cell) for cell in [cell for cell in row.cells if cell][2:])
                and self.is_number([cell for cell in row.cells if cell][-1])
            )

        first = next((i for i, row in enumerate(rows) if has_data(row)), None)
        if first is None:
            raise self.source.error("no table of numbers was found, nor any other known format")
        filled = max(sum(map(bool, row.cells)) for row in rows[first:])
        first -= first > 0 and sum(map(bool, rows[first - 1].cells)) >= max(filled - 1, 2)
        rows = rows[first:]
        lengths = [len(row.cells) for row in rows]
        if (
            lengths[0] == max(lengths) - 1
            and lengths[1:]
            and not any(map(self.is_number, rows[0].cells))
        ):
            rows[0] = Row(rows[0].line, ["", *rows[0].cells])  # a header without its corner
        used = [i for row in rows for i, cell in enumerate(row.cells) if cell]
        left, right = min(used), max(used) + 1
        for row in rows:
            if len(row.cells) < right:
                raise self.source.error(
                    f"this row has {len(row.cells)} cells, not {right}; is the file truncated?",
                    row.line,
                )
        self.rows, self.width = [Row(row.line, row.cells[left:right]) for row in rows], right - left

    def guess_layout(self) -> str:
        rows = self.rows
        if self.width != 3 or len(rows) < 2:
            return "matrix"
        headed = not self.is_number(rows[0].cells[2])
        body = rows[headed:]
        if not all(row.cells[0] and row.cells[1] for row in rows):
            return "matrix"
        targets = [row.cells[1] for row in body]
        if not all(map(self.is_number, targets)):
            return "edges"
        if not all(_INDEX.fullmatch(row.cells[i]) for row in body for i in (0, 1)):
            return "matrix"
        if len(body) != 3:
            return "edges"
        sums = {sum(self.number(cell or "0", row.line) for cell in row.cells) for row in body}
        if sums <= {0.0, 1.0}:
            return "matrix"
        raise self.source.error(
            f"three rows of three could be a matrix or three transitions; {_SAY_LAYOUT}"
        )

    def matrix(self) -> Model:
        rows, width = self.rows, self.width
        head = rows[0].cells
        named_rows = any(row.cells[0] and not self.is_number(row.cells[0]) for row in rows[1:])
        headed = any(cell and not self.is_number(cell) for cell in head[1:])
        if not headed and not self.is_number(head[0]) and len(rows) == width > 1:
            # An empty corner may be a zero; numbered states show by heading rows and columns alike.
            corner = bool(head[0]) or (
                head[1:] == [row.cells[0] for row in rows[1:]]
                and all(map(_INDEX.fullmatch, head[1:]))
                and len(set(head)) == width
            )
            headed = named_rows = corner
        headed = headed or len(rows) == width + 1
        named_rows = (
            named_rows
            or (headed and len(rows) == width)
            or (len(rows) == width - 1 and not self.is_number(head[0]))
        )
        body = rows[headed:]
        if len(body) != width - named_rows:
            raise self.source.error(
                f"the matrix has {len(body)} rows and {width - named_rows} columns, "
                "but must be square; "
                "is the file truncated?",
                rows[-1].line,
            )
        values = np.array(
            [
                [self.number(cell or "0", row.line) for cell in row.cells[named_rows:]]
                for row in body
            ]
        )
        across = head[named_rows:] if headed else None
        names = [row.cells[0] for row in body] if named_rows else across
        if names and len(set(names)) != len(names):
            raise self.source.error("two states have the same name", rows[0].line)
        if names and across and across != names:
            spelled = {name.casefold(): name for name in names}
            if len(spelled) == len(names):
                across = [spelled.get(name.casefold(), name) for name in across]
            if sorted(across) != sorted(names):
                raise self.source.error(
                    "the rows and the columns name different states", rows[0].line
                )
            column_of = {name: column for column, name in enumerate(across)}
            values = values[:, [column_of[name] for name in names]]
        return Model(values, names=names)

    def edges(self, rows: list[Row], columns: tuple[int, ...]) -> Model:
        if not rows:
            raise self.source.error("the table holds no transitions")
        for row in rows:
            if len(row.cells) <= max(columns) or not all(row.cells[column] for column in columns):
                raise self.source.error(
                    "from, to or value is missing; is the file truncated?", row.line
                )
            if (
                any(row.cells[max(columns) + 1 :])
                and all(map(_INDEX.fullmatch, row.cells[columns[2] :]))
                and len(row.cells) > len(self.rows[0].cells)
            ):
                raise self.source.error(
                    "a decimal comma splits the value; use semicolons or points", row.line
                )
        ends = [row.cells[column] for row in rows for column in columns[:2]]
        values = [self.number(row.cells[columns[2]], row.line) for row in rows]
        names: list[str] | None = list(dict.fromkeys(ends))
        if all(map(_INDEX.fullmatch, ends)):
            numbers, index = np.unique(
                [int(end.partition(".")[0]) for end in ends], return_inverse=True
            )
            # States that are not numbered 0, 1, 2 and so on keep their numbers as names.
            names = None if numbers[-1] == numbers.size - 1 else list(map(str, numbers))
        else:
            place = {name: number for number, name in enumerate(names or [])}
            index = np.array([place[end] for end in ends])
            self._warn_of_lookalikes(list(place))
        shape = (index.max() + 1,) * 2
        return Model(sp.csr_array((values, (index[::2], index[1::2])), shape=shape), names=names)

    def _warn_of_lookalikes(self, names: list[str]) -> None:
        """A slip in typing a name makes a new state, and a table of rates cannot show that."""
        seen: dict[str, str] = {}
        for name in names:
            other = seen.setdefault(
                unicodedata.normalize("NFKC", name).casefold().rstrip("."), name
            )
            if other != name and len(name) > 2:
                warn(
                    f"{self.source.path}: {other!r} and {name!r} are taken as different states",
                    UserWarning,
                )
