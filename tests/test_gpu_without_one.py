"""What can be shown about the GPU path on a machine with no GPU."""

import ctypes
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

import kryduce as kd
from kryduce.backends.cpu.backend import NumpyBackend
from kryduce.backends.cuda import steppers
from tests.reference import distance, exact, random_chain

# Runs the threads of a launch one after another.
SHIM = """
#define __global__
static struct { unsigned x; } blockIdx, blockDim, threadIdx;
%s
extern "C" void launch(unsigned grid, unsigned block, long long rows, long long* starts,
    int* columns, double* values, double* x, double* y, double weight, double* total) {
  blockDim.x = block;
  for (blockIdx.x = 0; blockIdx.x < grid; blockIdx.x++)
    for (threadIdx.x = 0; threadIdx.x < block; threadIdx.x++)
      multiply(rows, starts, columns, values, x, y, weight, total);
}
"""


def on_the_cpu(source, folder):
    if not (compiler := shutil.which("c++")):
        pytest.skip("no C++ compiler")
    (folder / "shim.cpp").write_text(SHIM % source)
    subprocess.run(
        [compiler, "-shared", "-fPIC", "-o", "shim.so", "shim.cpp"], cwd=folder, check=True
    )
    library = ctypes.CDLL(str(folder / "shim.so"))

    def launch(grid, block, arguments):
        # CuPy passes each argument as the type that it has, and converts none.
        assert [str(argument.dtype) for argument in arguments] == [
            "int64",
            "int64",
            "int32",
            *["float64"] * 5,
        ]
        assert all(argument.flags.c_contiguous for argument in arguments)
        converted = (
            ctypes.c_void_p(x.ctypes.data) if x.ndim else np.ctypeslib.as_ctypes_type(x.dtype)(x)
            for x in arguments
        )
        library.launch(*grid, *block, *converted)

    return launch


def test_the_kernels_source_steps_a_chain(tmp_path):
    backend, launch = NumpyBackend(), on_the_cpu(steppers.kernel_source(), tmp_path)
    assert steppers.disagreement(backend, launch) < 1e-14
    backend.stepper = lambda matrix, _: steppers.CudaStepper(backend, matrix, launch)
    matrix, start = random_chain("hub", "ctmc", np.random.default_rng(0))
    for method in ("aggregation", "uniformization"):
        found = kd.transient(matrix, start, 9, method=method, backend=backend)
        assert distance(found.value, exact(matrix, start, 9)) <= found.error <= 1e-8


@pytest.mark.parametrize(
    "fault", [("entry < stop", "entry + SLICE < stop"), ("total[row] +=", "total[row] =")]
)
def test_the_self_check_catches_a_planted_fault(tmp_path, fault):
    launch = on_the_cpu(steppers.kernel_source().replace(*fault), tmp_path)
    assert steppers.disagreement(NumpyBackend(), launch) > 1e-9


@pytest.mark.skipif(not shutil.which("nvcc"), reason="no CUDA compiler")
def test_the_kernel_compiles(tmp_path):
    (tmp_path / "step.cu").write_text(steppers.kernel_source())
    subprocess.run(["nvcc", "--ptx", "step.cu"], cwd=tmp_path, check=True)
    assert ".entry multiply" in (tmp_path / "step.ptx").read_text()


@pytest.mark.skipif(
    not (find_spec("cupy") and find_spec("nvmath")), reason="CuPy or nvmath-python is not installed"
)
def test_calls_bind_to_the_real_signatures():
    script = Path(__file__).with_name("cupy_signatures.py")
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
