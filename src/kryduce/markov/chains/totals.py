"""Recognising the rows and columns of sums that people add to a table."""

import re

import numpy as np

from kryduce.markov.chains.names import fold

_TOTAL = re.compile(
    r"((grand|row|column|col|sub|check)[ _-]?)?"
    r"(totals?|sums?|all|summe|gesamt(ergebnis)?|insgesamt|total[ei]|totaal|somme|summa|suma|soma"
    r"|razem|итого|всего|сумма|合計|合计|总计|합계|\N{GREEK SMALL LETTER SIGMA}|∑)"
    r"( g[eé]n[eé]ral)?( ?\(.*\))?:?"
)
# However coarsely the numbers were rounded, a total further off than this share is wrong.
_MOST_ROUNDING = 0.02


def is_total(name: str) -> bool:
    """Whether this is a usual heading for sums."""
    return bool(_TOTAL.fullmatch(fold(name)))


def agree(parts: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Return whether each total is the sum of its row of parts, as far as their digits tell.

    NaN stands for an empty cell: a part of zero, or a total that was not given.
    """
    parts = np.nan_to_num(parts)
    given = ~np.isnan(totals)
    with np.errstate(over="ignore", invalid="ignore"):
        size, gaps = np.abs(parts).sum(axis=1), np.abs(parts.sum(axis=1) - totals)
        unit = _last_digit(parts)
        # Counts are exact, but whole percentages are rounded.
        is_exact = unit == 1 and not np.all(totals[given] == 100)
        rounding = 0 if is_exact else (unit * parts.shape[1] + _last_digit(totals[given])) / 2
        return ~given | (gaps <= np.minimum(rounding, _MOST_ROUNDING * size) + 1e-9 * size)


def _last_digit(values: np.ndarray) -> float:
    """Return the unit of the last decimal that the numbers use."""
    for decimals in range(10):
        if np.allclose(values, np.round(values, decimals), rtol=1e-13, atol=0):
            return 10.0**-decimals
    return 0.0
