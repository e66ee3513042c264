"""The library's messages, in the words of the command line."""

import re
import sys

_FLAG_FOR_PHRASE = [
    (r"layout='matrix' or 'edges' \(--layout on the command line\)", "--layout matrix or edges"),
    (r"kind='ctmc' \(--kind on the command line\)", "--kind ctmc"),
    (r"\w+(?:=(?:\{[^{}]*\}|True)?)? \((--[^()]*?)(?: on the command line)?\)", r"\1"),
    (r"\bnormalize=True", "--normalize"),
    (r"with an operator, with (kind='ctmc') or with leaky=True", r"with \1"),
    (r"\b(kind|method|backend)='(\w+)'", r"--\1 \2"),
    (r"\bbut kind is '(\w+)'", r"but --kind is \1"),
    (r"(?:pass the chain from )?model\.build\(bounds=\.\.\.\)", "--bounds"),
    (r"\bbounds=\{'(\w+)': \.\.\.\}", r"--bounds \1=LARGEST"),
    (r"^bounds(?=[:\[ ])", "--bounds"),
    (r"\bmax_(memory|products|states)\b", r"--max-\1"),
    (r"\b(raise|use|or|larger|leave out) (r?tol|method)\b(?!=)", r"\1 --\2"),
    (r"^(r?tol|horizon|size|encoding)(?= (?:must|is) )", r"--\1"),
    (r"\bwith horizon=", "with --horizon "),
    (r"^times\[\d+\](?= )", "a value of --time"),
    (r"\bsteady_state or stationary\(\)", "'kryduce steady'"),
    (r"\bpass p0, a state or a distribution", "choose a start with --initial"),
    (r"\bwith Chain\(\.\.\., initial=\.\.\.\)", "with --initial"),
    (r"^(?:reward|target|avoid|marginal)(?=: )", r"--\g<0>"),
]


def with_flags(message: str) -> str:
    """Name flags in place of Python's arguments. Indented lines quote the user, and are kept."""
    lines = message.split("\n")
    for phrase, flag in _FLAG_FOR_PHRASE:
        lines = [line if line.startswith(" ") else re.sub(phrase, flag, line) for line in lines]
    return "\n".join(lines)


def complain(level: str, message: str) -> None:
    """Print an error or a warning. What it quotes from a file must not steer the terminal."""
    text = re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", with_flags(message))
    print(f"kryduce: {level}: {text}", file=sys.stderr)
