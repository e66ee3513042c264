"""Times reading a PRISM file of 10^7 transitions, beside numpy.loadtxt over its rows.

Usage: python examples/benchmarks/reading.py
"""

import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
from timing import heading, row, timed

import kryduce as kd

STATES, DEGREE = 2_000_000, 5


def write(path):
    generator = np.random.default_rng(0)
    rates = [repr(rate) for rate in generator.uniform(0.1, 9, 1000).round(6).tolist()]
    with path.open("w") as stream:
        stream.write(f"{STATES} {STATES * DEGREE}\n")
        for state in range(STATES):
            targets = ((state + 1 + 97 * hop) % STATES for hop in range(DEGREE))
            stream.writelines(f"{state} {target} {rates[target % 1000]}\n" for target in targets)


with tempfile.TemporaryDirectory() as folder:
    write(path := Path(folder) / "large.tra")
    ours, chain = timed(lambda: kd.read_chain(path), 2, patience=20)
    theirs = timed(lambda: np.loadtxt(path, skiprows=1), 2, patience=20)[0]
    tracemalloc.start()
    kd.read_chain(path)
    peak = tracemalloc.get_traced_memory()[1]
size = chain.matrix.data.nbytes + chain.matrix.indices.nbytes + chain.matrix.indptr.nbytes
heading("Seconds", "`loadtxt`, s", "Ratio", "Peak memory over the matrix's")
row(ours, theirs, ours / theirs, peak / size)
