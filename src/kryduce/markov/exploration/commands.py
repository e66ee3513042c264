"""Guarded commands, compiled for arrays of states."""

from typing import Any, NamedTuple

import numpy as np

from kryduce.errors import InputError
from kryduce.expressions import Compiler, Frame, Node
from kryduce.expressions.source import Position, fault
from kryduce.markov.chains.validation import ROW_SLACK
from kryduce.markov.exploration.definition import UNBOUNDED, Branch, Command
from kryduce.markov.exploration.packing import Packing


class Choice(NamedTuple):
    """A branch, the `rows` of the states in which its rate is positive, their frame and rates."""

    branch: "CompiledBranch"
    rows: np.ndarray
    frame: Frame
    rate: Any

    def within(self, keep: np.ndarray) -> "Choice":
        """Return the choice in some of its states, given by increasing indices."""
        rate = self.rate[keep] if np.ndim(self.rate) else self.rate
        return Choice(self.branch, self.rows[keep], self.frame.select(keep), rate)


class CompiledCommand:
    """A command's guard, and its branches' rates with their checks."""

    def __init__(
        self, command: Command, kind: str, packing: Packing, compiler: Compiler, height: int
    ) -> None:
        self._command, self._discrete = command, kind == "dtmc"
        self.guard = compiler.compile(command.guard)
        self._branches = [
            CompiledBranch(branch, command, packing, compiler, height)
            for branch in command.branches
        ]

    def choices(self, rows: np.ndarray, frame: Frame) -> tuple[list[Choice], bool]:
        """Return the branches in states where the guard holds, and whether any rate is zero."""
        choices, vanishing = [], False
        rates = [branch.rate(frame) for branch in self._branches]
        total = sum(rates[1:], 0.0 + rates[0]) if self._discrete else None
        for branch, rate in zip(self._branches, rates, strict=True):
            least, most = (rate.min(), rate.max()) if isinstance(rate, np.ndarray) else (rate, rate)
            if frame.strict and not 0 <= least <= most < np.inf:
                raise self._bad_rate(branch.at, rate, frame)
            choice = Choice(branch, rows, frame, rate if total is None else np.divide(rate, total))
            if not least > 0:
                vanishing = True
                choice = choice.within(np.broadcast_to(rate > 0, rows.shape).nonzero()[0])
            if choice.rows.size:
                choices.append(choice)
        if total is not None and frame.strict:
            self._check_total(total, frame)
        return choices, vanishing

    def _bad_rate(self, at: Position | None, rate: Any, frame: Frame) -> InputError:
        rate = np.atleast_1d(rate)
        row = int(np.argmin((rate >= 0) & (rate < np.inf)))
        flaw = "negative" if rate[row] < 0 else "not a finite number"
        noun = "probability" if self._discrete else "rate"
        return _fault(self._command, at, f"the {noun} is {flaw} ({rate[row]:.9g})", frame, row)

    def _check_total(self, total: Any, frame: Frame) -> None:
        wrong = abs(total - 1) > ROW_SLACK
        if wrong is not False and np.any(wrong):
            row = int(np.argmax(wrong))
            message = f"the probabilities sum to {np.atleast_1d(total)[row]:.9g}, not 1"
            raise _fault(self._command, None, message, frame, row)


class CompiledBranch:
    """A branch's rate, and what its updates add to a state's code.

    The shifts have `height` rows. If that is one more than the words, the last row counts the
    variables that leave the packed range.
    """

    def __init__(
        self, branch: Branch, command: Command, packing: Packing, compiler: Compiler, height: int
    ) -> None:
        self._command, self._packing, self.at = command, packing, branch.rate.at
        self.rate = compiler.compile(branch.rate)
        self._fixed = np.zeros((height, 1), np.int64)
        self._steps, self._others = [], []
        for name, value in branch.updates.items():
            i = packing.index[name]
            word, shift = int(packing.word[i]), int(packing.shift[i])
            low, high = int(packing.low[i]), int(packing.high[i])
            step = _constant_step(name, value)
            if step is None or abs(step) > high - low:
                self._others.append((name, value, compiler.compile(value), word, shift, low, high))
            elif step:
                self._fixed[word] += step << shift
                self._steps.append((name, value, step, (high if step > 0 else low) - step))

    def shifts(self, frame: Frame) -> np.ndarray:
        """Return a column for each state, or one for all."""
        shifts = self._fixed.repeat(frame.size, axis=1) if self._others else self._fixed
        for name, value, step, last in self._steps:
            old = frame.load(name)
            if old.max() > last if step > 0 else old.min() < last:
                shifts = self._leaving(shifts, name, value, old + step, frame)
        for name, value, compute, word, shift, low, high in self._others:
            new = compute(frame)
            least, most = (new.min(), new.max()) if isinstance(new, np.ndarray) else (new, new)
            if least < low or most > high:
                shifts = self._leaving(shifts, name, value, new, frame)
            shifts[word] += np.subtract(new, frame.load(name), dtype=np.int64) << shift
        return shifts

    def _leaving(
        self, shifts: np.ndarray, name: str, value: Node, new: Any, frame: Frame
    ) -> np.ndarray:
        """Mark the moves that leave the bounds, and refuse those that leave the declared range."""
        i, new = self._packing.index[name], np.broadcast_to(new, frame.size)
        declared = self._packing.variables[i]
        low, high = declared.limits
        if frame.strict and (outside := (new < low) | (new > high)).any():
            row = int(np.argmax(outside))
            if (declared.low if new[row] < low else declared.high) is None:
                limit = f"beyond {UNBOUNDED:,}, the most that a variable without bounds can hold"
            else:
                limit = f"outside its range [{low}..{'' if declared.high is None else high}]"
            message = f"the update takes {name} to {new[row]}, {limit}"
            raise _fault(self._command, value.at, message, frame, row)
        if shifts is self._fixed:
            shifts = shifts.repeat(frame.size, axis=1)
        shifts[-1] += (new < self._packing.low[i]) | (new > self._packing.high[i])
        return shifts


def _constant_step(name: str, value: Node) -> int | None:
    """Return c if the value is the variable plus a constant c."""
    terms = value.args if value.op == "+" else (value,)
    others = [term for term in terms if term.op != "literal"]
    if len(others) == 1 and (others[0].op, others[0].value) == ("name", name):
        return sum(term.value for term in terms if term.op == "literal")
    return None


def _fault(
    command: Command, at: Position | None, message: str, frame: Frame, row: int
) -> InputError:
    message = f"{message}, in {frame.describe(row)}"
    return fault(at or command.at, f"{command.title}: {message}" if command.title else message)
