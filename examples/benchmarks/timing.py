"""What the benchmarks share: timing, SciPy stepping as a peer, and printing."""

import platform
from pathlib import Path
from time import perf_counter

import numpy as np


def timed(work, repeats=7, patience=2.0):
    """Return the best time of several runs, and the last result. Long work runs fewer times."""
    times = []
    while len(times) < repeats and sum(times) < patience:
        began = perf_counter()
        result = work()
        times.append(perf_counter() - began)
    return min(times), result


def _seconds_per_product(transposed):
    """Time SciPy's product on a vector with no slow subnormal entries."""
    vector = np.full(transposed.shape[0], 1 / transposed.shape[0])
    count = max(int(3e7 / (transposed.nnz + 5000)), 3)

    def repeat():
        for _ in range(count):
            transposed @ vector

    return timed(repeat)[0] / count


def seconds_per_step(matrix):
    """Time SciPy's product in its faster layout."""
    return min(map(_seconds_per_product, (matrix.T.tocsr(), matrix.T.tocsc())))


def faster_layout(matrix):
    """Return the transpose in the layout in which SciPy multiplies faster."""
    return min(2 * [matrix.T.tocsr(), matrix.T.tocsc()], key=_seconds_per_product)


def heading(*columns):
    """Print the hardware, and the head of a Markdown table."""
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    print(f"\n{len(names)} x {names[0]}\n" if names else f"\n{platform.processor()}\n")
    row(*columns)
    print("|---" * len(columns) + "|")


def row(*cells):
    """Print one row of a Markdown table."""
    texts = [
        (f"{cell:.3g}" if cell < 1000 else f"{cell:.0f}") if isinstance(cell, float) else str(cell)
        for cell in cells
    ]
    print(f"| {' | '.join(texts)} |", flush=True)
