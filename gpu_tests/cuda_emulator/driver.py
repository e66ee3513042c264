"""The CUDA driver: g++ compiles kernels into shared libraries, and native/grid.cpp runs them."""

import ctypes
import functools
import hashlib
import os
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from gpu_tests.cuda_emulator import counters
from gpu_tests.cuda_emulator.entry_points import (
    Int,
    Pointer,
    creates_handle,
    entry_point,
    no_effect,
)
from gpu_tests.cuda_emulator.errors import failure
from gpu_tests.cuda_emulator.runtime import MAX_SHARED_BYTES, MAX_THREADS_PER_BLOCK
from gpu_tests.cuda_emulator.toolchain import NATIVE, BuildError, Toolchain, find_toolchain
from gpu_tests.cuda_emulator.views import write_long

# CUresult
_INVALID_VALUE, _NOT_FOUND = 1, 500
_ERROR_NAMES = {
    _INVALID_VALUE: ctypes.create_string_buffer(b"CUDA_ERROR_INVALID_VALUE"),
    _NOT_FOUND: ctypes.create_string_buffer(b"CUDA_ERROR_NOT_FOUND"),
}

_KERNEL_NAME = re.compile(r"__global__\s+void\s+(?:__launch_bounds__\s*\(.*?\)\s*)?(\w+)")
_DYNAMIC_SHARED_ARRAY = re.compile(r"extern\s+__shared__\s+(.*?)\[\s*\]")
_BARRIER = re.compile(r"__sync|__shfl")


class _Dimensions(ctypes.Structure):
    _fields_ = (("x", ctypes.c_uint), ("y", ctypes.c_uint), ("z", ctypes.c_uint))


class _Kernel(NamedTuple):
    launcher: ctypes.c_void_p
    has_barriers: bool


# Both are keyed by the handles that CuPy is given.
_modules: dict[int, ctypes.CDLL] = {}
_kernels: dict[int, _Kernel] = {}


# Compilation


def compile_module(
    source: str, options: Sequence[str] = (), *, name_expressions: Any = None, **_: Any
) -> Any:
    """Stand in for CuPy's call to NVRTC. Of the options, only macro definitions are used."""
    from cupy.cuda.function import Module

    if name_expressions:
        raise failure("kernel templates (name_expressions) are not implemented")
    macros = [option for option in options if option.startswith("-D")]
    toolchain = find_toolchain()
    name = hashlib.sha256(repr((source, macros)).encode()).hexdigest()[:32]
    try:
        library = toolchain.cached(f"kernel-{name}.so") or toolchain.build(
            f"kernel-{name}.so",
            [*_kernel_flags(toolchain), *macros, "-include", "prelude.h", "-shared", "kernel.cpp"],
            inputs={"kernel.cpp": _as_host_code(source)},
        )
    except BuildError as error:
        names = ", ".join(_KERNEL_NAME.findall(source))
        raise failure(f"g++ cannot compile the kernel {names}\n{error}") from None
    module = Module()
    module.load(bytes(library) + b"\0")  # our "binary image" is a path: see load_module
    return module


def _as_host_code(source: str) -> str:
    """Add to CUDA source a launcher for each kernel, and a flag that says how to run them."""
    # The size is known only at the launch, so reserve enough for any element type.
    lines = [_DYNAMIC_SHARED_ARRAY.sub(rf"static \1[{MAX_SHARED_BYTES}]", source)]
    lines.append('extern "C" {')
    lines.append(f"bool emulator_has_barriers = {'true' if _BARRIER.search(source) else 'false'};")
    for name in sorted(set(_KERNEL_NAME.findall(source))):
        lines.append(f"void emulator_launch_{name}(void** a) {{ emulator::call({name}, a); }}")
    lines.append("}\n")
    return "\n".join(lines)


@functools.cache
def _kernel_flags(toolchain: Toolchain) -> tuple[str, ...]:
    """The flags for kernels. The first call precompiles the headers that they all share."""
    # The cache comes first for the precompiled header, then our stand-ins for CuPy's headers.
    folders = (toolchain.cache, NATIVE, toolchain.cupy_headers, toolchain.cuda_headers)
    flags = (
        "-std=c++17",
        "-O1",
        "-fPIC",
        # CuPy's code is written for NVRTC, which is more lenient than g++.
        "-w",
        "-fpermissive",
        "-fno-strict-aliasing",
        *(f"-I{folder}" for folder in folders),
    )
    toolchain.build("prelude.h.gch", [*flags, "-x", "c++-header", NATIVE / "prelude.h"])
    return flags


@functools.cache
def grid_library() -> ctypes.PyDLL:
    """native/grid.cpp, compiled and loaded."""
    path = find_toolchain().build(
        "grid.so", ["-std=c++17", "-O2", "-shared", "-fPIC", NATIVE / "grid.cpp"]
    )
    # Global, because kernels link to its threadIdx. A PyDLL keeps the GIL during calls, so two
    # threads cannot be in the scheduler at once.
    library = ctypes.PyDLL(str(path), ctypes.RTLD_GLOBAL)
    address = ctypes.c_void_p
    library.emulator_run.argtypes = [address, address, _Dimensions, _Dimensions, ctypes.c_bool]
    library.emulator_run.restype = None
    return library


# Entry points

creates_handle("cuCtxGetCurrent")
no_effect("cuCtxSetCurrent", "cuModuleUnload")


@entry_point("cuGetErrorName", "cuGetErrorString")
def get_error_name(status: Int, result: Pointer) -> None:
    write_long(result, ctypes.addressof(_ERROR_NAMES[status]))


@entry_point("cuModuleLoadData")
def load_module(handle: Pointer, image: Pointer) -> None:
    module = ctypes.CDLL(os.fsdecode(ctypes.string_at(image)))
    _modules[id(module)] = module
    write_long(handle, id(module))


@entry_point("cuModuleGetFunction")
def get_kernel(handle: Pointer, module: Pointer, name: Pointer) -> int | None:
    library = _modules[module]
    launcher = getattr(library, f"emulator_launch_{ctypes.string_at(name).decode()}", None)
    if launcher is None:
        return _NOT_FOUND
    has_barriers = ctypes.c_bool.in_dll(library, "emulator_has_barriers").value
    kernel = _Kernel(ctypes.cast(launcher, ctypes.c_void_p), has_barriers)
    _kernels[id(kernel)] = kernel
    write_long(handle, id(kernel))
    return None


@entry_point("cuLaunchKernel")
def launch_kernel(
    kernel: Pointer,
    grid_x: Int, grid_y: Int, grid_z: Int,
    block_x: Int, block_y: Int, block_z: Int,
    shared_bytes: Int, stream: Pointer, arguments: Pointer,
) -> int | None:  # fmt: skip
    grid, block = (grid_x, grid_y, grid_z), (block_x, block_y, block_z)
    if (
        min(*grid, *block) < 1
        or block_x * block_y * block_z > MAX_THREADS_PER_BLOCK
        or shared_bytes > MAX_SHARED_BYTES
    ):
        return _INVALID_VALUE
    counters.count_launch()
    launcher, has_barriers = _kernels[kernel]
    grid_library().emulator_run(
        launcher, arguments, _Dimensions(*grid), _Dimensions(*block), has_barriers
    )
    return None
