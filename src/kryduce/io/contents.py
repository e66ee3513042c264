"""Telling what kind of thing a file holds."""

from kryduce.io.formats import containers, edge_list, matrix_market
from kryduce.io.programs import is_program
from kryduce.io.source import Source


def holds(source: Source) -> str:
    """Return "system", "graph", "chain", or "matrix" for what may or may not be a chain."""
    if is_program(source.path):
        return "chain"
    suffix = source.path.suffix.lower()
    if containers.is_container(source):
        names = {name.upper() for name in containers.read_arrays(source)}
        return "system" if names >= set("ABC") else "matrix"
    if source.members or source.head.startswith(b"PK"):
        return "chain"
    if matrix_market.is_matrix_market(source):
        return "system" if suffix in (".a", ".b", ".c", ".d", ".e") else "matrix"
    is_graph = suffix in (".txt", ".edges", ".gz") and edge_list.is_edge_list(source, "edges")
    return "graph" if is_graph else "chain"
