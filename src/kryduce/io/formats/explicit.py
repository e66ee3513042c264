"""Transition lists in the explicit formats of PRISM, Storm and MRMC."""

import re

import numpy as np

from kryduce.io.formats import companions
from kryduce.io.model import Model
from kryduce.io.source import Lines, Source
from kryduce.io.triplets import (
    COMMENTS,
    Triplets,
    fields,
    parse_index,
    parse_number,
    read_triplets,
)

_KIND_COMMENT = re.compile(r"#\s*transitions\s*\((\w+)\)", re.IGNORECASE)
_OTHER_MODELS = ("mdp", "ma", "pomdp", "lts", "smg", "imdp", "idtmc", "ctmdp", "pta")
_TITLE_LINES = 10


def is_explicit(source: Source) -> bool:
    """Whether the file begins like a transition list, perhaps below a title."""
    with source.lines() as lines:
        return _find_header(lines)[0] is not None


def read_explicit(source: Source) -> Model:
    """Read a transition list, with the labels, rewards and states below it or beside it."""
    with source.lines() as lines:
        header, kind = _find_header(lines)
        assert header is not None
        word = header[0].lower()
        if (model_type := kind or word) in _OTHER_MODELS:
            raise lines.error(f"this is a model of type {model_type.upper()}, not a Markov chain")
        if word in ("dtmc", "ctmc"):
            triplets = read_triplets(lines)
            model = Model(triplets.matrix(triplets.states(source)), word)
            del triplets
        else:
            model = _read_counted(lines, header, kind)
        is_whole = companions.attach_sections(model, lines)
    if not is_whole:
        companions.attach_files(model, source, first=int(word == "states"))
    return model


def _read_counted(lines: Lines, header: list[str], kind: str | None) -> Model:
    """Read the transitions of PRISM or MRMC, which state their numbers first."""
    source, first = lines.source, int(header[0].lower() == "states")
    states, count = _mrmc_sizes(lines, header) if first else _prism_sizes(lines, header)
    size_line = lines.number
    source.require_room(states, "states", size_line)
    source.require_room(count, "transitions", size_line)
    starts: list[int] = []
    triplets = _read_body(lines, first, states, starts)
    source.require_count(count, triplets.values.size, "transitions", size_line)
    initial = np.bincount(starts, minlength=states) / len(starts) if starts else None
    return Model(triplets.matrix(states), kind, initial=initial)


def _find_header(lines: Lines) -> tuple[list[str] | None, str | None]:
    """Return the fields of the first line that opens a transition list, and any declared kind."""
    kind, titles = None, 0
    for line in lines:
        if declared := _KIND_COMMENT.match(line):
            kind = declared[1].lower()
        parts = fields(line)
        if not parts or line.startswith(COMMENTS):
            continue
        word = parts[0].lower()
        is_number = [part.isascii() and part.isdecimal() for part in parts]
        if len(parts) == 1 and word in ("dtmc", "ctmc", *_OTHER_MODELS):
            # Above words or commas, it is the title of a table.
            is_title = re.match(r"[^\d#%/+-]|\S*,\S*,", lines.peek()) and not _is_tra(lines)
            return (None, None) if is_title else (parts, kind)
        if len(parts) == 2 and (is_number[0] or word == "states") and is_number[1]:
            return (parts, kind) if kind or not _heads_a_table(lines, parts) else (None, None)
        if len(parts) in (3, 4) and all(is_number) and (kind or _has_choices(lines, parts)):
            return parts, kind
        if word[0] in "0123456789.+-" or (titles := titles + 1) > _TITLE_LINES:
            break
    return None, None


def _is_tra(lines: Lines) -> bool:
    return ".tra" in map(str.lower, lines.source.path.suffixes)


def _heads_a_table(lines: Lines, sizes: list[str]) -> bool:
    """Whether what looks like a size line is the first row of a table, or a remark above one."""
    if _is_tra(lines):
        return False
    following = lines.peek()
    if not sizes[0].isdecimal():
        return not following.lower().startswith("transitions")
    parts = fields(following)
    is_pair = len(parts) == 2 and ":" not in following and not following.startswith(COMMENTS)
    return is_pair or sizes in (["0", "1"], ["1", "2"])


def _has_choices(lines: Lines, sizes: list[str]) -> bool:
    """Whether these are the sizes of a decision process, and not the first row of a table."""
    following = fields(lines.peek())
    states, choices = float(sizes[0]), float(sizes[1])
    suffix_agrees = lines.source.path.suffix.lower() == ".tra" and states <= choices
    return states > 0 and following[:2] == ["0", "0"] and (len(following) > 3 or suffix_agrees)


def _prism_sizes(lines: Lines, header: list[str]) -> tuple[int, int]:
    if len(header) > 2:
        raise lines.error(f"{len(header)} sizes mean a decision process, not a Markov chain")
    if len(header[0]) > 18 or len(header[1]) > 18 or int(header[0]) == 0:
        raise lines.error("the numbers of states and transitions are out of range")
    return int(header[0]), int(header[1])


def _mrmc_sizes(lines: Lines, header: list[str]) -> tuple[int, int]:
    parts = fields(next((line for line in lines if fields(line)), ""))
    if len(parts) != 2 or parts[0].lower() != "transitions" or not re.fullmatch("[0-9]+", parts[1]):
        raise lines.error("expected 'TRANSITIONS' and their number after 'STATES'")
    return _prism_sizes(lines, [header[1], parts[1]])


def _read_body(lines: Lines, first: int, states: int, starts: list[int]) -> Triplets:
    """Read triplets, PRISM's one line per source, and its lines for initial states."""
    rows: list[tuple[int, int, float]] = []
    idle: list[str] = []

    def other(parts: list[str]) -> bool:
        if parts[0] == "-" and len(parts) == 3:
            starts.append(parse_index(parts[1], first, states))
        elif len(parts) == 1 and (rows or parts[0] == str(len(idle))):
            idle.append(parts[0])  # a deadlock in the rows form
            parse_index(parts[0], first, states)
        elif len(parts) > 1 and ":" in parts[1]:
            source = parse_index(parts[0], first, states)
            for part in parts[1:]:
                value, colon, rest = part.partition(":")
                if not colon or (number := parse_number(value)) < 0:
                    raise ValueError(
                        f"expected 'value:target' with a value of 0 or more, found {part[:40]!r}"
                    )
                rows.append((source, parse_index(rest.partition(":")[0], first, states), number))
        else:
            return False
        return True

    triplets = read_triplets(lines, first, states, other=other, until=companions.SECTION)
    if not rows:
        return triplets
    columns = zip(triplets, zip(*rows, strict=True), strict=True)
    return Triplets(*(np.concatenate([column, more]) for column, more in columns))
