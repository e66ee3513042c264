"""A large chain on MPI ranks, each of which builds only its own rows ('mpi' extra).

Usage: mpiexec -n 2 python -m mpi4py examples/ranks/queues.py [SIDE [BACKEND]]

Two queues in a row hold up to SIDE - 1 jobs each, so there are SIDE**2 states. The run reports
its time and the memory of its arrays, so it also serves as the benchmark of scaling.
"""

import sys
import tracemalloc

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

import kryduce as kd

comm = MPI.COMM_WORLD
side = int(sys.argv[1]) if sys.argv[1:] else 1000
backend = kd.backends.distributed(comm, sys.argv[2] if sys.argv[2:] else "numpy")
kd.backends.warm_up()
tracemalloc.start()

states = np.arange(side**2 * comm.rank // comm.size, side**2 * (comm.rank + 1) // comm.size)
first, second = np.divmod(states, side)
arrive, pass_on, leave = (
    0.9 * (first < side - 1),
    1.0 * (first > 0) * (second < side - 1),
    1.0 * (second > 0),
)
# Row numbers are this rank's own; column numbers are global.
rates = np.column_stack([arrive, pass_on, leave]).ravel()
targets = np.column_stack([states + side, states - side + 1, states - 1]).ravel() % side**2
rows = sp.csr_array((rates, targets, 3 * np.arange(states.size + 1)), shape=(states.size, side**2))

comm.Barrier()
began = MPI.Wtime()
start = np.full(states.size, 1 / side**2)
model = kd.aggregate(rows, start, kind="ctmc", horizon=300, backend=backend)
seconds = MPI.Wtime() - began
peak = comm.allreduce(tracemalloc.get_traced_memory()[1], MPI.MAX)
jobs = model.expectation(first + second, 300)
if comm.rank == 0:
    print(f"{comm.size} ranks, {side**2} states: size {model.size}, {model.products} products")
    print(f"{seconds:.2f} s, at most {peak / 1e6:.0f} MB of arrays on a rank; jobs: {jobs}")
