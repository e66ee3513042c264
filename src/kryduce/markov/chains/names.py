"""Comparing the names that people type, and listing them in messages."""

import re
import unicodedata
from collections.abc import Sequence

from kryduce.errors import InputError

_MOST_LISTED = 8


def fold(name: str) -> str:
    """Return what is left of a name without letter case, spacing and a closing full stop."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")


def heading_key(name: str) -> str:
    """Fold the name of a row or a column, in which "from A" and "to A" both stand for A."""
    return re.sub(r"^(from|to)[ _]", "", fold(name))


def listed(names: Sequence[object]) -> str:
    """Return the first few names, quoted."""
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(map(repr, names[:_MOST_LISTED])) + more


def require_one_each(names: Sequence[str] | None, states: int) -> None:
    """Refuse names that are too few or too many for the states."""
    if names is not None and len(names) != states:
        raise InputError(f"names has {len(names)} entries, but there are {states} states")


def numbered(state: int, names: Sequence[str] | None) -> str:
    """Return a state's number, and its name if it has one."""
    return f"{state} ({names[state]!r})" if names else str(state)
