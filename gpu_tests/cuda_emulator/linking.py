"""Route CuPy's calls into CUDA to the handlers. Only this process's memory is changed.

Every CUDA function becomes a jump through a slot, a pointer that holds its callback's address.
"""

import ctypes
import hashlib
import mmap
import os
import re
import struct
from collections.abc import Iterable

from gpu_tests.cuda_emulator.entry_points import callback_address
from gpu_tests.cuda_emulator.errors import SetupError
from gpu_tests.cuda_emulator.toolchain import Toolchain, run

# CuPy looks these up at run time, so nm does not list them among its imports.
_LOOKED_UP = {
    "cusolver": ("cusolverDnXgeev", "cusolverDnXgeev_bufferSize"),
    "cusparse": (
        "cusparseCreateCsc",
        "cusparseDenseToSparse_analysis",
        "cusparseDenseToSparse_bufferSize",
        "cusparseDenseToSparse_convert",
        "cusparseSparseToDense",
        "cusparseSparseToDense_bufferSize",
        "cusparseSpGEAM",
        "cusparseSpGEAM_bufferSize",
        "cusparseSpGEAM_createDescr",
        "cusparseSpGEAM_destroyDescr",
        "cusparseSpGEAM_nnz",
        "cusparseSpMatSetAttribute",
        "cusparseSpSM_analysis",
        "cusparseSpSM_bufferSize",
        "cusparseSpSM_createDescr",
        "cusparseSpSM_destroyDescr",
        "cusparseSpSM_solve",
    ),
}
_MAJOR_VERSIONS = {"cublas": 13, "curand": 10, "cusolver": 12, "cusparse": 12}
# These only turn a status into text, and work without a driver.
_LEFT_REAL = ("cudaGetErrorName", "cudaGetErrorString")

_STUB = """
    .text
    .globl {name}
    .type {name}, @function
{name}:
    jmp *.Lslot_{name}(%rip)
    .data
    .globl slot_{name}
slot_{name}:
.Lslot_{name}:
    .quad 0
"""
_NO_EXECUTABLE_STACK = '.section .note.GNU-stack, "", @progbits\n'

_libc = ctypes.CDLL(None, use_errno=True)
_libc.malloc.argtypes = [ctypes.c_size_t]
_libc.malloc.restype = ctypes.c_void_p
_libc.mprotect.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]

_slots: list[ctypes.c_void_p] = []


def load_stub_libraries(toolchain: Toolchain) -> None:
    """Load stand-ins for NVIDIA's libraries. The loader then finds their names already taken."""
    driver_header = (toolchain.cuda_headers / "cuda.h").read_text(errors="replace")
    _load_stub(toolchain, "libcuda.so.1", re.findall(r"\bcu[A-Z]\w+", driver_header))
    # Never called, but loaded as dependencies of the others.
    _load_stub(toolchain, "libcublasLt.so.13", [])
    _load_stub(toolchain, "libnvJitLink.so.13", [])
    for library, version in _MAJOR_VERSIONS.items():
        imports = run("nm", "--dynamic", "--undefined-only", toolchain.extension(f"libs/{library}"))
        names = [*re.findall(rf" U ({library}\w+)", imports), *_LOOKED_UP.get(library, ())]
        _load_stub(toolchain, f"lib{library}.so.{version}", names)


def _load_stub(toolchain: Toolchain, soname: str, names: Iterable[str]) -> None:
    names = sorted(set(names))
    assembly = "".join(_STUB.format(name=name) for name in names) + _NO_EXECUTABLE_STACK
    path = toolchain.build(
        # The names depend on the CUDA headers, which are not part of the cache's key.
        f"{hashlib.sha256(assembly.encode()).hexdigest()[:8]}-{soname}",
        ["-shared", "stub.s", f"-Wl,-soname,{soname}", "-Wl,--version-script=stub.map"],
        # CuPy asks for symbols whose version is the library's name.
        inputs={"stub.s": assembly, "stub.map": f"{soname} {{ global: *; }};"},
    )
    library = ctypes.CDLL(str(path))
    for name in names:
        _connect(ctypes.c_void_p.in_dll(library, f"slot_{name}"), name)


def redirect_runtime(toolchain: Toolchain) -> None:
    """Overwrite the start of each runtime function with a jump.

    The wheel links the CUDA runtime statically, so no stub library can take its place.
    """
    path = toolchain.extension("api/runtime")
    symbols = run("nm", path)
    functions = re.findall(r"^(\w+) t (cuda[A-Z]\w+)$", symbols, re.MULTILINE)
    anchor = re.search(r"^(\w+) T PyInit_runtime$", symbols, re.MULTILINE)
    if not functions or anchor is None:
        raise SetupError(f"{path} has no symbols for the CUDA runtime; use the published wheel")
    # The functions are private, so locate them from the one symbol that is exported.
    anchor_address = ctypes.cast(ctypes.CDLL(str(path)).PyInit_runtime, ctypes.c_void_p).value or 0
    load_address = anchor_address - int(anchor[1], 16)
    for offset, name in functions:
        if name not in _LEFT_REAL:
            slot = _libc.malloc(ctypes.sizeof(ctypes.c_void_p))  # must outlive the interpreter
            _connect(ctypes.c_void_p.from_address(slot), name)
            jump = b"\x48\xa1" + struct.pack("<Q", slot) + b"\xff\xe0"  # mov rax, [slot]; jmp rax
            _overwrite_code(load_address + int(offset, 16), jump)


def _overwrite_code(address: int, code: bytes) -> None:
    page = address - address % mmap.PAGESIZE

    def protect(access: int) -> None:
        if _libc.mprotect(page, address + len(code) - page, mmap.PROT_READ | access) != 0:
            raise SetupError(f"cannot patch the CUDA runtime: {os.strerror(ctypes.get_errno())}")

    protect(mmap.PROT_WRITE)
    ctypes.memmove(address, code, len(code))
    protect(mmap.PROT_EXEC)


def _connect(slot: ctypes.c_void_p, name: str) -> None:
    slot.value = callback_address(name)
    _slots.append(slot)


def disconnect(replacement: int) -> None:
    """Send all further calls to the C function at this address."""
    for slot in _slots:
        slot.value = replacement
