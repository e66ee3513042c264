"""Times reading a PRISM file of 5 million transitions, beside numpy.loadtxt over its rows.

Usage: python examples/benchmarks/reading.py
"""

import resource
import tempfile
from pathlib import Path

import numpy as np
from timing import heading, row, timed

import kryduce as kd

STATES, DEGREE = 1_000_000, 5


def write(path):
    generator = np.random.default_rng(0)
    rates = [repr(rate) for rate in generator.uniform(0.1, 9, 1000).round(6).tolist()]
    with path.open("w") as stream:
        stream.write(f"{STATES} {STATES * DEGREE}\n")
        for state in range(STATES):
            targets = ((state + 1 + 97 * hop) % STATES for hop in range(DEGREE))
            stream.writelines(f"{state} {target} {rates[target % 1000]}\n" for target in targets)


def peak_bytes():
    """Return the most memory held so far, on Linux. Tracing each line would take minutes."""
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


with tempfile.TemporaryDirectory() as folder:
    write(path := Path(folder) / "large.tra")
    read_chain, before = kd.read_chain, peak_bytes()
    first, chain = timed(lambda: read_chain(path), 1)
    peak = peak_bytes() - before
    ours = min(first, timed(lambda: read_chain(path), 1)[0])
    theirs = timed(lambda: np.loadtxt(path, skiprows=1), 2, patience=20)[0]
size = chain.matrix.data.nbytes + chain.matrix.indices.nbytes + chain.matrix.indptr.nbytes
heading("Seconds", "`loadtxt`, s", "Ratio", "Peak memory over the matrix's")
row(ours, theirs, ours / theirs, peak / size)
