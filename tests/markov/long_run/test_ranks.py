"""The long run on three MPI ranks, on the loopback interface."""

import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.backends.test_distributed import LOOPBACK, MPIEXEC


@pytest.mark.slow
@pytest.mark.skipif(
    not (MPIEXEC and find_spec("mpi4py")), reason="needs the 'mpi' and 'dev' extras"
)
def test_ranks_share_the_iteration():
    program = [sys.executable, "-m", "mpi4py", "-m", "tests.markov.long_run.on_ranks"]
    done = subprocess.run(
        [MPIEXEC, *LOOPBACK, "-n", "3", *program],
        cwd=Path(__file__).parents[3],
        env={**os.environ, "UCX_NET_DEVICES": "lo", "MPIEXEC_TIMEOUT": "100"},
        capture_output=True,
        text=True,
        timeout=120,
        check=False,
    )
    assert (done.returncode, done.stdout.count("passed")) == (0, 3), done.stderr
