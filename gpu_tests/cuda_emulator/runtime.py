"""The CUDA runtime: two devices without peer access, whose memory is host memory.

Every call finishes before it returns, so streams and events have nothing to do.
"""

import ctypes
import os
import threading
from typing import NamedTuple

from gpu_tests.cuda_emulator import counters
from gpu_tests.cuda_emulator.entry_points import (
    Int,
    Long,
    Pointer,
    creates_handle,
    entry_point,
    no_effect,
)
from gpu_tests.cuda_emulator.views import write_int, write_long

CUDA_VERSION = 13000
DEVICE_COUNT = 2
DEVICE_BYTES = int(os.environ.get("CUDA_EMULATOR_MEMORY", 16 * 2**30))
MAX_THREADS_PER_BLOCK = 1024
MAX_SHARED_BYTES = 48 * 1024
WARP_SIZE = 32

_ALIGNMENT = 512

# cudaError_t
_OUT_OF_MEMORY, _INVALID_DEVICE = 2, 101
# cudaMemcpyKind
_HOST_TO_HOST, _HOST_TO_DEVICE, _DEVICE_TO_HOST, _DEVICE_TO_DEVICE, _INFER_KIND = range(5)
# cudaMemoryType
_UNREGISTERED_MEMORY, _DEVICE_MEMORY = 0, 2
# cudaDeviceAttr. The rest read as zero, which mostly means "not supported".
_ATTRIBUTES = {
    1: MAX_THREADS_PER_BLOCK,
    8: MAX_SHARED_BYTES,
    10: WARP_SIZE,
    16: 108,  # multiprocessors
    75: 8,  # compute capability, major
    76: 0,  # compute capability, minor
}
# The layout of cudaDeviceProp in CUDA 13.
_PROPERTIES_BYTES, _WARP_SIZE_OFFSET = 1008, 308

_libc = ctypes.CDLL(None)
_libc.aligned_alloc.argtypes = [ctypes.c_size_t, ctypes.c_size_t]
_libc.aligned_alloc.restype = ctypes.c_void_p
_libc.free.argtypes = [ctypes.c_void_p]
_libc.free.restype = None


class _Allocation(NamedTuple):
    size: int
    device: int


class _PointerAttributes(ctypes.Structure):
    _fields_ = (
        ("memory_type", ctypes.c_int32),
        ("device", ctypes.c_int32),
        ("device_pointer", ctypes.c_uint64),
        ("host_pointer", ctypes.c_uint64),
    )


class _ThreadState(threading.local):
    device = 0


_thread = _ThreadState()
_allocations: dict[int, _Allocation] = {}


# Devices


@entry_point("cudaDriverGetVersion", "cudaRuntimeGetVersion", "cuDriverGetVersion")
def get_version(version: Pointer) -> None:
    write_int(version, CUDA_VERSION)


@entry_point("cudaGetDeviceCount")
def get_device_count(count: Pointer) -> None:
    write_int(count, DEVICE_COUNT)


@entry_point("cudaGetDevice", "cuCtxGetDevice")
def get_device(device: Pointer) -> None:
    write_int(device, _thread.device)


@entry_point("cudaSetDevice")
def set_device(device: Int) -> int | None:
    if not 0 <= device < DEVICE_COUNT:
        return _INVALID_DEVICE
    _thread.device = device
    return None


@entry_point("cudaDeviceGetPCIBusId")
def get_bus_id(text: Pointer, length: Int, device: Int) -> None:
    name = f"0000:{device + 1:02x}:00.0\0".encode()
    ctypes.memmove(text, name, min(len(name), length))


@entry_point("cudaDeviceGetAttribute")
def get_device_attribute(value: Pointer, attribute: Int) -> None:
    write_int(value, _ATTRIBUTES.get(attribute, 0))


@entry_point("cudaGetDeviceProperties")
def get_device_properties(properties: Pointer) -> None:
    name = b"cuda_emulator"
    ctypes.memset(properties, 0, _PROPERTIES_BYTES)
    ctypes.memmove(properties, name, len(name))
    write_int(properties + _WARP_SIZE_OFFSET, WARP_SIZE)


