"""Making a square matrix of a table whose rows and columns are labelled by state."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from kryduce.errors import InputError, warn
from kryduce.markov.chains import totals
from kryduce.markov.chains.meaning import all_sum_to
from kryduce.markov.chains.names import fold, heading_key, listed
from kryduce.markov.chains.validation import ROW_SLACK

# Published probabilities are rounded, so their sums may be this far off.
_ROUNDED = 0.02


@dataclass
class SquareTable:
    """Numbers, with NaN for an empty cell, and the labels of their rows and columns, if any."""

    values: np.ndarray
    rows: list[str] | None
    columns: list[str] | None

    def arrange(self, as_chain: bool = True) -> tuple[np.ndarray, list[str] | None, list[int]]:
        """Return the matrix, the states' names, and the states that have no row.

        Totals are checked and dropped, and the columns are put in the order of the rows. Only a
        chain may lack rows, or have totals that their heading does not give away.
        """
        self._drop_named_totals()
        if as_chain:
            self._drop_other_totals()
        if self.rows is None or self.columns is None:
            names = self.columns if self.rows is None else self.rows
            _refuse_repeats(names or [])
            self._require_square()
            return np.nan_to_num(self.values), names, []
        order, extra = self._match(self.rows, self.columns)
        if extra and not as_chain:
            raise _mismatch([], [self.columns[column] for column in extra])
        extra = self._absorbing(self.columns, order, extra) if extra else []
        names = self.rows + [self.columns[column] for column in extra]
        matrix = np.zeros((len(names), len(names)))
        matrix[: len(order)] = np.nan_to_num(self.values[:, order + extra])
        absorbing = list(range(len(order), len(names)))
        # States keep the order of the columns, if the rows only leave some of them out.
        if absorbing and order == sorted(order):
            place = np.argsort(order + extra)
            absorbing = np.flatnonzero(place >= len(order)).tolist()
            return matrix[np.ix_(place, place)], [names[state] for state in place], absorbing
        return matrix, names, absorbing

    def _transposed(self) -> "SquareTable":
        return SquareTable(self.values.T, self.columns, self.rows)

    def _drop(self, axis: int, place: int) -> None:
        self.values = np.delete(self.values, place, axis)
        if (labels := (self.rows, self.columns)[axis]) is not None:
            del labels[place]

    def _drop_named_totals(self) -> None:
        for axis, labels in enumerate((self.rows or [], self.columns or [])):
            for place in reversed(range(len(labels))):
                if totals.is_total(labels[place]) and self._holds_sums(axis, place):
                    self._drop(axis, place)

    def _holds_sums(self, axis: int, place: int) -> bool:
        """Check a row or a column that is headed like a total. A state may be called that too."""
        table = self if axis else self._transposed()
        assert table.columns is not None
        label, given = table.columns[place], table.values[:, place]
        is_twice = heading_key(label) in map(heading_key, table.rows or [])
        if (axis or is_twice or table.rows is None) and has_due_sums(self.values, ROW_SLACK):
            return bool(np.all(np.nan_to_num(given) == 0) and not is_twice)
        parts = np.delete(table.values, place, 1)
        agreeing = totals.agree(parts, given)
        if agreeing.all() and parts.size:
            return True
        # A column of other numbers, such as the cases observed, is no part of the sums.
        keys = set(map(heading_key, table.rows or []))
        states = [heading_key(name) in keys and not totals.is_total(name) for name in table.columns]
        if any(states) and totals.agree(table.values[:, states], given).all():
            return True
        if is_twice and np.mean(agreeing) < 0.5:
            return False
        first = int(np.argmin(agreeing))
        line = f"{'row' if axis else 'column'} {repr(table.rows[first]) if table.rows else first}"
        raise InputError(
            f"{line} sums to {np.nansum(parts[first]):.9g}, but its {label!r} is "
            f"{given[first]:.9g}; correct the numbers, or remove the totals"
        )

    def _drop_other_totals(self) -> None:
        """Drop a last row or column of sums that has no heading, or one in any language."""
        if min(self.values.shape) < 2 or has_due_sums(self.values, ROW_SLACK):
            return
        found = [
            np.nan_to_num(values[:, -1]).any() and totals.agree(values[:, :-1], values[:, -1]).all()
            for values in (self.values.T, self.values)
        ]
        if all(found) and min(self.values.shape) > 2:
            self._drop(0, -1)
            self._drop(1, -1)
            return
        for axis in (0, 1):
            labels, others = (self.rows, self.columns)[:: 1 - 2 * axis]
            if labels and others:
                is_spare = heading_key(labels[-1]) not in map(heading_key, others)
            else:
                is_spare = self.values.shape[axis] > self.values.shape[1 - axis]
            # A few small rates, which have no diagonal, may add up by chance.
            is_sure = (labels and not labels[-1]) or np.nan_to_num(self.values).diagonal().any()
            if found[axis] and is_spare and is_sure:
                self._drop(axis, -1)

    def _require_square(self) -> None:
        rows, columns = self.values.shape
        if rows != columns or not rows:
            hint = "; without labels on both sides, every state needs a row" * (0 < rows < columns)
            raise InputError(
                f"the matrix has {rows} rows and {columns} columns, but must be square{hint}"
            )

    def _match(self, rows: list[str], columns: list[str]) -> tuple[list[int], list[int]]:
        """Return the column of each row's state, and the columns that are left over."""
        _refuse_repeats(rows)
        _refuse_repeats([name for name in columns if name])
        if not rows:
            self._require_square()
        if all(fold(name).startswith(("to ", "to_")) for name in rows) and any(
            fold(name).startswith(("from ", "from_")) for name in columns
        ):
            raise InputError("the rows must be the states that are left; transpose the table")
        place = {name: column for column, name in enumerate(columns) if name}
        # Spelling counts only where two names differ in nothing else.
        keys = [Counter(map(heading_key, names)) for names in (rows, columns)]
        loose = {heading_key(name): column for name, column in place.items()}
        order = []
        for name in rows:
            key = heading_key(name)
            is_plain = keys[0][key] == keys[1][key] == 1
            order.append(place.get(name, loose.get(key, -1) if is_plain else -1))
        extra = sorted(set(range(len(columns))) - set(order))
        if -1 in order:
            lone = [name for name, column in zip(rows, order, strict=True) if column < 0]
            raise _mismatch(lone, [columns[column] for column in extra])
        return order, extra

    def _absorbing(self, columns: list[str], order: list[int], extra: list[int]) -> list[int]:
        """Return those of the columns without a row that are states. The row sums tell."""
        named = [column for column in extra if columns[column]]
        choices = [named, *([other for other in named if other != out] for out in named[-9:]), []]
        vouched = (
            choice
            for slack in (ROW_SLACK, _ROUNDED)
            for choice in choices
            if has_due_sums(self.values[:, order + choice], slack)
        )
        kept = next(vouched, None)
        if kept is None and named != extra:
            raise InputError(
                "a column of numbers has no heading; if decimal commas split the numbers, "
                "use semicolons or points"
            )
        if kept is not None and kept != named:
            left_out = [columns[column] for column in named if column not in kept]
            warn(
                f"the column {listed(left_out)} is left out: no row has that name, and the rows "
                "are complete without it",
                UserWarning,
            )
        elif kept is None or len(kept) > 1:
            warn(
                f"the table has no row for {listed([columns[column] for column in named])}, "
                "taken as absorbing; add an empty row to confirm a state, or remove the column",
                UserWarning,
            )
        return named if kept is None else kept


def has_due_sums(values: np.ndarray, slack: float) -> bool:
    """Whether the rows sum as those of probabilities, of percentages or of a generator do."""
    values = np.nan_to_num(values)
    with np.errstate(over="ignore", invalid="ignore"):
        sums, sizes = values.sum(axis=1), np.abs(values).sum(axis=1)
        is_generator = bool(sizes.any() and np.all(np.abs(sums) <= slack * sizes / 2))
    return is_generator or all_sum_to(1, sums, slack) or all_sum_to(100, sums, slack)


def _refuse_repeats(names: list[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"two states have the same name: {listed(repeated)}")


def _mismatch(rows: list[str], columns: list[str]) -> InputError:
    parts = [
        f"only the {side} have {listed(names)}"
        for side, names in (("rows", rows), ("columns", columns))
        if names
    ]
    return InputError(f"the rows and the columns name different states: {', and '.join(parts)}")
