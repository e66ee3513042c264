"""States as bit fields in one or more 64-bit words.

An array of states has a row for each variable and a column for each state. Its codes have a row
for each word. Earlier variables take the higher bits, so codes sort as their states do.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from kryduce.errors import InputError
from kryduce.expressions import Compiler, Frame, unknown_name
from kryduce.markov.exploration.definition import Variable

_WORD_BITS = 63  # the sign stays clear


class Packing:
    """The layout of some variables, with their ranges narrowed to `bounds` if those are given.

    Attributes
    ----------
    low, high, word, shift : ndarray
        For each variable, its range, and the word and the lowest bit of its field.
    words, bits : int
        How many of each a state takes.
    truncated : bool
        Whether the bounds narrow any range.
    """

    def __init__(
        self, variables: Sequence[Variable], bounds: Mapping[str, Any] | None = None
    ) -> None:
        self.variables = variables
        self.index = {each.name: i for i, each in enumerate(variables)}
        declared = [each.limits for each in variables]
        ranges = self._narrowed(declared, bounds)
        self.truncated = ranges != declared
        self.low, self.high = np.array(ranges, np.int64).reshape(-1, 2).T
        self.box = math.prod(high - low + 1 for low, high in ranges)
        widths = [(high - low).bit_length() for low, high in ranges]
        self.bits = sum(widths)
        from_last, used = 0, 0
        places = []
        for width in reversed(widths):
            if used + width > _WORD_BITS:
                from_last, used = from_last + 1, 0
            places.append((from_last, used))
            used += width
        self.words = from_last + 1
        backwards, self.shift = np.array(places[::-1], np.int64).reshape(-1, 2).T
        self.word = from_last - backwards
        self._masks = np.array([2**width - 1 for width in widths], np.int64)[:, None]
        self._offset = bool(self.low.any())
        self._booleans = [each.name for each in variables if each.type == "bool"]

    def pack(self, states: np.ndarray) -> np.ndarray:
        """Return the codes of states that lie within the ranges."""
        codes = np.zeros((self.words, states.shape[1]), np.int64)
        for values, low, word, shift in zip(states, self.low, self.word, self.shift, strict=True):
            codes[word] |= (values - low) << shift
        return codes

    def unpack(self, codes: np.ndarray) -> np.ndarray:
        """Return the states that have these codes."""
        states = (codes if self.words == 1 else codes[self.word]) >> self.shift[:, None]
        states &= self._masks
        if self._offset:
            states += self.low[:, None]
        return states

    def holds(self, states: np.ndarray) -> np.ndarray:
        """Return the mask of the states that lie within the ranges."""
        inside = (states >= self.low[:, None]) & (states <= self.high[:, None])
        return np.logical_and.reduce(inside, axis=0)

    def every_code(self) -> np.ndarray:
        """Return the codes of all `box` combinations of values, in order."""
        return self.varied(np.zeros((self.words, 1), np.int64), range(len(self.variables)))

    def varied(self, codes: np.ndarray, which: Iterable[int]) -> np.ndarray:
        """Return the codes with all values of some variables, which have their least in them."""
        for i in which:
            size = self.high[i] - self.low[i] + 1
            fields = np.tile(np.arange(size) << self.shift[i], codes.shape[1])
            codes = np.repeat(codes, size, axis=1)
            codes[self.word[i]] |= fields
        return codes

    def columns(self, states: np.ndarray) -> dict[str, np.ndarray]:
        """Return each variable's values, by name."""
        columns = dict(zip(self.index, states, strict=False))
        for name in self._booleans:
            if name in columns:
                columns[name] = columns[name] != 0
        return columns

    def frame(self, states: np.ndarray, strict: bool = True) -> Frame:
        """Return the states as compiled expressions take them."""
        return Frame(
            self.columns(states), states.shape[1], lambda row: self.describe(states[:, row]), strict
        )

    def compiler(self) -> Compiler:
        """Return a compiler for expressions over these variables."""
        largest = np.maximum(-self.low, self.high).tolist()
        return Compiler(lambda name: largest[self.index[name]])

    def describe(self, state: np.ndarray) -> str:
        """Say which state this is, for a message."""
        shown = [
            f"{each.name}={str(bool(value)).lower() if each.type == 'bool' else value}"
            for each, value in zip(self.variables, state, strict=True)
        ]
        return f"state ({', '.join(shown)})"

    def _narrowed(
        self, declared: list[tuple[int, int]], bounds: Mapping[str, Any] | None
    ) -> list[tuple[int, int]]:
        if bounds is not None and not isinstance(bounds, Mapping):
            raise InputError(f"bounds must map variables to their largest values, not {bounds!r}")
        ranges = list(declared)
        for name, bound in (bounds or {}).items():
            if name not in self.index:
                raise InputError(f"bounds: {unknown_name(str(name), self.index, 'variable')}")
            low, high = declared[self.index[name]]
            pair = bound if isinstance(bound, tuple | list) and len(bound) == 2 else (low, bound)
            if not all(isinstance(end, Real) and end % 1 == 0 for end in pair):
                raise InputError(
                    f"bounds[{name!r}] must be a whole number, or the least and the largest value "
                    f"as a pair, not {bound!r}"
                )
            low, high = max(low, int(pair[0])), min(high, int(pair[1]))
            if low > high:
                raise InputError(f"bounds[{name!r}] is {bound!r}, which leaves {name} no value")
            ranges[self.index[name]] = low, high
        return ranges
