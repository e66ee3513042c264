"""Making a matrix of a table that lists transitions, in columns of from, to and value."""

import re
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from kryduce.errors import InputError, warn
from kryduce.markov.chains.meaning import all_sum_to, meaning_of
from kryduce.markov.chains.names import fold, listed

_INDEX = re.compile(r"[0-9]{1,18}(\.0*)?")
_STATE = r"(state ?)?({})( ?(state|node|id))?"
_FROM = re.compile(_STATE.format("from|source|src|origin|row|start|current|old|before|von|de|i"))
_TO = re.compile(
    _STATE.format("to|target|dst|dest|destination|col|column|end|next|new|after|nach|vers|j")
)
_VALUE = re.compile(r"(transition )?(value|val|weight|wert)( ?[(\[].*)?")


def is_index(name: str) -> bool:
    """Whether the text could number a state."""
    return bool(_INDEX.fullmatch(name))


def end_columns(headings: Sequence[str]) -> tuple[int, int] | None:
    """Return the columns of from and to, if the headings name one of each."""
    words = [re.sub(r"[_-]", " ", fold(heading)).rstrip(":") for heading in headings]
    sources, targets = (
        [column for column, word in enumerate(words) if pattern.fullmatch(word)]
        for pattern in (_FROM, _TO)
    )
    if not sources and len(targets) == 1:  # as in "state, next state"
        sources = [column for column, word in enumerate(words) if word == "state"]
    return (sources[0], targets[0]) if len(sources) == len(targets) == 1 else None


def names_values(heading: str) -> bool:
    """Whether the heading is a usual one for probabilities, rates, counts or weights."""
    return bool(meaning_of(heading) or _VALUE.fullmatch(fold(heading)))


def value_columns(
    headings: Sequence[str], ends: Sequence[int], holds_numbers: Callable[[int], bool]
) -> list[int]:
    """Return the likeliest columns for the values: by their heading, or else by their content."""
    others = [column for column, name in enumerate(headings) if name and column not in ends]
    numeric = [column for column in others if holds_numbers(column)]
    meanings = {column: meaning_of(headings[column]) for column in others}
    choices = (
        [column for column in numeric if meanings[column] in ("probability", "rate")],
        [column for column in numeric if _VALUE.fullmatch(fold(headings[column]))],
        [column for column in others if meanings[column] in ("probability", "rate")],
        [column for column in numeric if meanings[column]],
        numeric,
        others,
    )
    return next(filter(None, choices), [])


def only_column(headings: Sequence[str], candidates: list[int], remedy: str) -> int:
    """Return the one column of values, or refuse to choose."""
    if len(candidates) > 1:
        names = listed([headings[column] for column in candidates])
        raise InputError(f"each of {names} could hold the values; {remedy}")
    if not candidates:
        raise InputError("there are columns for from and to, but none for the values")
    return candidates[0]


def edge_matrix(ends: list[str], values: Sequence[float]) -> tuple[sp.csr_array, list[str] | None]:
    """Return the matrix and the states' names, given each transition's two ends in turn."""
    uses = Counter(ends)
    if all(map(is_index, uses)) and _are_numbers(uses):
        number = {name: int(name.partition(".")[0]) for name in uses}
        numbers = sorted(set(number.values()))
        rank = {value: state for state, value in enumerate(numbers)}
        matrix = _matrix(ends, values, {name: rank[number[name]] for name in uses})
        # States that are not numbered 0, 1, 2 and so on keep their numbers as names.
        return matrix, None if numbers[-1] == len(numbers) - 1 else list(map(str, numbers))
    matrix = _matrix(ends, values, {name: state for state, name in enumerate(uses)})
    usual: dict[str, str] = {}
    for name, _ in uses.most_common():
        usual.setdefault(fold(name), name)
    if len(usual) == len(uses):
        return matrix, list(uses)
    # A slip in typing a name makes a new state. Only the sums of probabilities can show that.
    rank_of = {key: state for state, key in enumerate(dict.fromkeys(map(fold, uses)))}
    merged = _matrix(ends, values, {name: rank_of[fold(name)] for name in uses})
    with np.errstate(over="ignore"):
        apart, together = matrix.sum(axis=1), merged.sum(axis=1)
    spellings = Counter(map(fold, uses))
    is_stranded = any(
        not total and len(name) > 2 and spellings[fold(name)] > 1
        for name, total in zip(uses, apart, strict=True)
    )
    if any(all_sum_to(n, together) and (is_stranded or not all_sum_to(n, apart)) for n in (1, 100)):
        return merged, [usual[key] for key in rank_of]
    _warn_of_lookalikes(uses)
    return matrix, list(uses)


def _are_numbers(uses: Counter[str]) -> bool:
    """Whether digits stand for numbers. Bit patterns such as 1 and 01 do not, and get a warning."""
    seen: dict[int, str] = {}
    for digits in (name.partition(".")[0] for name in uses):
        if (other := seen.setdefault(int(digits), digits)) != digits:
            warn(f"{other!r} and {digits!r} are taken as different states", UserWarning)
            return False
    return True


def _matrix(ends: list[str], values: Sequence[float], state: dict[str, int]) -> sp.csr_array:
    index = np.array([state[end] for end in ends])
    shape = (index.max() + 1,) * 2
    return sp.csr_array((np.asarray(values, float), (index[::2], index[1::2])), shape=shape)


def _warn_of_lookalikes(uses: Counter[str]) -> None:
    seen: dict[str, str] = {}
    for name in uses:
        other = seen.setdefault(fold(name), name)
        # Short names such as AA and Aa differ on purpose, unless one of them is used just once.
        if other != name and (len(name) > 2 or min(uses[name], uses[other]) == 1):
            warn(f"{other!r} and {name!r} are taken as different states", UserWarning)
