"""A table that lists transitions, in columns of from, to and value."""

import unicodedata
from collections import Counter

import numpy as np
import scipy.sparse as sp

from kryduce.errors import warn
from kryduce.io.model import Model
from kryduce.io.tables.cells import Row, Sheet, is_index


def read_edges(sheet: Sheet, rows: list[Row], columns: tuple[int, int, int], width: int) -> Model:
    """Read these columns of the rows below a header that has `width` cells."""
    if not rows:
        raise sheet.source.error("the table holds no transitions")
    for row in rows:
        if len(row.cells) <= max(columns) or not all(row.cells[column] for column in columns):
            raise sheet.source.error(
                "from, to or value is missing; is the file truncated?", row.line
            )
        if any(row.cells[width:]) and all(map(is_index, row.cells[columns[2] :])):
            raise sheet.source.error(
                "a decimal comma splits the value; use semicolons or points", row.line
            )
    ends = [row.cells[column] for row in rows for column in columns[:2]]
    values = [sheet.number(row.cells[columns[2]], row) for row in rows]
    if all(map(is_index, ends)):
        numbers, index = np.unique(
            [int(end.partition(".")[0]) for end in ends], return_inverse=True
        )
        # States that are not numbered 0, 1, 2 and so on keep their numbers as names.
        names = None if numbers[-1] == numbers.size - 1 else list(map(str, numbers))
    else:
        place = {name: number for number, name in enumerate(dict.fromkeys(ends))}
        names, index = list(place), np.array([place[end] for end in ends])
        _warn_of_lookalikes(sheet, Counter(ends))
    shape = (index.max() + 1,) * 2
    return Model(sp.csr_array((values, (index[::2], index[1::2])), shape=shape), names=names)


def _warn_of_lookalikes(sheet: Sheet, uses: Counter[str]) -> None:
    """A slip in typing a name makes a new state, and a table of rates cannot show that."""
    seen: dict[str, str] = {}
    for name in uses:
        other = seen.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)
        # Short names such as AA and Aa differ on purpose, unless one of them is used just once.
        if other != name and (len(name) > 2 or min(uses[name], uses[other]) == 1):
            warn(
                f"{sheet.source.path}: {other!r} and {name!r} are taken as different states",
                UserWarning,
            )
