"""The exceptions and the warning that kryduce raises."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

_PACKAGE_FOLDER = str(Path(__file__).with_name("_"))[:-1]
_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class InputError(ValueError):
    """An argument or a file cannot be used. The message names the place at fault."""


class BackendError(RuntimeError):
    """A back end is unknown or cannot run. The message says what to install or change."""


class AccuracyWarning(UserWarning):
    """A tolerance was not met. The result has ``converged=False`` and its honest error."""


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather the accuracy warnings of inner calls, in this thread only, instead of issuing them."""
    messages: list[str] = []
    token = _COLLECTED.set(messages)
    try:
        yield messages
    finally:
        _COLLECTED.reset(token)


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Issue a warning that points at the user's line, however deep the call is."""
    if category is AccuracyWarning and (messages := _COLLECTED.get()) is not None:
        messages.append(message)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
