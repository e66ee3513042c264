"""Put the emulator under CuPy, in the order that loading requires."""

import atexit
import ctypes
import importlib
import os
import sys
from typing import Any

# Importing these modules registers their entry points.
from gpu_tests.cuda_emulator import cublas, cusolver, cusparse, driver, linking, runtime, thrust  # noqa: F401
from gpu_tests.cuda_emulator.entry_points import raise_failures_through
from gpu_tests.cuda_emulator.errors import SetupError, failure, print_failures
from gpu_tests.cuda_emulator.toolchain import find_toolchain

# CuPy's bindings, and the error that each raises for a bad status.
_ERROR_CLASSES = {
    "api.runtime": "CUDARuntimeError",
    "api.driver": "CUDADriverError",
    "libs.cublas": "CUBLASError",
    "libs.curand": "CURANDError",
    "libs.cusolver": "CUSOLVERError",
    "libs.cusparse": "CuSparseError",
}


def install() -> None:
    if "cupy" in sys.modules:
        raise SetupError("CuPy was imported before the emulator")
    toolchain = find_toolchain()
    os.environ["CUDA_PATH"] = str(toolchain.cuda_root)
    # CUB is precompiled device code. Without it, CuPy generates its reductions as source.
    os.environ["CUPY_ACCELERATORS"] = ""

    # CuPy still frees memory and handles while the interpreter, and with it the callbacks, is
    # taken apart. Registered first, this runs after the program's own exit functions.
    succeed = ctypes.cast(driver.grid_library().emulator_succeed, ctypes.c_void_p).value or 0
    atexit.register(linking.disconnect, succeed)
    atexit.register(print_failures)

    linking.load_stub_libraries(toolchain)
    linking.redirect_runtime(toolchain)
    _patch_cupy()


def _patch_cupy() -> None:
    import cupy.cuda.compiler
    import cupy.cuda.thrust

    for binding, error_class in _ERROR_CLASSES.items():
        module = importlib.import_module(f"cupy_backends.cuda.{binding}")
        raise_failures_through(getattr(module, error_class))
    cupy.cuda.compiler._compile_module_with_cache = driver.compile_module
    cupy.cuda.thrust.sort = thrust.sort
    cupy.cuda.thrust.argsort = thrust.argsort
    cupy.cuda.thrust.lexsort = thrust.lexsort
    cupy.random.default_rng = _refuse_random_generator

    from cupyx.scipy.sparse._compressed import _compressed_sparse_matrix

    _compressed_sparse_matrix.sum_duplicates = cusparse.sum_duplicates


def _refuse_random_generator(seed: Any = None) -> None:
    # It runs precompiled device code and ignores the status, so it would quietly return NaN.
    raise failure("cupy.random.default_rng is not implemented")
