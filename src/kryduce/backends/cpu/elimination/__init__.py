"""Compiled kernels for sparse elimination and triangular solves, and the decision to use them.

Small matrices never wait for Numba. The choice rests on the matrix alone, so results repeat.
"""

import functools
import importlib
import os
from types import ModuleType

from kryduce.backends.cpu import kernel
from kryduce.errors import warn

_INDEX_LIMIT = 2**28


def may_compile(entries: int, worthwhile: bool) -> bool:
    """Whether to use a kernel on a matrix with so many entries. This loads nothing."""
    forced = os.environ.get("KRYDUCE_KERNEL", "").lower() == "numba"
    return (worthwhile or forced) and entries < _INDEX_LIMIT and kernel.installed()


@functools.cache
def load(name: str) -> ModuleType | None:
    """Return the "multifrontal" or the "substitution" kernel, compiling it if need be."""
    try:
        return importlib.import_module(f"{__name__}.{name}")
    except ImportError as error:
        warn(f"the {name} kernel cannot be loaded ({error}); using SciPy", RuntimeWarning)
        return None
