"""`read_chain`: telling a chain's format from its content."""

import os
from typing import Any

from kryduce import checks
from kryduce.io.formats import containers, drn, explicit, matrix_market, umb
from kryduce.io.model import Model
from kryduce.io.source import Source
from kryduce.io.tables import table
from kryduce.markov import Chain
from kryduce.markov.chains.chain import KINDS


def read_chain(
    path: str | os.PathLike[str],
    *,
    kind: str | None = None,
    layout: str | None = None,
    variable: str | None = None,
) -> Chain:
    """Read a Markov chain, with the labels, rewards, state names and start that come with it.

    The formats are PRISM's ``.tra``, Storm's explicit and ``.drn`` files, MRMC, UMB, Matrix
    Market, ``.npz``, ``.mat``, CSV, TSV and ``.xlsx``; each may be compressed.

    Parameters
    ----------
    path : str or path
    kind : {"dtmc", "ctmc"}, optional
        For a file that does not say. By default, rows that all sum to 1 mean "dtmc", and rows far
        from 1 mean "ctmc". The result's ``kind`` tells which was taken.
    layout : {"matrix", "edges"}, optional
        For a table that could be either.
    variable : str, optional
        The variable or the sheet to read, in a file that has several.

    Returns
    -------
    Chain

    Raises
    ------
    InputError
        With the file, the line and the reason.
    """
    if kind is not None:
        checks.one_of("kind", kind, KINDS)
    source = Source(path)
    return read_model(source, layout, variable).chain(source, kind)


def read_model(source: Source, layout: str | None, variable: str | None) -> Model:
    """Read any of the formats, without asking yet whether it holds a chain."""
    if layout is not None:
        checks.one_of("layout", layout, table.LAYOUTS)
    if umb.is_umb(source):
        return umb.read_umb(source)
    if containers.is_container(source):
        return _from_arrays(source, variable)
    if layout is None and not source.head.startswith(b"PK"):
        if matrix_market.is_matrix_market(source):
            return Model(matrix_market.read_matrix_market(source))
        if drn.is_drn(source):
            return drn.read_drn(source)
        if explicit.is_explicit(source):
            return explicit.read_explicit(source)
    return table.read_table(source, layout, variable)


def _from_arrays(source: Source, variable: str | None) -> Model:
    """Take the matrix, and vectors named p0, label_NAME and reward_NAME here or in a sibling."""
    arrays: dict[str, Any] = containers.read_arrays(source)
    vectors = {
        name: value
        for name, value in arrays.items()
        if name.startswith(("p0", "label_", "reward_"))
    }
    matrices = {name: value for name, value in arrays.items() if name not in vectors}
    model = Model(containers.choose_matrix(source, matrices, variable))
    if sibling := dict(source.siblings(source.stem)).get("_vectors.npz"):
        vectors = {**containers.read_arrays(Source(sibling)), **vectors}
    model.initial = vectors.get("p0")
    for name, value in vectors.items():
        if name.startswith("label_"):
            model.labels[name.removeprefix("label_")] = value != 0
        elif name.startswith("reward_"):
            model.rewards[name.removeprefix("reward_")] = value
    return model
