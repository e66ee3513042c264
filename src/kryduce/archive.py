"""The container that `save` writes: one ``.npz`` with a format version, and no pickle."""

import json
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from kryduce.errors import InputError

FORMAT_VERSION = 2


class Archive(NamedTuple):
    """What a saved model is made of: its kind, plain values, and arrays on the host."""

    kind: str
    header: dict[str, Any]
    arrays: dict[str, np.ndarray]


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Give a stream whose content takes the place of `path` only once it is whole."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name[:64]}.{secrets.token_hex(4)}.part")
    try:
        if target.exists() and not target.is_file():
            raise OSError(0, "it is not a regular file")
        with draft.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror or error}") from None
    finally:
        if os.path.lexists(draft):
            draft.unlink()


def write(path: str | os.PathLike[str], archive: Archive) -> None:
    """Write an archive atomically."""
    entries: dict[str, Any] = {
        "format_version": np.array(FORMAT_VERSION),
        "kind": np.array(archive.kind),
        "header": np.frombuffer(json.dumps(archive.header).encode(), np.uint8),
        **archive.arrays,
    }
    with replacing(path) as stream:
        np.savez(stream, **entries)


def unpack(entries: dict[str, np.ndarray]) -> Archive:
    """Make an archive from the arrays of an ``.npz``, or raise `InputError`."""
    if not {"format_version", "kind", "header"} <= set(entries):
        raise InputError("this is not a model that kryduce saved")
    version = int(entries.pop("format_version"))
    if not 1 <= version <= FORMAT_VERSION:
        raise InputError(
            f"it has format version {version}, but this kryduce reads up to version "
            f"{FORMAT_VERSION}; upgrade kryduce"
        )
    return Archive(str(entries.pop("kind")), json.loads(entries.pop("header").tobytes()), entries)


def require_shape(archive: Archive, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """Return a stored array of finite numbers, or raise ValueError."""
    array = archive.arrays[name]
    if array.shape != shape or array.dtype.kind not in "biufc" or not np.isfinite(array).all():
        raise ValueError(f"{name} should hold finite numbers in the shape {shape}")
    return array