@entry_point("cudaDeviceCanAccessPeer")
def can_access_peer(answer: Pointer) -> None:
    # The stricter case: CuPy then refuses to mix arrays from different devices.
    write_int(answer, False)


# Memory


def _allocate(size: int) -> int | None:
    return _libc.aligned_alloc(_ALIGNMENT, size + -size % _ALIGNMENT)


def _free_bytes() -> int:
    allocations = _allocations.copy().values()  # a copy, as other threads may allocate
    return DEVICE_BYTES - sum(size for size, device in allocations if device == _thread.device)


def _device_of(address: int) -> int | None:
    """The device that owns this address, or None for the host."""
    for start, (size, device) in _allocations.copy().items():
        if start <= address < start + size:
            return device
    return None


@entry_point("cudaMalloc")
def allocate_on_device(result: Pointer, size: Long) -> int | None:
    address = _allocate(size) if size <= _free_bytes() else None
    if address is None:
        return _OUT_OF_MEMORY
    # All ones is NaN as a float, so reading fresh memory shows in the results.
    ctypes.memset(address, 0xFF, size)
    _allocations[address] = _Allocation(size, _thread.device)
    write_long(result, address)
    return None


@entry_point("cudaFree")
def free_on_device(address: Pointer) -> None:
    if address:
        del _allocations[address]
        _libc.free(address)


@entry_point("cudaHostAlloc")
def allocate_on_host(result: Pointer, size: Long) -> int | None:
    address = _allocate(size)
    if address is None:
        return _OUT_OF_MEMORY
    write_long(result, address)
    return None


@entry_point("cudaFreeHost")
def free_on_host(address: Pointer) -> None:
    _libc.free(address)


@entry_point("cudaMemGetInfo")
def get_memory_info(free: Pointer, total: Pointer) -> None:
    write_long(free, _free_bytes())
    write_long(total, DEVICE_BYTES)


@entry_point("cudaPointerGetAttributes")
def get_pointer_attributes(result: Pointer, address: Pointer) -> None:
    device = _device_of(address)
    attributes = _PointerAttributes.from_address(result)
    attributes.memory_type = _UNREGISTERED_MEMORY if device is None else _DEVICE_MEMORY
    attributes.device = device or 0
    attributes.device_pointer = attributes.host_pointer = address


def _infer_kind(target: int, source: int) -> int:
    to_host = _device_of(target) is None
    if _device_of(source) is None:
        return _HOST_TO_HOST if to_host else _HOST_TO_DEVICE
    return _DEVICE_TO_HOST if to_host else _DEVICE_TO_DEVICE


@entry_point("cudaMemcpy", "cudaMemcpyAsync")
def copy(target: Pointer, source: Pointer, size: Long, kind: Int) -> None:
    if kind == _INFER_KIND:
        kind = _infer_kind(target, source)
    if kind == _HOST_TO_DEVICE:
        counters.count_upload(size)
    elif kind == _DEVICE_TO_HOST:
        counters.count_download(size)
    elif kind == _DEVICE_TO_DEVICE:
        counters.count_launch()
    ctypes.memmove(target, source, size)


@entry_point("cudaMemcpyPeer", "cudaMemcpyPeerAsync")
def copy_between_devices(
    target: Pointer, target_device: Int, source: Pointer, source_device: Int, size: Long
) -> None:
    copy(target, source, size, _DEVICE_TO_DEVICE)


@entry_point("cudaMemset", "cudaMemsetAsync")
def fill(address: Pointer, byte: Int, size: Long) -> None:
    counters.count_launch()
    ctypes.memset(address, byte, size)


# Streams and events

creates_handle("cudaEventCreate", "cudaEventCreateWithFlags")
no_effect("cudaEventRecord", "cudaEventQuery", "cudaEventDestroy", "cudaStreamWaitEvent")
no_effect("cudaGetLastError")


@entry_point("cudaDeviceSynchronize", "cudaStreamSynchronize", "cudaEventSynchronize")
def synchronize() -> None:
    counters.count_synchronization()


@entry_point("cudaStreamIsCapturing")
def is_capturing(stream: Pointer, answer: Pointer) -> None:
    write_int(answer, False)
