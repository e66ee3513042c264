"""PCTL and CSL with rewards, in PRISM's syntax: reading properties, and checking them."""

from kryduce.logic.checking import Outcome, check, check_all
from kryduce.logic.properties import Property, parse_properties, read_properties

__all__ = ["Outcome", "Property", "check", "check_all", "parse_properties", "read_properties"]
