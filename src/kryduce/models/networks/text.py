"""Reading reactions, and whole files of them with their species and parameters."""

import re
from collections.abc import Iterator

from kryduce.errors import InputError
from kryduce.expressions import Node, Position, Source, names_in
from kryduce.markov.exploration.definition import UNBOUNDED
from kryduce.models.networks.laws import NAME, parse_law
from kryduce.models.networks.network import Network, Reaction

ARROW = re.compile("<--?>|--?>|[→⟶⇌↔]")

_BOTH_WAYS = "<⇌↔"
_COMMENT = re.compile("#|//")
_LAW_SIGN = re.compile("[@;]")
_TITLE = re.compile(rf"\s*({NAME})\s*:")
_TERM = re.compile(rf"(?:([0-9]+\.?[0-9]*|\.[0-9]+)\s*(?:\*\s*)?)?({NAME})")
_KEYWORD = re.compile(r"\s*(species|parameter|formula)s?(?::|\s)", re.IGNORECASE)
_DECLARED = re.compile(rf"\s*({NAME})\s*(=|$)")
_NOTHING = ("", "0", "∅", "Ø")
_EXAMPLE = "'A + B -> C @ 0.5' for mass action, or 'A -> B; k * A' with its propensity in full"
_LONGEST_TITLE = 70


def statements(source: Source) -> Iterator[tuple[Position, str]]:
    """Yield where each line that says something begins, and the line without its comment."""
    offset = 0
    for line in source.text.split("\n"):
        if text := _COMMENT.split(line, maxsplit=1)[0].rstrip():
            yield Position(source, offset), text
        offset += len(line) + 1


def parse_reaction(start: Position, text: str) -> list[Reaction]:
    """Return the reaction in a line, or the two of a reversible one."""
    named = _TITLE.match(text)
    title = f"reaction {(named[1] if named else text.strip())[:_LONGEST_TITLE]!r}"
    first, sign = named.end() if named else 0, _LAW_SIGN.search(text)
    arrow = ARROW.search(text, first, sign.start() if sign else len(text))
    if not arrow or not sign:
        lacking = "a rate" if arrow else "an arrow"
        raise _after(start, len(text)).fault(f"{title} lacks {lacking}; write {_EXAMPLE}")
    left = _side(_after(start, first), text[first : arrow.start()], title)
    right = _side(_after(start, arrow.end()), text[arrow.end() : sign.start()], title)
    sides = [(left, right), (right, left)] if arrow[0][0] in _BOTH_WAYS else [(left, right)]
    laws = list(_items(_after(start, sign.end()), text[sign.end() :]))
    if len(laws) != len(sides):
        wanted = "one rate" if len(sides) == 1 else "two rates, forward and back"
        raise _after(start, sign.end()).fault(
            f"{title} takes {wanted}, not {len(laws)}. A comma parts rates; decimals take a point"
        )
    try:
        trees = [parse_law(at, at.offset + len(law)) for at, law in laws]
    except InputError as error:
        raise InputError(f"{title}: {error}") from None
    titles = (title, f"the reverse of {title}")
    return [
        Reaction(name, *pair, tree, sign[0] == "@", start)
        for name, pair, tree in zip(titles, sides, trees, strict=False)
    ]


def parse_reaction_file(source: Source) -> Network:
    """Return the network of a file: reactions, and lines of species, parameters and formulas."""
    declared: dict[str, dict] = {"species": {}, "parameter": {}, "formula": {}}
    reactions = []
    for start, text in statements(source):
        keyword = _KEYWORD.match(text)
        if ARROW.search(text):
            reactions += parse_reaction(start, text)
        elif keyword:
            for at, item in _items(_after(start, keyword.end()), text[keyword.end() :]):
                _declare(declared, keyword[1].lower(), at, item)
        else:
            raise start.fault(
                "expected a reaction such as 'A -> B @ k', or a line such as 'species A = 10' or "
                "'parameter k = 0.5'; a comment begins with #"
            )
    species, parameters, formulas = declared.values()
    for name, tree in parameters.items():
        for used in names_in(tree) if tree else ():
            if used.value in species or used.value in formulas:
                raise used.fault(
                    f"the parameter {name} uses {used.value}, which is no parameter; write "
                    f"'formula {name} = ...' for a value that follows the state"
                )
    if not reactions:
        raise InputError(f"{source.name}: the file has no reactions")
    return Network(species, parameters, reactions, formulas, name=source.name)


def _declare(
    declared: dict[str, dict[str, Node | None]], kind: str, at: Position, item: str
) -> None:
    match = _DECLARED.match(item)
    if not match or not (match[2] or kind == "parameter"):
        raise at.fault(f"expected 'name = value' for each {kind}; decimals take a point")
    if any(match[1] in names for names in declared.values()):
        raise _after(at, match.start(1)).fault(f"{match[1]} is declared twice")
    value = parse_law(_after(at, match.end()), at.offset + len(item)) if match[2] else None
    declared[kind][match[1]] = value


def _after(start: Position, characters: int) -> Position:
    return Position(start.source, start.offset + characters)


def _items(start: Position, text: str) -> Iterator[tuple[Position, str]]:
    """Split at the commas outside brackets."""
    first = depth = 0
    for match in re.finditer("[(),]", text):
        depth += (match[0] == "(") - (match[0] == ")")
        if match[0] == "," and not depth:
            yield _after(start, first), text[first : match.start()]
            first = match.end()
    yield _after(start, first), text[first:]


def _side(start: Position, text: str, title: str) -> dict[str, int]:
    counts: dict[str, int] = {}
    offset = 0
    for part in [] if text.strip() in _NOTHING else text.split("+"):
        at, term = _after(start, offset + len(part) - len(part.lstrip())), part.strip()
        if not (match := _TERM.fullmatch(term)):
            raise at.fault(
                f"{title}: expected a species such as A or 2 A, not {term[:40]!r}; "
                "a side with none is written 0"
            )
        count = float(match[1] or 1)
        if not (count.is_integer() and 1 <= count <= UNBOUNDED):
            raise at.fault(
                f"{title}: the amount of {match[2]} is {count:g}, but it must be a whole number "
                f"from 1 to {UNBOUNDED:,}"
            )
        counts[match[2]] = counts.get(match[2], 0) + int(count)
        offset += len(part) + 1
    return counts
