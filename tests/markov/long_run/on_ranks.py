"""What each MPI rank runs for `test_ranks`. It raises if anything is wrong."""

import numpy as np
import pytest
from mpi4py import MPI

import kryduce as kd
from tests.markov.long_run.test_questions import FORK
from tests.markov.long_run.test_solvers import level, queues

comm = MPI.COMM_WORLD
backend = kd.backends.distributed(comm)


def own(states):
    """Return this rank's rows, of which the middle rank has none."""
    cuts = [0, 0.6, 0.6, 1]
    return slice(round(cuts[comm.rank] * states), round(cuts[comm.rank + 1] * states))


chain, truth = queues(level(5), level(6), level(7))
part = own(chain.states)
rows, options = chain.matrix[part], {"method": "iteration", "backend": backend}
found = kd.steady_state(rows, **options)
assert found.factorizations == 0 and len(set(comm.allgather(found.error))) == 1
assert comm.allreduce(abs(found.value - truth[part]).sum()) <= found.error <= 1e-8
reward = np.cos(np.arange(chain.states))
found = kd.steady_state(rows, reward=reward[part], backend=backend)
assert abs(float(found) - truth @ reward) <= found.error <= 1e-8

# Fewer unknowns than ranks.
rows = queues(level(3))[0].matrix[own(3)]
found = kd.reward_until(rows, "all", [2], **options)
assert found.converged and np.all(abs(found.value - np.array([4, 3, 0])[own(3)]) <= found.error)

rows = np.array(FORK)[own(4)]
assert [states.tolist() for states in kd.closed_classes(rows, backend=backend)] == [[1], [2, 3]]
with pytest.raises(kd.InputError, match="2 closed classes"):
    kd.steady_state(rows, backend=backend)
print("passed")
