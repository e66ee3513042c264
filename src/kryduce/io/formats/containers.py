"""Binary files of named arrays: NumPy's ``.npz`` and ``.npy``, and MATLAB's ``.mat``."""

import io
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp

from kryduce.backends.transfer import require_sound
from kryduce.errors import InputError
from kryduce.io.formats.matlab import is_matlab, read_matlab
from kryduce.io.source import SAY_VARIABLE, Source

_SPARSE_PARTS = [
    "format",
    "shape",
    "data",
    "indices",
    "indptr",
    "row",
    "col",
    "coords",
    "offsets",
    "_is_array",
]


def zip_names(source: Source) -> list[str]:
    """Return the members of a zip file, once it is known not to unpack past the limit."""
    if not source.head.startswith(b"PK"):
        return []
    with source.open() as stream, damage_as_error(source), zipfile.ZipFile(stream) as archive:
        source.require_unpacked(sum(member.file_size for member in archive.infolist()))
        return archive.namelist()


def is_container(source: Source) -> bool:
    """Whether the file is one of these."""
    return (
        is_matlab(source)
        or source.head.startswith(b"\x93NUMPY")
        or any(name.endswith(".npy") for name in zip_names(source))
    )


def read_arrays(source: Source) -> dict[str, Any]:
    """Return the numeric arrays by name. A SciPy sparse file holds one, named "matrix"."""
    with source.open() as stream, damage_as_error(source):
        content = io.BytesIO(stream.read())
        if is_matlab(source):
            arrays = read_matlab(source, content.getvalue())
        elif source.head.startswith(b"\x93NUMPY"):
            arrays = {"matrix": np.load(content, allow_pickle=False)}
        else:
            with np.load(content, allow_pickle=False) as archive:
                arrays = dict(archive)
            if {"format", "shape", "data"} <= set(arrays):
                source.require_room(int(arrays["shape"].max()), "rows")
                content.seek(0)
                extras = {name: arrays[name] for name in arrays if name not in _SPARSE_PARTS}
                arrays = {"matrix": sp.load_npz(content), **extras}
        for name, value in arrays.items():
            if sp.issparse(value):
                with source.blamed():
                    require_sound(name, value)
                # Narrow integers overflow in sums, even in those of a conversion.
                arrays[name] = sp.csr_array(value.astype(np.result_type(value.dtype, np.float64)))
    return {name: value for name, value in arrays.items() if _is_numeric(value)}


def choose_matrix(source: Source, arrays: dict[str, Any], variable: str | None) -> Any:
    """Return the array called `variable`, or else the only square matrix, or the only array."""
    if variable is not None:
        if variable not in arrays:
            raise source.error(
                f"it has no variable {variable!r}; it holds {', '.join(arrays) or 'none'}"
            )
        return arrays[variable]
    square = [
        name
        for name, value in arrays.items()
        if value.ndim == 2 and value.shape[0] == value.shape[1]
    ]
    names = [name for name in square if arrays[name].shape[0] > 1] or square or list(arrays)
    if len(names) != 1:
        raise source.error(
            f"it holds {len(names)} candidates for the matrix ({', '.join(names)}); {SAY_VARIABLE}"
        )
    return arrays[names[0]]


@contextmanager
def damage_as_error(source: Source) -> Iterator[None]:
    """Turn whatever another library's parser raises into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise source.error(
            f"the file is truncated or damaged ({type(error).__name__}: {error})"
        ) from None


def _is_numeric(value: Any) -> bool:
    return hasattr(value, "dtype") and value.dtype.kind in "biufc"
