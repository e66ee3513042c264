"""Keeping BLAS to one thread for a while. Without threadpoolctl, this does nothing."""

import functools
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@functools.cache
def _controller() -> Any:
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:
        return None
    return ThreadpoolController().select(user_api="blas")


class _BlasLimit:
    """Holds BLAS to one thread, since two spinning pools starve each other.

    The setting is shared by the whole process. So the first caller owns it until it leaves, and
    callers that come meanwhile change nothing.
    """

    def __init__(self) -> None:
        self._owned = threading.Lock()
        self._limit: Any = None

    @contextmanager
    def hold(self) -> Iterator[None]:
        owned = self._owned
        controller = _controller()
        if controller is None or not owned.acquire(blocking=False):
            yield
            return
        try:
            with controller.limit(limits=1) as self._limit:
                yield
        finally:
            self._limit = None
            owned.release()

    def release_in_child(self) -> None:
        """Undo the hold of a thread that did not survive a fork."""
        self._owned = threading.Lock()
        if self._limit is not None:
            self._limit.restore_original_limits()


BLAS_LIMIT = _BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=BLAS_LIMIT.release_in_child)
