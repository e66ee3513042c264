"""Times adaptive finite state projection beside solves on the smallest box that suffices.

The box is found beforehand, and its search is not timed. SciPy's `expm_multiply` is timed on it
for a part of the time and scaled up, since its work is in proportion to the time.

Usage: python examples/benchmarks/reactions.py [NAME ...]
"""

import sys
import tracemalloc
from functools import partial
from statistics import geometric_mean

import numpy as np
from scipy.sparse.linalg import expm_multiply
from timing import heading, row, timed

import kryduce as kd

TOL = 1e-6
PEER_SECONDS = 3.0

# The reactions, the counts that are not 0 at first, and a time by which the network has settled.
NETWORKS = {
    "gene": (["0 -> M @ 10", "M -> 0 @ 1", "M -> M + P @ 4", "P -> 0 @ 0.1"], {}, 200),
    "small gene": (["0 -> M @ 2", "M -> 0 @ 1", "M -> M + P @ 5", "P -> 0 @ 0.1"], {}, 100),
    "toggle": (
        [
            "0 -> U; 10 + 200 / (1 + (V/50)^2)",
            "0 -> V; 10 + 200 / (1 + (U/50)^2)",
            "U -> 0 @ 1",
            "V -> 0 @ 1",
        ],
        {},
        100,
    ),
    "small toggle": (
        ["0 -> U; 50 / (1 + V^2.5)", "0 -> V; 16 / (1 + U)", "U -> 0 @ 1", "V -> 0 @ 1"],
        {},
        100,
    ),
    "cascade": (["0 -> A @ 3", "A -> B @ 1", "B -> C @ 1", "C -> D @ 1", "D -> 0 @ 1"], {}, 30),
    "repressor": (
        [
            "G -> G + M @ 3",
            "M -> 0 @ 1",
            "M -> M + P @ 2",
            "P -> 0 @ 0.4",
            "2 P <-> D @ 0.02, 0.5",
            "G + D <-> R @ 0.1, 0.5",
        ],
        {"G": 1},
        100,
    ),
}


def network(lines, counts):
    sides = " ".join(line.replace(";", "@").partition("@")[0] for line in lines)
    species = [word for word in sides.split() if word.isalpha()]
    return kd.reactions(lines, initial=dict.fromkeys(species, 0) | counts)


def smallest_box(model, time):
    """Return the tightest bounds that lose less than the tolerance, with a like flow past each.

    The flows are read from the time that a finer projection spends in each state.
    """
    spent = kd.transient(model, None, time, cumulative=True, tol=TOL / 100)
    states = np.array(list(spent.axes.states.variables.values()))
    source, rate, targets = model.moves(states)
    flows = spent.value[source] * rate
    # past[i][b] is the expected number of times that species i passes b.
    past = [
        np.append(np.bincount(old[source][new > old[source]], flows[new > old[source]]), 0)
        for old, new in zip(states, targets, strict=True)
    ]

    def bounds(most):
        counts = [np.flatnonzero(flow > most) for flow in past]
        return {
            v.name: int(c.max(initial=0)) + 1 for v, c in zip(model.variables, counts, strict=True)
        }

    # A path that passes a bound may do so many times, so the flow allowed is settled by solving.
    low, high = TOL / (2 * len(past)), 100 * TOL
    for _ in range(5):
        most = (low * high) ** 0.5
        result = kd.transient(model.build(bounds=bounds(most)), None, time, tol=TOL / 100)
        low, high = (most, high) if 1 - result.value.sum() < TOL else (low, most)
    return bounds(low)


def scipy_seconds(chain, time):
    matrix, share = chain.matrix.T.tocsr(), min(200 / (chain.exit_rate * time), 1)
    # A spread-out start has no subnormal entries, which would slow SciPy down.
    start = np.full(chain.states, 1 / chain.states)
    seconds = timed(partial(expm_multiply, share * time * matrix, start), repeats=1)[0]
    longer = min(share * max(PEER_SECONDS / seconds, 1), 1)
    return timed(partial(expm_multiply, longer * time * matrix, start), repeats=1)[0] / longer


def peak_megabytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main(names):
    heading(
        *("Network", "Species", "States kept", "Bound", "Seconds", "Peak, MB", "Box"),
        *("Box built and solved, s", "Over the box", "`expm_multiply`, s", "Speed-up"),
    )
    gains = []
    for name in names or NETWORKS:
        lines, counts, time = NETWORKS[name]
        model = network(lines, counts)
        bounds = smallest_box(model, time)
        chain, adaptive = (
            model.build(bounds=bounds),
            partial(kd.transient, model, None, time, tol=TOL),
        )
        ours, result = timed(adaptive)
        on_box = timed(
            lambda m=model, b=bounds, t=time: kd.transient(m.build(bounds=b), None, t, tol=TOL)
        )[0]
        theirs = scipy_seconds(chain, time)
        gains.append(theirs / ours)
        row(
            *(name, len(bounds), result.value.size, f"{result.error:.1e}", ours),
            *(peak_megabytes(adaptive), chain.states, on_box, ours / on_box, theirs, gains[-1]),
        )
    print(f"\nSpeed-up over `expm_multiply`, in the geometric mean: {geometric_mean(gains):.1f}")


if __name__ == "__main__":
    main(sys.argv[1:])
