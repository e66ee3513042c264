"""Numbers as people type them: with either decimal mark, in groups, as fractions or in percent."""

import math
import re
from collections.abc import Iterable

from kryduce.io.triplets import parse_number

_PLAIN = re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?([eE][+-]?[0-9]{1,2})?")
_NUMBER = re.compile(r"(?i)[+-]?((?=[.,]*\d)[\d.,]+(e[+-]?\d+)?(/\d+)? ?%?|nan|inf(inity)?)")
# Either a number with three decimals, or thousands.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_GROUPED = {
    decimal: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{group}\d{{3}})+(\{decimal}\d*)?")
    for decimal, group in (".,", ",.")
}
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}([ ']\d{3})+([.,]\d*)?")
_NEGATIVE = re.compile(r"\(([\d.,][^()]*)\)|([\d.,].*)-")
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_ASCII = _FULL_WIDTH | dict(
    zip(map(ord, "\xa0\u2009\u202f\u2019\u2013\u2014"), b"   '--", strict=True)
)


class Stored(str):
    """The text of a number that a workbook stores as a number, so that its point is no riddle."""


def is_blank(cell: str) -> bool:
    """Whether the cell is empty, or holds a dash to show that it is."""
    return not cell.strip("-\u2013\u2014")


def is_number(cell: str) -> bool:
    """Whether the cell is meant as a number, well formed or not."""
    return bool(_NUMBER.fullmatch(cell) or _NUMBER.fullmatch(_tidy(cell)))


def is_word(cell: str) -> bool:
    """Whether the cell holds something other than a number."""
    return not is_blank(cell) and not is_number(cell)


class Numbers:
    """Reads the cells of one table, which together show what a comma and a point mean.

    Parameters
    ----------
    cells : iterable of str
        Those that hold the values.
    semicolons : bool
        Whether semicolons part the cells, as they do where a comma marks decimals.
    """

    def __init__(self, cells: Iterable[str], semicolons: bool) -> None:
        cells = [cell for cell in cells if cell.strip("0-")]
        self.all_percent = bool(cells) and all(cell.endswith("%") for cell in cells)
        typed = {cell for cell in cells if not isinstance(cell, Stored)}
        self._marks = {_decimal_mark(_tidy(cell)) for cell in typed} if _any_doubt(typed) else set()
        self._marks -= {""}
        self._semicolons = semicolons

    def read(self, cell: str) -> float:
        """Return the cell's value, or NaN if it is blank. Raises ValueError with the reason."""
        is_plain = _PLAIN.fullmatch(cell) and "," not in self._marks and len(cell) < 200
        if is_plain or (isinstance(cell, Stored) and math.isfinite(float(cell))):
            return float(cell)
        if is_blank(cell):
            return math.nan
        text = _tidy(cell)
        if not _NUMBER.fullmatch(text):
            return parse_number(cell)
        text, scale = (text[:-1].strip(), 100) if text.endswith("%") else (text, 1)
        mark = self._doubtful_mark(text) if _AMBIGUOUS.fullmatch(text) else _decimal_mark(text)
        if mark and _GROUPED[mark].fullmatch(text):
            text = text.replace("," if mark == "." else ".", "")
        return parse_number(text, decimal_comma=True) / scale

    def _doubtful_mark(self, text: str) -> str:
        if len(self._marks) == 1:
            return next(iter(self._marks))
        if not self._marks and ("." in text or self._semicolons):
            return "." if "." in text else ","
        mark = "point" if "." in text else "comma"
        raise ValueError(
            f"the {mark} in {text!r} may mark decimals or thousands; "
            "write all numbers with a decimal point and without groups"
        )


def _any_doubt(cells: set[str]) -> bool:
    return any("," in cell or cell.count(".") > 1 or not cell.isascii() for cell in cells)


def _tidy(cell: str) -> str:
    """Write full-width digits, spaced thousands and accountants' negatives plainly."""
    text = cell if cell.isascii() else cell.translate(_ASCII)
    if negative := _NEGATIVE.fullmatch(text):
        text = "-" + (negative[1] or negative[2])
    return re.sub("[ ']", "", text) if _SPACED.fullmatch(text) else text


def _decimal_mark(text: str) -> str:
    """Return the decimal mark that this number alone proves, if any."""
    text = text.rstrip("% ")
    if _AMBIGUOUS.fullmatch(text) or not _NUMBER.fullmatch(text):
        return ""
    grouped = (mark for mark, pattern in _GROUPED.items() if pattern.fullmatch(text))
    return next(grouped, "," if "," in text else "." if "." in text else "")
