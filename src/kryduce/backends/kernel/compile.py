"""The options with which every part of the kernel is compiled."""

from collections.abc import Callable
from typing import Any

import numba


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
