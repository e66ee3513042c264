"""The exceptions and the warning that kryduce raises."""

import sys
import warnings
from pathlib import Path
from types import FrameType

_PACKAGE_FOLDER = str(Path(__file__).with_name("_"))[:-1]


class InputError(ValueError):
    """An argument or a file cannot be used. The message names the place at fault."""


class BackendError(RuntimeError):
    """A back end is unknown or cannot run. The message says what to install or change."""


class AccuracyWarning(UserWarning):
    """A tolerance was not met. The result has ``converged=False`` and its honest error."""


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Issue a warning that points at the user's line, however deep the call is."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
