"""MATLAB's ``.mat`` files, up to version 7. SciPy reads them, once they are known to be sound."""

import io
import math
import struct
import zlib
from typing import Any

from kryduce.io.source import Source, unpack_limit

_HEADER_BYTES = 128
_ARRAY, _COMPRESSED = 14, 15
_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_TEXT, _SPARSE, _LAST_NUMERIC = 4, 5, 15
_COMPLEX_FLAG = 1 << 11


def is_matlab(source: Source) -> bool:
    """Whether the file is one."""
    if source.head.startswith(b"MATLAB") and source.head[126:128] in (b"IM", b"MI"):
        return True
    # Version 4 has no mark; it begins with a small binary type code.
    return source.path.suffix.lower() == ".mat" and source.head[2:4] == b"\0\0"


def read_matlab(source: Source, content: bytes) -> dict[str, Any]:
    """Return the variables by name. A struct, as in SuiteSparse's files, stands for its fields."""
    import scipy.io

    if source.head.startswith(b"MATLAB 7.3"):
        raise source.error("MATLAB's version 7.3 is not supported; save it again with -v7")
    if 0 not in content[:4]:
        _check_variables(source, content)
    shapes = scipy.io.whosmat(io.BytesIO(content))
    entries = (max(shape) if kind == "sparse" else math.prod(shape) for _, shape, kind in shapes)
    source.require_unpacked(8 * sum(entries))
    arrays = {}
    for name, value in scipy.io.loadmat(io.BytesIO(content), spmatrix=False).items():
        if getattr(value, "dtype", None) is not None and value.dtype.names and value.size == 1:
            arrays.update({field: value[field].item() for field in value.dtype.names})
        elif not name.startswith("__"):
            arrays[name] = value
    return arrays


def _check_variables(source: Source, content: bytes) -> None:
    """Raise at a wrong type code, on which SciPy's reader would crash the interpreter."""
    order = "<" if content[126:128] == b"IM" else ">"
    at, unpacked = _HEADER_BYTES, 0
    while at < len(content):
        kind, size = struct.unpack_from(f"{order}II", content, at)
        if kind == _COMPRESSED:
            packed = memoryview(content)[at + 8 : at + 8 + size]
            array = zlib.decompressobj().decompress(packed, unpack_limit() + 1)
            source.require_unpacked(unpacked := unpacked + len(array))
            _check_array(array, 0, order)
        else:
            _check_array(content, at, order)
        at += 8 + size


def _check_array(content: bytes, at: int, order: str) -> int:
    """Check the array that begins here, and return where it ends."""
    kind, end = _element(content, at, order)
    if kind != _ARRAY or end == at + 8:
        return end
    flags = struct.unpack_from(f"{order}I", content, at + 16)[0]
    group, at = flags & 0xFF, at + 24
    if not _TEXT <= group <= _LAST_NUMERIC:
        while at < min(end, len(content)):
            at = _check_array(content, at, order)
        return at
    # The shape, the name, the values, and perhaps two sets of indices and imaginary parts.
    for _ in range(3 + 2 * (group == _SPARSE) + bool(flags & _COMPLEX_FLAG and group != _TEXT)):
        kind, at = _element(content, at, order)
        if kind not in _NUMBER_TYPES:
            raise ValueError(f"{kind} is not a type of number")
    return at


def _element(content: bytes, at: int, order: str) -> tuple[int, int]:
    """Return an element's type, and where the next begins. A small one fits within its tag."""
    kind, size = struct.unpack_from(f"{order}II", content, at)
    return (kind & 0xFFFF, at + 8) if kind >> 16 else (kind, at + 8 + size + -size % 8)
