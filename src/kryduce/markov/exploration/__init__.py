"""Models given by rules, and the explorer that turns one into a Chain."""

from kryduce.markov.exploration.definition import (
    Action,
    Branch,
    Command,
    Definition,
    RewardItem,
    RewardStructure,
    Variable,
)
from kryduce.markov.exploration.limits import TooManyStates
from kryduce.markov.exploration.model import Model, Transitions
from kryduce.markov.exploration.observations import Reward
from kryduce.markov.exploration.state_space import StateSpace

__all__ = [
    "Action",
    "Branch",
    "Command",
    "Definition",
    "Model",
    "Reward",
    "RewardItem",
    "RewardStructure",
    "StateSpace",
    "TooManyStates",
    "Transitions",
    "Variable",
]
