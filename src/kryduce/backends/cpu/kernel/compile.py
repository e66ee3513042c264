"""How every part of the kernel is compiled, and the memory that it is given."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np


def compiled(signature: str | None = None, **options: Any) -> Callable[[Any], Any]:
    """Compile a function without the GIL, and keep its machine code on disk.

    Entry points give a signature, so that they are compiled on import and never later.
    """
    if signature is None:
        # Inner functions end up inside their callers' cached code.
        options.update(no_cpython_wrapper=True, no_cfunc_wrapper=True)
        return numba.njit(error_model="numpy", **options)

    def decorate(function: Any) -> Any:
        settings = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
        try:
            return numba.njit(signature, cache=True, **settings)(function)
        except (RuntimeError, OSError):  # no folder can be written to
            return numba.njit(signature, **settings)(function)

    return decorate


def aligned(count: int, dtype: Any, make: Callable[..., np.ndarray] = np.zeros) -> np.ndarray:
    """Make an array that begins on a cache line, so that no vector load straddles two."""
    spare = make(count + 64, dtype)
    skip = -spare.ctypes.data % 64 // spare.itemsize
    return spare[skip : skip + count]


def plain(vector: np.ndarray) -> np.ndarray:
    """Return the vector as compiled code needs it: contiguous and writeable."""
    flags = vector.flags
    return vector if flags.c_contiguous and flags.writeable else vector.copy()
