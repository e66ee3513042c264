"""`load`: opening what `save` wrote."""

import os
from typing import Any

import numpy as np

from kryduce import archive
from kryduce.backends import Backend, resolve
from kryduce.control import ReducedModel
from kryduce.io.formats.containers import damage_as_error, zip_names
from kryduce.io.source import Source
from kryduce.markov import Aggregation

_KINDS: dict[str, Any] = {"aggregation": Aggregation, "reduced model": ReducedModel}


def is_saved(source: Source) -> bool:
    """Whether the file is a saved model."""
    return "format_version.npy" in zip_names(source)


def load(path: str | os.PathLike[str], *, backend: str | Backend | None = None) -> Any:
    """Open a saved aggregation or reduced model.

    Parameters
    ----------
    path : str or path
    backend : str, optional
        Where to put it. By default, on the host.

    Returns
    -------
    Aggregation or ReducedModel

    Raises
    ------
    InputError
        If the file is damaged, or comes from a newer version.
    """
    backend, source = resolve(backend), Source(path)
    if not zip_names(source):
        raise source.error("this is not a model that kryduce saved")
    with source.open() as stream, damage_as_error(source), source.blamed(), backend.scope():
        with np.load(stream, allow_pickle=False) as entries:
            stored = archive.unpack(dict(entries))
        return _KINDS[stored.kind].from_archive(stored, backend)
