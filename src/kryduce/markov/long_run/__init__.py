"""Questions about a chain with no time bound."""

from kryduce.markov.long_run.questions import closed_classes, reward_until, steady_state

__all__ = ["closed_classes", "reward_until", "steady_state"]
