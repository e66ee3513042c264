"""Run the real CuPy wheel without a GPU, on a mock CUDA inside the same process.

Start programs with ``python -m gpu_tests.cuda_emulator``. Importing the package installs nothing;
it only gives tests the counters.
"""

from gpu_tests.cuda_emulator.counters import counts, reset

__all__ = ["counts", "reset"]
