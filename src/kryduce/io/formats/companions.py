"""The label, reward and state files that lie beside a transition list."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from kryduce.errors import warn
from kryduce.io.model import Model
from kryduce.io.source import Lines, Source
from kryduce.io.triplets import COMMENTS, fields, parse_index, parse_number

_LABEL = re.compile(r'(\d{1,9})\s*=\s*"([^"]*)"')
_REWARD_NAME = re.compile(r'#\s*reward structure\s*"([^"]*)"', re.IGNORECASE)
# PRISM numbers the files of several reward structures; Storm's users put the name between dots.
_REWARD_FILE = re.compile(r"(\d*)\.(srew|trew)|(?:\.([^.]+))??(?:\.(?:state|trans))?\.rew")


def attach(model: Model, source: Source, first: int) -> None:
    """Add what the sibling files hold to a model whose states are numbered from `first`."""
    states = model.matrix.shape[0]
    # PRISM's other spellings of one export share its companions.
    siblings = dict(source.siblings(re.sub(r"(?i)\.(rows|exact)$", "", source.stem)))
    siblings.update(source.siblings(source.stem))
    for ending, path in siblings.items():
        reward = _REWARD_FILE.fullmatch(ending)
        if not (reward or ending in (".lab", ".sta")):
            continue
        infix = reward and (reward[1] or (reward[3] and f".{reward[3]}"))
        if infix and f"{infix}.tra" in siblings:
            continue  # it belongs to that other chain
        if not path.stat().st_size:
            warn(f"{path} is empty, so the chain is read without it", UserWarning)
            continue
        with Source(path).lines() as lines, _located(lines):
            if reward:
                _read_reward(lines, model, first, reward[3] or f"reward{reward[1] or ''}")
            elif ending == ".lab":
                model.labels = _read_labels(lines, first, states)
            else:
                model.names = _read_names(lines, states)


@contextmanager
def _located(lines: Lines) -> Iterator[None]:
    try:
        yield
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
                raise ValueError("the declaration has no #END; is the file truncated?")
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


def _read_names(lines: Lines, states: int) -> list[str]:
    """Name each state by its variables, as in ``s=1,d=0``."""
    variables: list[str] = []
    names = [""] * states
    for line in lines:
        if not variables:
            variables = _in_brackets(line) if line.startswith("(") else []
        elif not line.startswith(COMMENTS):
            index, _, values = line.partition(":")
            if not values.endswith(")") or len(_in_brackets(values)) != len(variables):
                raise ValueError(f"expected 'state:(values)' with {len(variables)} values")
            pairs = zip(variables, _in_brackets(values), strict=True)
            names[parse_index(index.strip(), 0, states)] = ",".join(map("=".join, pairs))
    if "" in names:
        raise ValueError(f"state {names.index('')} is missing; is the file truncated?")
    return names


def _in_brackets(text: str) -> list[str]:
    return [value.strip() for value in text.strip().strip("()").split(",")]


def _read_reward(lines: Lines, model: Model, first: int, name: str) -> None:
    """Read rewards on states or on transitions, with PRISM's size line or without."""
    states = model.matrix.shape[0]
    declared, values = None, []
    places: list[list[int]] = []
    for line in lines:
        if named := _REWARD_NAME.match(line):
            name = named[1] or name
        parts = fields(line)
        if not parts or line.startswith(COMMENTS):
            continue
        # With states counted from 0, a line that begins with their number can only give sizes.
        if declared is None and not places and not first and parts[0] == str(states):
            declared = parse_index(parts[-1])
            continue
        if len(parts) not in (2, 3) or (places and len(parts) != len(places[0]) + 1):
            raise ValueError("expected 'state reward' or 'source target reward' throughout")
        places.append([parse_index(part, first, states) for part in parts[:-1]])
        values.append(parse_number(parts[-1]))
    if declared not in (None, len(values)):
        raise ValueError(f"the file declares {declared} rewards, but holds {len(values)}")
    index = np.array(places, dtype=np.int64).reshape(len(places), -1 if places else 1).T
    on_transitions = len(index) == 2
    amounts = np.array(values)
    if on_transitions:
        # A pair that is listed once per action has been merged in the matrix, so only equal
        # rewards can be told apart from a sum.
        pairs, kept, which = np.unique(index, axis=1, return_index=True, return_inverse=True)
        if np.any(amounts != amounts[kept][which.ravel()]):
            raise ValueError("one pair of states has two different rewards")
        index, amounts = pairs, amounts[kept] * model.matrix[pairs[0], pairs[1]]
    model.add_reward(name, np.bincount(index[0], amounts, states), on_transitions)
