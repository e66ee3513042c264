"""A user's text, and messages that point at a place in it."""

from dataclasses import dataclass, field
from typing import NamedTuple

from kryduce.errors import InputError

_SHOWN_ON_EACH_SIDE = 60


@dataclass(frozen=True)
class Source:
    """Text to be parsed. `name` is the file that it came from, if any."""

    text: str = field(repr=False)
    name: str = ""


class Position(NamedTuple):
    """A place in a source, as the number of characters before it."""

    source: Source
    offset: int

    @property
    def line(self) -> int:
        """The line, from 1."""
        return self.source.text.count("\n", 0, self.offset) + 1

    @property
    def column(self) -> int:
        """The column, from 1."""
        return self.offset - self.source.text.rfind("\n", 0, self.offset)

    def fault(self, message: str) -> InputError:
        """Return an error that names this place, and marks it under a copy of its line."""
        text, name = self.source.text, self.source.name
        place = f"column {self.column}"
        if name or "\n" in text:
            place = f"line {self.line}, {place}"
        first = self.offset - min(self.column - 1, _SHOWN_ON_EACH_SIDE)
        before = text[first : self.offset].lstrip()
        after = text[self.offset : self.offset + _SHOWN_ON_EACH_SIDE].partition("\n")[0]
        shown = "".join(c if c.isprintable() else " " for c in before + after).rstrip()
        place = f"{name}, {place}" if name else place
        return InputError(f"{place}: {message}\n    {shown}\n    {' ' * len(before)}^")


def fault(at: Position | None, message: str) -> InputError:
    """Return an error that points at a place, if there is one."""
    return InputError(message) if at is None else at.fault(message)
