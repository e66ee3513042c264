"""The PRISM language, for discrete-time and continuous-time Markov chains."""

from kryduce.models.prism.constants import constant_of_type, given_constants, missing_message
from kryduce.models.prism.model import PrismModel, parse_model

__all__ = ["PrismModel", "constant_of_type", "given_constants", "missing_message", "parse_model"]
