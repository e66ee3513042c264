"""Times `transient` and `expv` beside Storm and SciPy. Needs the 'bench' extra.

Usage: python examples/benchmarks/transient.py [storm] [stepping] [expv] [published FOLDER]
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from chains import CHAINS, convection_diffusion
from scipy.sparse.linalg import expm_multiply
from timing import heading, row, seconds_per_step, timed

import kryduce as kd


def storm_solver(chain):
    """Build Storm's model, and return a function from a time to its whole distribution."""
    from stormpy.developer import _core, storage

    rates = (chain.matrix - sp.diags_array(chain.matrix.diagonal())).tolil()
    # Storm wants a transition out of every state; a self-loop changes nothing.
    for state in np.flatnonzero(chain.matrix.diagonal() == 0):
        rates[state, state] = 1.0
    rates, builder = rates.tocsr().tocoo(), storage.SparseMatrixBuilder[float]()
    for entry in zip(rates.row.tolist(), rates.col.tolist(), rates.data.tolist(), strict=True):
        builder.add_next_value(*entry)
    start = storage.BitVector(chain.states, [int(chain.initial.argmax())])
    everywhere, nowhere = (storage.BitVector(chain.states, flag) for flag in (True, False))
    model = builder.build(), start, everywhere, nowhere, rates.sum(axis=1).tolist()
    return partial(_core.compute_all_transient_probabilities, _core.Environment(), *model)


def against_storm():
    heading(
        "Chain",
        "Time",
        "Seconds",
        "Storm, s",
        "Speed-up",
        "Our uniformisation, s",
        "`expm_multiply`, s",
        "Distance to Storm",
    )
    for name, longest in (("lotka", 50), ("cluster20", 2000), ("gene", 6000)):
        chain = CHAINS[name]()
        storm = storm_solver(chain)
        for time in (longest, longest / 20, longest / 1000):
            ours, result = timed(partial(kd.transient, chain.matrix, chain.initial, time))
            theirs, vector = timed(partial(storm, time))
            stepping = timed(partial(kd.transient, chain, None, time, method="uniformization"))[0]
            scipy = (
                timed(partial(expm_multiply, time * chain.matrix.T, chain.initial))[0]
                if time < longest
                else "-"
            )
            row(
                name,
                time,
                ours,
                theirs,
                theirs / ours,
                stepping,
                scipy,
                f"{abs(result.value - vector).sum():.0e}",
            )


def against_stepping():
    heading("Chain", "States", "Steps", "Time over SciPy stepping's")
    generator = np.random.default_rng(0)
    for states in (10**4, 10**5):
        birth = sp.diags_array(
            [np.append(np.full(states - 1, 0.1), 1), np.full(states - 1, 0.9)], offsets=[0, 1]
        )
        shuffle = sp.csr_array(
            (np.ones(states), generator.permutation(states), np.arange(states + 1))
        )
        for name, matrix in (("permutation", shuffle), ("pure birth", birth.tocsr())):
            # A start on every state leaves the kernel nothing to skip.
            start = generator.dirichlet(np.ones(states))
            for steps in (1000, 5000):
                seconds = timed(partial(kd.transient, matrix, start, steps))[0]
                row(name, states, steps, seconds / (steps * seconds_per_step(matrix)))


def exponential():
    heading("Rows", "Time", "`expv`, s", "`expm_multiply`, s", "Speed-up", "Relative difference")
    matrix = convection_diffusion(317)
    vector = np.random.default_rng(0).random(matrix.shape[0])
    for time in (1e-5, 1e-4, 1e-3):
        ours, result = timed(partial(kd.expv, matrix, vector, time, tol=1e-11))
        theirs, value = timed(partial(expm_multiply, time * matrix, vector))
        difference = np.linalg.norm(result.value - value) / np.linalg.norm(value)
        row(matrix.shape[0], time, ours, theirs, theirs / ours, f"{difference:.0e}")


def published(folder):
    """Reproduce the two values of the Quantitative Verification Benchmark Set that take longest."""
    heading("Chain", "Probability", "Bound", "Published range", "Seconds")
    majority = kd.read_chain(Path(folder) / "majority.npz")
    for name, question, low, high in (
        (
            "cluster128",
            (kd.models.cluster(128), None, "!minimum", 2000),
            0.001072402434,
            0.001072402634,
        ),
        ("majority", (majority, None, "goal", 2100), 0.05429919306, 0.05429919326),
    ):
        seconds, result = timed(partial(kd.reachability, *question), repeats=1)
        row(name, f"{float(result):.11g}", f"{result.error:.0e}", f"{low} to {high}", seconds)
        assert low <= float(result) <= high


if __name__ == "__main__":
    print("tuned kernel:", kd.backends.warm_up())
    parts = {"storm": against_storm, "stepping": against_stepping, "expv": exponential}
    words = iter(sys.argv[1:] or parts)
    for word in words:
        published(next(words)) if word == "published" else parts[word]()
