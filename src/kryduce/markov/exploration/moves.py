"""The moves out of an array of states: guards, synchronisation and the choice among commands."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kryduce.backends.memory import require_memory
from kryduce.expressions import Frame
from kryduce.markov.exploration.commands import Choice, CompiledCommand
from kryduce.markov.exploration.definition import Definition
from kryduce.markov.exploration.packing import Packing


class Moves(NamedTuple):
    """Moves with positive rates. Several may join the same two states.

    Attributes
    ----------
    source, rate : ndarray
        For each move, the index of the state that it leaves, and its rate or probability.
    targets : ndarray
        The codes of the states that they reach, which mean nothing where `lost` holds.
    lost : ndarray or None
        The mask of the moves that leave the bounds, if any does.
    actions : list
        An action's name, and the slice of the moves that it makes.
    deadlocks : ndarray
        The states in which nothing is enabled. Their self-loops are the last moves.
    frame : Frame
        The states that are left.
    """

    source: np.ndarray
    rate: np.ndarray
    targets: np.ndarray
    lost: np.ndarray | None
    actions: list[tuple[str, slice]]
    deadlocks: np.ndarray
    frame: Frame


class TooManyMoves(Exception):
    """The states have more moves than were allowed."""


class _Piece(NamedTuple):
    """Some moves. One rate, or one column of shifts, may stand for all."""

    source: np.ndarray
    rate: Any
    shifts: np.ndarray


class MoveRule:
    """A model's commands, compiled for packed states.

    Without `strict`, nothing raises, and the moves out of a faulty state are arbitrary.
    """

    def __init__(self, definition: Definition, packing: Packing, strict: bool = True) -> None:
        self.packing, self._strict, self._discrete = packing, strict, definition.kind == "dtmc"
        self._height = packing.words + (packing.truncated or not strict)
        compiler = packing.compiler()
        distinct = {
            id(command): command
            for action in definition.actions
            for part in action.parts
            for command in part
        }
        ready = {
            key: CompiledCommand(command, definition.kind, packing, compiler, self._height)
            for key, command in distinct.items()
        }
        self._actions = [
            (action.name, [[ready[id(command)] for command in part] for part in action.parts])
            for action in definition.actions
        ]

    def moves(self, codes: np.ndarray, most: float = np.inf) -> Moves:
        """Return the moves out of packed states. More than `most` raise `TooManyMoves`."""
        frame = self.packing.frame(self.packing.unpack(codes), self._strict)
        pieces: list[_Piece] = []
        actions, count = [], 0
        # In discrete time, how many combinations of commands are enabled in each state.
        enabled = np.zeros(frame.size) if self._discrete else None
        with np.errstate(all="ignore"):
            for name, parts in self._actions:
                if len(parts) == 1:
                    found = _alone(parts[0], frame, enabled)
                else:
                    found = self._together(parts, frame, enabled, most - count)
                if found:
                    first, count = count, count + sum(piece.source.size for piece in found)
                    actions.append((name, slice(first, count)))
                    pieces += found
                    if count > most:
                        raise TooManyMoves
        moving = np.zeros(frame.size, bool)
        for piece in pieces:
            moving[piece.source] = True
        deadlocks = (~moving).nonzero()[0]
        if deadlocks.size:
            pieces.append(_Piece(deadlocks, 1.0, np.zeros((self._height, 1), np.int64)))
        source, rate, shifts = self._joined(pieces)
        if enabled is not None and enabled.max(initial=0) > 1:
            rate /= np.maximum(enabled, 1)[source]
        targets = shifts[: len(codes)]
        targets += codes.take(source, axis=1)
        lost = shifts[-1] != 0 if len(shifts) > len(codes) and shifts[-1].any() else None
        return Moves(source, rate, targets, lost, actions, deadlocks, frame)

    def _together(
        self,
        parts: Sequence[Sequence[CompiledCommand]],
        frame: Frame,
        enabled: np.ndarray | None,
        most: float,
    ) -> list[_Piece]:
        """Return the moves of an action in which several parts synchronise."""
        guards, possible = [], None
        for part in parts:
            guards.append([_mask(command.guard(frame), frame) for command in part])
            some = functools.reduce(np.logical_or, guards[-1])
            possible = some if possible is None else possible & some
            if not np.count_nonzero(possible):
                return []
        assert possible is not None
        rows = possible.nonzero()[0]
        choices, combinations = _choices(parts, guards, rows, frame.select(rows), self._discrete)
        if enabled is not None:
            enabled[rows] += combinations
        if not all(choices):
            return []
        sides = [[_piece(choice) for choice in side] for side in choices]
        sides.sort(key=len)  # the moves multiply as late as they can
        product = sides[0]
        for side in sides[1:]:
            product = [self._product(product, side, rows.size, most)]
        return [piece._replace(source=rows[piece.source]) for piece in product]

    def _product(self, left: list[_Piece], right: list[_Piece], size: int, most: float) -> _Piece:
        """Pair each move on the left with each on the right that leaves the same state."""
        # Shorter sides come first, so here all sides so far have one move in each state.
        if len(right) == 1:
            (one,), (other,) = left, right
            rate = np.multiply(one.rate, other.rate, dtype=np.float64)
            return _Piece(one.source, rate, one.shifts + other.shifts)
        one, other = self._joined(left), self._joined(right)
        counts = np.bincount(other.source, minlength=size)
        order, repeats = np.argsort(other.source, kind="stable"), counts[one.source]
        ends = np.cumsum(repeats)
        total = int(ends[-1])
        if total > most:
            raise TooManyMoves
        require_memory(
            total * (96 + 24 * self._height),
            f"the {total:,} combinations of synchronised commands",
            "make the model smaller",
        )
        offsets = np.cumsum(counts)[one.source] - ends
        partner = order[np.arange(total) + offsets.repeat(repeats)]
        return _Piece(
            one.source.repeat(repeats),
            one.rate.repeat(repeats) * other.rate[partner],
            one.shifts.repeat(repeats, axis=1) + other.shifts.take(partner, axis=1),
        )

    def _joined(self, pieces: list[_Piece]) -> _Piece:
        source = np.concatenate([piece.source for piece in pieces] or [np.empty(0, np.intp)])
        rate, shifts = np.empty(source.size), np.empty((self._height, source.size), np.int64)
        first = 0
        for piece in pieces:
            stop = first + piece.source.size
            rate[first:stop], shifts[:, first:stop] = piece.rate, piece.shifts
            first = stop
        return _Piece(source, rate, shifts)


def _mask(guard: Any, frame: Frame) -> np.ndarray:
    return guard if isinstance(guard, np.ndarray) and guard.ndim else np.full(frame.size, guard)


def _piece(choice: Choice) -> _Piece:
    return _Piece(choice.rows, choice.rate, choice.branch.shifts(choice.frame))


def _alone(
    part: Sequence[CompiledCommand], frame: Frame, enabled: np.ndarray | None
) -> list[_Piece]:
    pieces: list[_Piece] = []
    for command in part:
        rows = _mask(command.guard(frame), frame).nonzero()[0]
        if rows.size:
            pieces += map(_piece, command.choices(rows, frame.select(rows))[0])
            if enabled is not None:
                enabled[rows] += 1
    return pieces


def _choices(
    parts: Sequence[Sequence[CompiledCommand]],
    guards: list[list[np.ndarray]],
    rows: np.ndarray,
    frame: Frame,
    counting: bool,
) -> tuple[list[list[Choice]], Any]:
    """Return each part's choices where all parts have one, and the combinations of commands."""
    sides, vanishing, everywhere = [], False, np.arange(rows.size)
    combinations: Any = 1.0
    for part, masks in zip(parts, guards, strict=True):
        side: list[Choice] = []
        count = np.zeros(rows.size) if counting and len(part) > 1 else None
        for command, mask in zip(part, masks, strict=True):
            within = everywhere if len(part) == 1 else mask[rows].nonzero()[0]
            if within.size:
                choices, zero = command.choices(within, frame.select(within))
                side, vanishing = side + choices, vanishing or zero
                if count is not None:
                    count[within] += 1
        combinations = combinations if count is None else combinations * count
        sides.append(side)
    return _where_all_move(sides, rows.size) if vanishing else sides, combinations


def _where_all_move(sides: list[list[Choice]], size: int) -> list[list[Choice]]:
    """Drop the states in which some part has only zero rates: no update is made there."""
    moving = np.zeros((len(sides), size), bool)
    for mask, side in zip(moving, sides, strict=True):
        for choice in side:
            mask[choice.rows] = True
    alive = np.logical_and.reduce(moving, axis=0)
    kept = [[c.within(alive[c.rows].nonzero()[0]) for c in side] for side in sides]
    return [[choice for choice in side if choice.rows.size] for side in kept]
