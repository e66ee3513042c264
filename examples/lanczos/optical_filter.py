"""The H2 norm of a symmetric system with a mass matrix, such as Oberwolfach's optical filter.

Usage: python examples/lanczos/optical_filter.py FOLDER/filter2D.A
"""

import sys

from compare import compare

import kryduce as kd

system = kd.read_system(sys.argv[1] if sys.argv[1:] else sys.exit(__doc__))


def solve(method):
    result = kd.h2_norm(system.A, system.B, system.C, E=system.E, method=method)
    return float(result), result


compare(solve)
