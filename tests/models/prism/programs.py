"""Small programs written in place, and their chains by the values of their variables."""

from kryduce.expressions import Source
from kryduce.models.prism import parse_model


def model(text, **constants):
    return parse_model(Source(text, "test.prism"), constants)


def states(chain):
    return list(zip(*(values.tolist() for values in chain.variables.values()), strict=True))


def moves(chain):
    """Map each pair of states to its rate or probability, with a CTMC's self-loops."""
    names, entries = states(chain), chain.matrix.tocoo()
    found = {
        (names[i], names[j]): value
        for i, j, value in zip(entries.row, entries.col, entries.data, strict=True)
        if value > 0
    }
    loops = [] if chain.self_loops is None else chain.self_loops
    return found | {(name, name): rate for name, rate in zip(names, loops, strict=False) if rate}
