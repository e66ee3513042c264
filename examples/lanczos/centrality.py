"""The subgraph centrality of a network's best-connected node.

Usage: python examples/lanczos/centrality.py EDGE_LIST
"""

import sys

import numpy as np
import scipy.sparse as sp
from compare import compare

import kryduce as kd

adjacency, names = kd.read_graph(sys.argv[1] if sys.argv[1:] else sys.exit(__doc__))
degrees = adjacency.sum(axis=1)
scaling = sp.diags_array(np.maximum(degrees, 1) ** -0.5)
normalised, node = scaling @ adjacency @ scaling, int(degrees.argmax())


def solve(method):
    # The normalised spectrum lies within [-1, 1], so any pole beyond that will do.
    result = kd.centrality(normalised, node, poles=[6], method=method)
    return float(result), result


print(f"node {names[node]} of {len(names)}")
compare(solve)
