"""Times `aggregate` and one `distribution` at 10^5 steps, in turns with another checkout.

Usage: python examples/benchmarks/against_release.py OTHER/src [CHAIN or FILE ...]
"""

import os
import pickle
import statistics
import subprocess
import sys
import tracemalloc
from time import perf_counter

STEPS = 10**5


def serve():
    """Answer each chain that comes in with the best seconds of a turn, or with the peak bytes."""
    import kryduce as kd

    def solve():
        began = perf_counter()
        kd.aggregate(matrix, start, horizon=STEPS, tol=1e-8).distribution(STEPS)
        return perf_counter() - began

    kd.backends.warm_up()
    while request := pickle.load(sys.stdin.buffer):
        matrix, start, wants_memory = request
        if wants_memory:
            tracemalloc.start()
        times = [solve()]
        while sum(times) < 0.15:
            times.append(solve())
        print(tracemalloc.get_traced_memory()[1] if wants_memory else min(times), flush=True)
        tracemalloc.stop()


def ask(worker, request):
    pickle.dump(request, worker.stdin)
    worker.stdin.flush()
    return float(worker.stdout.readline()) if request else worker.wait()


def main(other, names):
    from chains import CHAINS, named
    from timing import heading, row

    line, pipes = [sys.executable, __file__], {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    settings = os.environ, {**os.environ, "PYTHONPATH": other}
    workers = [subprocess.Popen(line, env=each, **pipes) for each in settings]
    heading("Chain", "Seconds", "The other, s", "Speed-up", "Peak, MB", "The other, MB")
    ratios = []
    for name, given in map(named, names or CHAINS):
        chain, turns = given.uniformized(), []
        while len(turns) < 5 or (len(turns) < 15 and sum(map(sum, turns)) < 20):
            turns.append([ask(worker, (chain.matrix, chain.initial, False)) for worker in workers])
        # The machine's load drifts, so only the times of one turn can be compared.
        ours, theirs = sorted(turns, key=lambda turn: turn[1] / turn[0])[len(turns) // 2]
        peaks = (ask(worker, (chain.matrix, chain.initial, True)) / 1e6 for worker in workers)
        ratios.append(theirs / ours)
        row(name, ours, theirs, ratios[-1], *peaks)
    print(f"\ngeometric mean: {statistics.geometric_mean(ratios):.2f}")
    for worker in workers:
        ask(worker, None)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:]) if sys.argv[1:] else serve()
