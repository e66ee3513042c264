"""The labels, rewards and states of a transition list, in files beside it or sections below it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from kryduce.errors import warn
from kryduce.io.model import Model
from kryduce.io.source import Lines, Source
from kryduce.io.triplets import COMMENTS, fields, parse_index, parse_number

SECTION = re.compile(
    r"^[ \t]*#[ \t]*(?:(?P<states>states)|(?P<labels>labels)"
    r"|(?:reward structure[^\n]*\s+#[ \t]*)?(?:state|transition) rewards)[ \t]*$",
    re.IGNORECASE | re.MULTILINE,
)
"""The heading of each part after the transitions in PRISM's combined export, ``.pexp``."""

_LABEL = re.compile(r'(\d{1,9})\s*=\s*"([^"]*)"')
_REWARD_NAME = re.compile(r'#\s*reward structure\s*"([^"]*)"', re.IGNORECASE)
# PRISM numbers the files of several reward structures; Storm's users put the name between dots.
_REWARD_FILE = re.compile(r"(\d*)\.(srew|trew)|(?:\.([^.]+))??(?:\.(?:state|trans))?\.rew")


class _Reward(NamedTuple):
    """What each state earns by one file or section, and the name in its heading."""

    name: str | None
    values: np.ndarray
    on_transitions: bool
    in_rows: bool


def attach_sections(model: Model, lines: Lines) -> bool:
    """Add the sections that follow the transitions, and return whether there were any."""
    states, rewards, found = model.matrix.shape[0], [], False
    for heading, section in lines.sections(SECTION):
        found = True
        with _located(section):
            if heading["states"]:
                model.names, model.variables = _read_states(section, states)
            elif heading["labels"]:
                model.labels = _read_labels(section, 0, states)
            else:
                on_transitions = "transition" in heading[0].rpartition("#")[2].lower()
                reward = _read_reward(section, model, 0)
                rewards.append(reward._replace(on_transitions=on_transitions))
    # Structures without names are told by their order, as their files would be by their numbers.
    for part in (False, True):
        alike = [reward for reward in rewards if reward.on_transitions == part]
        for number, reward in enumerate(alike, 1):
            name = reward.name or f"reward{number if len(alike) > 1 else ''}"
            model.add_reward(name, reward.values, part)
    return found


def attach_files(model: Model, source: Source, first: int) -> None:
    """Add what the sibling files hold to a model whose states are numbered from `first`."""
    states = model.matrix.shape[0]
    # PRISM's other spellings of one export share its companions.
    siblings = dict(source.siblings(re.sub(r"(?i)\.(rows|exact)$", "", source.stem)))
    siblings.update(source.siblings(source.stem))
    rewards: list[tuple[str, _Reward]] = []
    # R{10} goes by the order, in which the file numbered 10 must come after that numbered 9.
    for ending in sorted(siblings, key=lambda name: len(name) - len(name.lstrip("0123456789"))):
        path = siblings[ending]
        reward = _REWARD_FILE.fullmatch(ending)
        if not (reward or ending in (".lab", ".sta")):
            continue
        if reward and any(f"{infix}.tra" in siblings for infix in _infixes(reward)):
            continue  # it belongs to that other chain
        if not path.stat().st_size:
            warn(f"{path} is empty, so the chain is read without it", UserWarning)
            continue
        with Source(path, source.encoding).lines() as lines, _located(lines):
            if reward:
                by_file = reward[3] or f"reward{reward[1] or ''}"
                rewards.append((by_file, _read_reward(lines, model, first)))
            elif ending == ".lab":
                model.labels = _read_labels(lines, first, states)
            else:
                model.names, model.variables = _read_states(lines, states)
    # The rows form has no heading, so its name is in the file of the same structure's other part.
    headings = {by_file: part.name for by_file, part in rewards if part.name}
    for by_file, part in rewards:
        name = part.name or (headings.get(by_file, by_file) if part.in_rows else by_file)
        model.add_reward(name, part.values, part.on_transitions)


def _infixes(reward: re.Match[str]) -> list[str]:
    """Return what in a reward file's name may be the end of another chain's name."""
    digits = reward[1] or ""
    return [f".{reward[3]}"] if reward[3] else [digits[: end + 1] for end in range(len(digits))]


@contextmanager
def _located(lines: Lines) -> Iterator[None]:
    try:
        yield
    except UnicodeError:
        raise
    except ValueError as error:
        raise (error if str(lines.source.path) in str(error) else lines.error(str(error))) from None


