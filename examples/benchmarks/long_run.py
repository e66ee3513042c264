"""Times `steady_state` and `reward_until` beside Storm. Needs the 'bench' extra.

Usage: python examples/benchmarks/long_run.py [storm] [memory]

Both tools start from a built model and are asked for 1e-8. Storm runs in its own process, which
is stopped after `PATIENCE` seconds. Its plain mode has no bound; its sound mode has one.
"""

import itertools
import multiprocessing
import resource
import sys
from functools import reduce

import numpy as np
import scipy.sparse as sp
from chains import tandem
from scipy.sparse.csgraph import breadth_first_order
from timing import heading, row, timed

import kryduce as kd

TOL, PATIENCE = 1e-8, 12.0


def kanban(cards=3):
    """Ciardo and Tilgner's four kanban cells, with the throughput as the reward."""
    # A cell counts its parts in work, in rework and done.
    cell = [parts for parts in itertools.product(range(cards + 1), repeat=3) if sum(parts) <= cards]

    def move(*change):
        return sp.csr_array(
            np.all(np.array(cell)[:, None] + change == np.array(cell), axis=2) * 1.0
        )

    def jointly(moves):
        same = sp.eye_array(len(cell))
        return reduce(lambda a, b: sp.kron(a, b, "csr"), (moves.get(k, same) for k in range(4)))

    enter, leave = move(1, 0, 0), move(0, 0, -1)
    arrivals = jointly({0: enter})
    rates = arrivals + 0.9 * jointly({3: leave})
    rates += 0.4 * jointly({0: leave, 1: enter, 2: enter})
    rates += 0.5 * jointly({1: leave, 2: leave, 3: enter})
    for index, speed in enumerate((1.2, 1.4, 1.3, 1.1)):
        work = speed * (0.3 * move(-1, 1, 0) + 0.7 * move(-1, 0, 1)) + 0.3 * move(1, -1, 0)
        rates += jointly({index: work})
    kept = breadth_first_order(rates, 0, return_predecessors=False)
    return kd.Chain(rates[kept][:, kept], kind="ctmc", initial=0), arrivals.sum(axis=1)[kept]


def random_chain(states, targets):
    """A DTMC with random probabilities, from each state to the states in its row of `targets`."""
    weights = np.random.default_rng(1).random(targets.size)
    starts = np.arange(0, targets.size + 1, targets.shape[1], dtype=np.int32)
    matrix = sp.csr_array((weights, targets.ravel(), starts), shape=(states, states))
    return kd.Chain(matrix, normalize=True, initial=0)


def acyclic(states=200_000):
    """A DTMC that hops forward until its last state, which is the target."""
    hops = np.random.default_rng(0).integers(1, 200, (states, 4))
    chain = random_chain(states, np.minimum(np.arange(states)[:, None] + hops, states - 1))
    return chain, np.arange(states) == states - 1


def questions():
    """Yield a name, a chain, and the reward to average or else the target to wait for."""
    cluster = kd.models.cluster(64)
    yield "cluster64, premium service", cluster, cluster.reward("premium"), None
    yield "kanban3, throughput", *kanban(), None
    yield "tandem 255, jobs", tandem(255), np.sum(np.divmod(np.arange(255.0**2), 255), axis=0), None
    chain, target = acyclic()
    yield "acyclic, steps to the end", chain, None, target


def storm_model(chain, reward, target):
    from stormpy.developer import storage

    continuous = chain.kind == "ctmc"
    matrix = chain.matrix - sp.diags_array(chain.matrix.diagonal() * continuous)
    entries, builder = matrix.tocsr().sorted_indices().tocoo(), storage.SparseMatrixBuilder[float]()
    for entry in zip(
        entries.row.tolist(), entries.col.tolist(), entries.data.tolist(), strict=True
    ):
        builder.add_next_value(*entry)
    labels = storage.StateLabeling(chain.states)
    for name, mask in (("init", chain.initial), ("target", [] if target is None else target)):
        labels.add_label(name)
        labels.set_states(name, storage.BitVector(chain.states, np.flatnonzero(mask).tolist()))
    reward = np.ones(chain.states) if reward is None else reward
    rewards = {"": storage.SparseRewardModel[float](reward.tolist())}
    parts = storage.SparseModelComponents[float](builder.build(), labels, rewards, continuous)
    return (storage.SparseCtmc if continuous else storage.SparseDtmc)[float](parts)


def run_storm(pipe, sound, chain, reward, target):
    import stormpy

    stormpy.developer.set_from_exploded_string(["--precision", str(TOL)])
    model = storm_model(chain, reward, target)
    question = stormpy.parse_properties("R=? [LRA]" if target is None else 'R=? [F "target"]')[0]
    environment = stormpy.environments.sound() if sound else stormpy.Environment()
    environment.solver().native().precision = stormpy.Rational(TOL)
    pipe.send("built")
    seconds, found = timed(lambda: stormpy.model_checking(model, question, environment=environment))
    pipe.send((seconds, found.get_value(int(chain.initial.argmax()))))


def storm(*arguments):
    """Return Storm's seconds and value, or None if it takes too long."""
    context = multiprocessing.get_context("spawn")
    mine, theirs = context.Pipe()
    process = context.Process(target=run_storm, args=(theirs, *arguments))
    process.start()
    theirs.close()
    mine.recv()
    outcome = mine.recv() if mine.poll(PATIENCE) else None
    process.kill()
    process.join()
    return outcome


def against_storm():
    peers = [
        f"{mode} Storm{part}"
        for mode in ("Plain", "Sound")
        for part in (", s", " / ours", "'s error")
    ]
    heading("Question", "States", "kryduce, s", "Bound", *peers)
    for name, chain, reward, target in questions():

        def ask(chain=chain, reward=reward, target=target):
            if target is None:
                return kd.steady_state(chain, reward=reward, tol=TOL)
            return kd.reward_until(chain, None, target, rtol=TOL)

        ask()  # loads the kernels
        seconds, found = timed(ask)
        cells = []
        for sound in (False, True):
            if outcome := storm(sound, chain, reward, target):
                cells += outcome[0], outcome[0] / seconds, abs(outcome[1] - float(found))
            else:
                cells += f"over {PATIENCE:.0f}", f"over {PATIENCE / seconds:.0f}", ""
        row(name, chain.states, seconds, found.error, *cells)


def large_steady_state(states=10**6):
    """Print the peak memory of a whole process that builds a random chain and solves it."""
    targets = np.random.default_rng(0).integers(0, states, (states, 10), dtype=np.int32)
    chain = random_chain(states, targets)
    seconds, found = timed(lambda: kd.steady_state(chain, tol=TOL), repeats=1)
    heading("States", "Transitions", "Seconds", "Bound", "Peak memory, GB")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    row(states, chain.matrix.nnz, seconds, found.error, peak)


if __name__ == "__main__":
    parts = {"memory": large_steady_state, "storm": against_storm}
    for word in sys.argv[1:] or parts:
        parts[word]()
