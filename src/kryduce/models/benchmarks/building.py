"""What the built-in models share."""

from kryduce.backends.memory import require_memory
from kryduce.expressions import Node, combine, literal
from kryduce.markov import Chain
from kryduce.markov.exploration import (
    Action,
    Branch,
    Command,
    Definition,
    Model,
    RewardItem,
    RewardStructure,
)

_BYTES_PER_STATE = 600


def require_room(states: int) -> None:
    """Refuse at once a model that this machine's memory cannot build."""
    require_memory(
        _BYTES_PER_STATE * states, f"a model of {states} states", "choose a smaller size"
    )


def move(conditions: list[Node], rate: Node | float, changes: dict[Node, int]) -> Action:
    """Return the action that adds to some variables where all of the conditions hold."""
    updates = {each.value: combine("+", each, change) for each, change in changes.items()}
    branch = Branch(rate if isinstance(rate, Node) else literal(rate), updates)
    return Action("", [[Command(combine("&", True, *conditions), [branch])]])


def state_rewards(**values: Node) -> list[RewardStructure]:
    """Return a reward structure for each expression."""
    return [RewardStructure(k, [RewardItem(literal(True), v)]) for k, v in values.items()]


def built(definition: Definition) -> Chain:
    """Return a model's chain, with its own labels only."""
    chain = Model(definition).build()
    del chain.labels["init"], chain.labels["deadlock"]
    return chain
