"""Chemical reaction networks: typed as reactions, or read from a text file or from SBML."""

from kryduce.models.networks.files import NETWORK_SUFFIXES, is_network, parse_network
from kryduce.models.networks.model import NetworkModel
from kryduce.models.networks.reactions import reactions

__all__ = ["NETWORK_SUFFIXES", "NetworkModel", "is_network", "parse_network", "reactions"]
