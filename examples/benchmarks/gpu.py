"""Times `aggregate` on a GPU beside the CPU and beside CuPy stepping, at 10^5 steps.

Usage: python examples/benchmarks/gpu.py [WORKSTATIONS ...]

The default sizes give about 10^5, 10^6 and 10^7 states.
"""

import sys
from functools import partial

from timing import heading, row, timed

import kryduce as kd

STEPS, SAMPLE = 10**5, 500


def solve(chain, backend):
    model = kd.aggregate(chain.matrix, chain.initial, horizon=STEPS, backend=backend)
    return backend.to_host(model.distribution(STEPS))  # the copy waits for the device


def step(gpu, transposed, vector):
    for _ in range(SAMPLE):
        vector = transposed @ vector
    return gpu.scalar(vector[0])


def main(sizes):
    gpu, cpu = kd.backends.resolve("cupy"), kd.backends.resolve("numpy")
    kd.backends.warm_up()
    solve(kd.models.rsvp().uniformized(), gpu)
    heading("States", "GPU, s", "CPU, s", "Speed-up", "CuPy stepping, s", "Speed-up", "Distance")
    for size in sizes:
        chain = kd.models.cluster(size).uniformized()
        (seconds, answer), (on_cpu, reference) = (
            timed(partial(solve, chain, b)) for b in (gpu, cpu)
        )
        operands = gpu.sparse(chain.matrix.T.tocsr()), gpu.to_device(chain.initial)
        stepping = timed(partial(step, gpu, *operands))[0] * STEPS / SAMPLE
        row(
            chain.states,
            seconds,
            on_cpu,
            on_cpu / seconds,
            stepping,
            stepping / seconds,
            f"{abs(answer - reference).sum():.0e}",
        )


if __name__ == "__main__":
    try:
        main([int(word) for word in sys.argv[1:]] or (52, 166, 527))
    except kd.BackendError as error:
        sys.exit(str(error))