def _read_labels(lines: Lines, first: int, states: int) -> dict[str, np.ndarray]:
    """Read PRISM's numbered labels, or the declaration that Storm and MRMC use."""
    names: dict[str, str] = {}
    for line in lines:
        if numbered := _LABEL.findall(line):
            names = dict(numbered)
            break
        if re.match(r"(?i)#\s*declaration", line):
            for declared in lines:
                if re.match(r"(?i)#\s*end", declared):
                    break
                names.update((name, name) for name in fields(declared))
            else:
                raise ValueError("the declaration has no #END")
            break
    else:
        raise ValueError("no labels are declared")
    masks = {name: np.zeros(states, dtype=bool) for name in names.values()}
    for line in lines:
        parts = fields(line.replace(":", " ", 1))
        if parts and not line.startswith(COMMENTS):
            state = parse_index(parts[0], first, states)
            for key in parts[1:]:
                if key not in names:
                    raise ValueError(f"the label {key[:40]!r} is not declared")
                masks[names[key]][state] = True
    return masks


def _read_states(lines: Lines, states: int) -> tuple[list[str], dict[str, np.ndarray]]:
    """Return a name for each state, as in ``s=1,d=0``, and the values of each variable."""
    variables: list[str] = []
    rows: list[list[str]] = [[]] * states
    for line in lines:
        if not variables:
            variables = _in_brackets(line) if line.startswith("(") else []
        elif not line.startswith(COMMENTS):
            index, _, text = line.partition(":")
            if not text.endswith(")") or len(values := _in_brackets(text)) != len(variables):
                raise ValueError(f"expected 'state:(values)' with {len(variables)} values")
            rows[parse_index(index.strip(), 0, states)] = values
    if [] in rows:
        missing = rows.index([])
        hint = "" if any(rows[missing:]) else "; is the file truncated?"
        raise ValueError(f"state {missing} is missing{hint}")
    names = [",".join(map("=".join, zip(variables, row, strict=True))) for row in rows]
    columns = zip(variables, map(_column, zip(*rows, strict=True)), strict=True)
    return names, {name: column for name, column in columns if column is not None}


def _column(texts: tuple[str, ...]) -> np.ndarray | None:
    """Return a variable's values. Words, as for PEPA's components, only name the states."""
    distinct = set(texts)
    values: dict[str, float]
    try:
        if {text.lower() for text in distinct} <= {"true", "false"}:
            values = {text: text.lower() == "true" for text in distinct}
        elif all(re.fullmatch("-?[0-9]{1,18}", text) for text in distinct):
            values = {text: int(text) for text in distinct}
        else:
            values = {text: parse_number(text) for text in distinct}
    except ValueError:
        return None
    return np.array([values[text] for text in texts])


def _in_brackets(text: str) -> list[str]:
    return [value.strip() for value in text.strip().strip("()").split(",")]


def _read_reward(lines: Lines, model: Model, first: int) -> _Reward:
    """Read rewards on states or on transitions, with PRISM's size line or without."""
    states = model.matrix.shape[0]
    name, declared, in_rows = None, None, False
    places: list[list[int]] = []
    values: list[float] = []
    for line in lines:
        if named := _REWARD_NAME.match(line):
            name = named[1]
        parts = fields(line)
        if not parts or line.startswith(COMMENTS):
            continue
        # With states counted from 0, a line that begins with their number can only give sizes.
        if declared is None and not places and not first and parts[0] == str(states):
            declared = parse_index(parts[-1])
            continue
        entries = [parts]
        if ":" in line or (len(parts) == 1 and declared is not None and (in_rows or not places)):
            parse_index(parts[0], first, states)
            pairs = (part.split(":")[:2] for part in parts[1:])
            in_rows, entries = True, [[parts[0], *reversed(pair)] for pair in pairs]
        for *ends, value in entries:
            due = 2 if in_rows else len(places[0]) if places else len(ends)
            if len(ends) != due or due not in (1, 2) or (places and len(places[0]) != due):
                raise ValueError(
                    "expected 'state reward', 'source target reward' or 'source reward:target ...' "
                    "throughout"
                )
            places.append([parse_index(end, first, states) for end in ends])
            values.append(parse_number(value))
    if declared not in (None, len(values)):
        raise ValueError(f"the file declares {declared} rewards, but holds {len(values)}")
    if not places:
        return _Reward(name, np.zeros(states), in_rows, in_rows)
    index = np.array(places, dtype=np.int64).T
    return _Reward(name, _earned(model, index, np.array(values)), len(index) == 2, in_rows)


def _earned(model: Model, index: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """Return what each state earns, given a row of states, or rows of sources and targets."""
    if len(index) == 2:
        # A pair that is listed once per action has been merged in the matrix, so only equal
        # rewards can be told apart from a sum.
        pairs, kept, which = np.unique(index, axis=1, return_index=True, return_inverse=True)
        if np.any(amounts != amounts[kept][which.ravel()]):
            raise ValueError("one pair of states has two different rewards")
        with np.errstate(over="ignore"):
            index, amounts = pairs, amounts[kept] * model.matrix[pairs[0], pairs[1]]
    return np.bincount(index[0], amounts, model.matrix.shape[0])
