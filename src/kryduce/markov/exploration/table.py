"""A hash table of packed states, which is searched and filled by whole arrays."""

from typing import Any

import numpy as np

from kryduce.markov.exploration.packing import Packing

# Codes of this many bits index the slots directly. Pages that stay untouched cost nothing.
_DIRECT_BITS = 25
_PIECE = 2**17
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_HALF = np.uint64(32)


class StateTable:
    """Numbers states in the order in which they are added, by open addressing.

    Attributes
    ----------
    count : int
        How many there are.
    """

    def __init__(self, packing: Packing) -> None:
        self.count = 0
        self._direct = packing.bits <= _DIRECT_BITS
        self._bits = packing.bits if self._direct else 16
        # A slot holds 0, or 1 more than the number of a state. Column 0 of the codes is unused.
        self._slots = np.zeros(2**self._bits, np.int32)
        self._codes = np.empty((packing.words, 1024), np.int64)

    @property
    def codes(self) -> np.ndarray:
        """The codes of the states, by number."""
        return self._codes[:, 1 : self.count + 1]

    def add(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each code's number, and for each new state a column in which it was found."""
        if codes.shape[1] > _PIECE:
            starts = range(0, codes.shape[1], _PIECE)
            numbers, firsts = zip(
                *(self.add(codes[:, i : i + _PIECE]) for i in starts), strict=True
            )
            return np.concatenate(numbers), np.concatenate(list(map(np.add, firsts, starts)))
        self._reserve(self.count + codes.shape[1])
        slots = self._hash(codes)
        held, first = self._claim(slots, codes)
        if self._direct:
            return held - 1, first
        found, waiting = [first], self._differing(held, codes)
        slots = slots[waiting]
        while waiting.size:
            slots, rest = (slots + 1) & (self._slots.size - 1), codes.take(waiting, axis=1)
            there, first = self._claim(slots, rest)
            held[waiting] = there
            found.append(waiting[first])
            again = self._differing(there, rest)
            waiting, slots = waiting[again], slots[again]
        return held - 1, np.concatenate(found)

    def add_in_order(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Like `add`, for distinct codes. The new ones are numbered in the order given."""
        numbers = self.find(codes)
        new = (numbers < 0).nonzero()[0]
        first = self.count
        self._reserve(first + new.size)
        self.count += new.size
        numbers[new] = np.arange(first, self.count)
        self.codes[:, first:] = codes[:, new]
        self._place(first)
        return numbers, new

    def find(self, codes: np.ndarray) -> np.ndarray:
        """Return each code's number, or -1 if it is not there."""
        if self._direct:
            return self._slots[codes[0]] - 1
        slots, waiting = self._hash(codes), np.arange(codes.shape[1])
        numbers = np.empty(waiting.size, np.int32)
        while waiting.size:
            held = self._slots[slots]
            numbers[waiting] = held - 1
            again = self._differing(held, codes)
            again = again[held[again] != 0]
            waiting, codes = waiting[again], codes.take(again, axis=1)
            slots = (slots[again] + 1) & (self._slots.size - 1)
        return numbers

    def _claim(self, slots: np.ndarray, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give each empty slot to one of the codes that ask for it. Returns what the slots hold."""
        held = self._slots[slots]
        asking = (held == 0).nonzero()[0]
        if not asking.size:
            return held, asking
        wanted = slots[asking]
        self._slots[wanted] = asking
        winners = asking[self._slots[wanted] == asking]
        first, stop = self.count + 1, self.count + 1 + winners.size
        self._slots[slots[winners]] = np.arange(first, stop)
        self._codes[:, first:stop] = codes.take(winners, axis=1)
        self.count += winners.size
        held[asking] = self._slots[wanted]
        return held, winners

    def _differing(self, held: np.ndarray, codes: np.ndarray) -> np.ndarray:
        differs = self._codes[0].take(held) != codes[0]
        for word in range(1, len(codes)):
            differs |= self._codes[word].take(held) != codes[word]
        return differs.nonzero()[0]

    def _hash(self, codes: np.ndarray) -> np.ndarray:
        if self._direct:
            return codes[0]
        mixed: Any = np.uint64(0)
        for word in codes:
            mixed = (word.view(np.uint64) ^ mixed) * _GOLDEN
            mixed ^= mixed >> _HALF
        return ((mixed * _GOLDEN) >> np.uint64(64 - self._bits)).view(np.int64)

    def _reserve(self, count: int) -> None:
        if count >= self._codes.shape[1]:
            grown = np.empty((len(self._codes), 2 * count), np.int64)
            grown[:, 1 : self.count + 1] = self.codes
            self._codes = grown
        if self._direct or 3 * count <= self._slots.size:
            return
        self._bits = (6 * count).bit_length()
        self._slots = np.zeros(2**self._bits, np.int32)
        self._place(0)

    def _place(self, first: int) -> None:
        """Find slots for the states from number `first` on."""
        slots = self._hash(self.codes[:, first:])
        numbers = np.arange(first + 1, self.count + 1, dtype=np.int32)
        while numbers.size:
            free = self._slots[slots] == 0
            self._slots[slots[free]] = numbers[free]
            lost = self._slots[slots] != numbers
            slots, numbers = (slots[lost] + 1) & (self._slots.size - 1), numbers[lost]
