"""Reading the files that users bring."""

from kryduce.io.chains import read_chain
from kryduce.io.matrices import read_graph, read_matrix, read_system
from kryduce.io.programs import read_model
from kryduce.io.saved import load

__all__ = ["load", "read_chain", "read_graph", "read_matrix", "read_model", "read_system"]
