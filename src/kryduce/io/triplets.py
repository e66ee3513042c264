"""Reading lines of the form ``source target value``, quickly when they are clean."""

import math
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from kryduce.io.source import Lines, Source

COMMENTS = ("#", "%", "//")

_LINE = np.dtype([("source", np.int64), ("target", np.int64), ("value", np.float64)])
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_FIELD_BREAK = re.compile(r"[\s;]+")


def fields(line: str) -> list[str]:
    """Split a line at blanks, tabs and semicolons."""
    return [field for field in _FIELD_BREAK.split(line) if field]


def parse_number(text: str, decimal_comma: bool = False) -> float:
    """Read a decimal or a fraction. Raises ValueError with the reason."""
    if not decimal_comma and _THOUSANDS.fullmatch(text):
        raise ValueError(f"the comma in {text!r} may mark decimals or thousands; use a point")
    try:
        top, slash, bottom = text.partition("/")
        number = (
            int(top) / int(bottom) if slash else float(text.replace(",", ".").replace("_", "?"))
        )
    except (ValueError, ZeroDivisionError, OverflowError):
        symbolic = re.fullmatch(r"[\[(].*|.*[a-z)][*/+^-].*|.*[*/+^-]\(?[a-z].*|[a-z]", text)
        hint = (
            "; parametric and interval models are not supported"
            if symbolic and text != "n/a"
            else ""
        )
        raise ValueError(f"{text[:40]!r} is not a number{hint}") from None
    if not math.isfinite(number):
        raise ValueError(f"{text[:40]!r} is not a finite number")
    return number


def parse_index(text: str, first: int = 0, count: int | None = None) -> int:
    """Read a state's number, and count it from zero. Raises ValueError with the reason."""
    if not re.fullmatch(r"[+-]?[0-9]{1,18}", text):
        raise ValueError(f"{text[:40]!r} is not a state number")
    index = int(text) - first
    if index < 0 or (count is not None and index >= count):
        last = "" if count is None else f" to {first + count - 1}"
        raise ValueError(
            f"state {text} is out of range: the states are numbered from {first}{last}"
        )
    return index


class Triplets(NamedTuple):
    """Entries of a matrix, counted from zero. A pair may repeat."""

    sources: np.ndarray
    targets: np.ndarray
    values: np.ndarray

    def matrix(self, states: int) -> sp.csr_array:
        """Return the matrix, with repeated pairs added up."""
        return sp.csr_array((self.values, (self.sources, self.targets)), shape=(states, states))

    def states(self, source: Source) -> int:
        """Return the number of states in a file that does not state it."""
        if not self.values.size:
            raise source.error("the file holds no transitions")
        count = int(max(self.sources.max(), self.targets.max())) + 1
        source.require_room(count, "states")
        return count


def read_triplets(
    lines: Lines,
    first: int = 0,
    states: int | None = None,
    signed: bool = False,
    other: Callable[[list[str]], bool] | None = None,
    until: re.Pattern[str] | None = None,
) -> Triplets:
    """Read the rest of a file.

    Parameters
    ----------
    lines : Lines
    first : int
        The number of the first state.
    states : int, optional
        The number of states, if the file gave it.
    signed : bool
        Whether values off the diagonal may be negative.
    other : callable
        Is offered the fields of each line that is no triplet, and says whether it took them.
    until : pattern, optional
        The heading at which to stop.
    """
    columns: tuple[list, list, list] = [], [], []
    index_type = np.int32 if states is not None and states < 2**31 else np.int64
    for number, block in lines.blocks(until):
        table = _parse_quickly(block, first, states, signed)
        if table is None:
            rows = _parse_carefully(lines.source, number, block, first, states, signed, other)
            table = np.array(list(rows), dtype=_LINE)
        for column, name, dtype in zip(
            columns, _LINE.names or (), (index_type,) * 2 + (float,), strict=True
        ):
            column.append(table[name].astype(dtype))
    joined = []
    for column, dtype in zip(columns, (index_type, index_type, float), strict=True):
        joined.append(np.concatenate(column) if column else np.zeros(0, dtype))
        column.clear()
    return Triplets(*joined)


def _parse_quickly(
    block: list[str], first: int, states: int | None, signed: bool
) -> np.ndarray | None:
    """Return the block as a table, or None if anything in it needs a closer look."""
    sample = next((line.split() for line in block if line.strip() and line[0] != "#"), None)
    if sample is None:
        return None
    try:
        # Action names follow the value on some lines or all; a fourth number does not.
        table = np.loadtxt(block, dtype=_LINE, ndmin=1)
    except ValueError:
        if re.search(r"(?m)^\s*(\S+[ \t]+){3}[\d.+-]", "\n".join(block)):
            return None
        try:
            table = np.loadtxt(block, dtype=_LINE, usecols=(0, 1, 2), ndmin=1)
        except ValueError:
            return None
    sources, targets, values = table["source"], table["target"], table["value"]
    sources -= first
    targets -= first
    valid = min(sources.min(), targets.min()) >= 0 and np.isfinite(values).all()
    valid = valid and (states is None or max(sources.max(), targets.max()) < states)
    return table if valid and (signed or not np.any((values < 0) & (sources != targets))) else None


def _parse_carefully(
    source: Source,
    number: int,
    block: list[str],
    first: int,
    states: int | None,
    signed: bool,
    other: Callable[[list[str]], bool] | None,
) -> Iterator[tuple[int, int, float]]:
    decimal_comma = any(";" in line or re.search(r"\b0,\d", line) for line in block)
    for offset, line in enumerate(block):
        parts = fields(line.partition("#")[0])
        if not parts or parts[0].startswith(COMMENTS):
            continue
        try:
            if other and other(parts):
                continue
            if len(parts) < 3:
                is_last = parts[0].isdecimal() and not any(map(str.strip, block[offset + 1 :]))
                raise ValueError(
                    f"expected 'source target value', found {line.strip()[:60]!r}"
                    + "; is the file truncated?" * is_last
                )
            row, column = (parse_index(part, first, states) for part in parts[:2])
            value = parse_number(parts[2], decimal_comma)
            if len(parts) > 3 and parts[3][0] in "0123456789.+-":
                raise ValueError(
                    "four numbers on a line mean a decision process, not a Markov chain"
                )
            if value < 0 and row != column and not signed:
                raise ValueError(f"the probability or rate {parts[2]} is negative")
        except ValueError as error:
            raise source.error(str(error), number + offset) from None
        yield row, column, value
