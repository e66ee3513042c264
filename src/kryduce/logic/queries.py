"""The checked form of a property.

It is an expression with two more kinds of node. The value of a "query" is a `Query`, and its args
are the conditions that the query takes. The value of a "filter" is the filter's name, and its args
are the property and the states. Equal subtrees are one object, so a node can be a key.
"""

import math
from typing import NamedTuple

from kryduce.expressions import Node, subtrees

PROBABILITIES = ("until", "at", "next", "steady")
VECTOR_FILTERS = ("range", "print", "printall")


class Query(NamedTuple):
    """What a P, S or R operator asks for.

    Attributes
    ----------
    kind : str
        A probability: "until" (of two conditions), "at" (of one, at `time`), "next" or "steady".
        A reward: "instant", "cumulative", "total", "average", or "reach" (until a condition).
    time : float
        The time bound. An until's is counted from the end of its delay.
    delay : float or None
        The lower time bound of an until, if it has one.
    negated : bool
        Whether the until must fail. That is how G, W and R are asked.
    reward : str or None
        The name of the reward. None stands for time.
    """

    kind: str
    time: float = math.inf
    delay: float | None = None
    negated: bool = False
    reward: str | None = None


def is_plain(tree: Node) -> bool:
    """Whether a tree is an expression over one state, with neither queries nor filters."""
    return all(node.op not in ("query", "filter") for node in subtrees(tree))


def depends_on_state(tree: Node) -> bool:
    """Whether a tree may have different values in different states."""
    return any(
        node.op in ("query", "name") or (node.op == "filter" and node.value.startswith("arg"))
        for node in subtrees(tree, "filter")
    )
