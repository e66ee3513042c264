"""Compiled kernels for sparse elimination and triangular solves, and the decision to use them.

Small matrices never wait for Numba. The choice rests on the size alone, so results repeat.
"""

import functools
import importlib
import os
from types import ModuleType

from kryduce.backends.cpu import kernel
from kryduce.errors import warn

# From these numbers of entries on, a kernel repays its loading within a few calls.
_WORTH_LOADING = {"multifrontal": 25_000, "substitution": 100_000}
_INDEX_LIMIT = 2**28


def compiled_module(name: str, entries: int) -> ModuleType | None:
    """Return "multifrontal" or "substitution" for a matrix of this size, or None to use SciPy."""
    forced = os.environ.get("KRYDUCE_KERNEL", "").lower() == "numba"
    least = 0 if forced else _WORTH_LOADING[name]
    return _load(name) if least <= entries < _INDEX_LIMIT and kernel.installed() else None


@functools.cache
def _load(name: str) -> ModuleType | None:
    try:
        return importlib.import_module(f"{__name__}.{name}")
    except ImportError as error:
        warn(f"the {name} kernel cannot be loaded ({error}); using SciPy", RuntimeWarning)
        return None
