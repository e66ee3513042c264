"""Starts MPI ranks on the loopback interface."""

import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

# The mpich wheel puts its launcher beside the interpreter.
MPIEXEC = shutil.which("mpiexec", path=str(Path(sys.executable).parent))
LOOPBACK = ["-launcher", "fork", "-iface", "lo", "-hosts", "127.0.0.1"]


@pytest.mark.skipif(
    not (MPIEXEC and find_spec("mpi4py")), reason="needs the 'mpi' and 'dev' extras"
)
@pytest.mark.parametrize(
    "ranks", [2, *(pytest.param(count, marks=pytest.mark.slow) for count in (1, 3))]
)
def test_ranks_agree_with_one_process(ranks):
    script = Path(__file__).with_name("on_ranks.py")
    line = [MPIEXEC, *LOOPBACK, "-n", str(ranks), sys.executable, "-m", "mpi4py", script]
    settings = {**os.environ, "UCX_NET_DEVICES": "lo", "MPIEXEC_TIMEOUT": "150"}
    done = subprocess.run(
        line, env=settings, capture_output=True, text=True, timeout=170, check=False
    )
    assert (done.returncode, done.stdout.count("passed")) == (0, ranks), done.stderr
