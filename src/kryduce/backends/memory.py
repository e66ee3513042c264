"""How much memory this process may use, and refusing work that needs more."""

import functools
import os
from collections.abc import Callable
from pathlib import Path

from kryduce.errors import InputError

BYTES_PER_ITEM = 64
"""The least that any routine needs for each state, row or stored entry of its input."""

# Needs below this are met without asking the system.
_SMALL = 2**24
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def host_memory() -> int:
    """Return the least of the machine's memory, its container's, and the address space left."""
    try:
        page = os.sysconf("SC_PAGE_SIZE")
        limits = [page * os.sysconf("SC_PHYS_PAGES"), *map(_container_limit, _CONTAINER_LIMITS)]
    except (AttributeError, ValueError, OSError):
        return 8 * 2**30
    import resource

    if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
        # Libraries and their threads map far more than they use, but it all counts here.
        limits.append(max(cap - page * _first_number("/proc/self/statm"), 1))
    return min(limit for limit in limits if limit > 0)


def require_memory(
    needed: float, subject: str, remedy: str, ask: Callable[[], int] = host_memory
) -> None:
    """Raise `InputError` if `subject` needs more bytes than `ask` says that there are."""
    if needed > _SMALL and needed > (available := ask()):
        raise InputError(
            f"{subject} would take at least {needed / 2**30:,.2f} GiB of memory, "
            f"but there is {available / 2**30:,.2f} GiB; {remedy}"
        )


def _first_number(path: str) -> int:
    try:
        return int(Path(path).read_text().partition(" ")[0])
    except (OSError, ValueError):
        return 0


_container_limit = functools.cache(_first_number)
