"""`read_chain`: telling a chain's format from its content."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from kryduce import checks
from kryduce.errors import InputError
from kryduce.io.formats import containers, drn, explicit, matrix_market, umb
from kryduce.io.model import Model
from kryduce.io.programs import is_program, read_model
from kryduce.io.source import Source
from kryduce.io.tables import table
from kryduce.markov import Chain
from kryduce.markov.chains.chain import KINDS


def read_chain(
    path: str | os.PathLike[str],
    *,
    kind: str | None = None,
    constants: Mapping[str, Any] | None = None,
    layout: str | None = None,
    variable: str | None = None,
    normalize: bool = False,
    encoding: str | None = None,
) -> Chain:
    """Read a Markov chain, with the labels, rewards, state names and start that come with it.

    The formats are PRISM's ``.tra``, Storm's explicit and ``.drn`` files, MRMC, UMB, Matrix
    Market, ``.npz``, ``.mat``, CSV, TSV and ``.xlsx``; each may be compressed. A file that
    `read_model` takes, such as a PRISM program, is read by it and built.

    Parameters
    ----------
    path : str or path
    kind : {"dtmc", "ctmc"}, optional
        For a file that does not say. By default, rows that all sum to 1 mean "dtmc", as do those
        of a table that sum to 100; rows far from that mean "ctmc". What looks like counts or
        rounded probabilities is refused. The result's ``kind`` tells which was taken.
    constants : mapping, optional
        The values of a program's open constants.
    layout : {"matrix", "edges"}, optional
        For a table that could be either.
    variable : str, optional
        The variable, the sheet or the column of values to read, in a file that has several.
    normalize : bool
        Divide each row by its sum, as for counts or for probabilities that were rounded.
    encoding : str, optional
        For text that is neither Unicode nor in the western Windows code page, such as "cp1251".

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
    if is_program(path):
        unused = {"layout": layout, "variable": variable, "normalize": normalize}
        return _from_program(path, kind, constants, [name for name in unused if unused[name]])
    source = Source(path, encoding)
    if constants:
        raise source.error("constants are given, but this file holds a matrix and no program")
    return read_any(source, layout, variable).chain(source, kind, bool(normalize))


def read_any(
    source: Source, layout: str | None, variable: str | None, as_chain: bool = True
) -> Model:
    """Read any of the formats of a matrix, without checking yet that it is a chain's."""
    if layout is not None:
        checks.one_of("layout", layout, table.LAYOUTS)
    if umb.is_umb(source):
        return replace(umb.read_umb(source), is_export=True)
    if containers.is_container(source):
        return _from_arrays(source, variable)
    if layout is None and not source.head.startswith(b"PK"):
        if matrix_market.is_matrix_market(source):
            return Model(matrix_market.read_matrix_market(source))
        if drn.is_drn(source):
            return replace(drn.read_drn(source), is_export=True)
        if explicit.is_explicit(source):
            return replace(explicit.read_explicit(source), is_export=True)
    return table.read_table(source, layout, variable, as_chain)


def _from_program(
    path: str | os.PathLike[str], kind: str | None, constants: Any, unused: list[str]
) -> Chain:
    if unused:
        raise InputError(f"{path}: {unused[0]} applies to matrices and tables, not to a program")
    chain = read_model(path, constants=constants).build()
    if kind not in (None, chain.kind):
        raise InputError(f"{path}: the file says that it is a {chain.kind}, but kind is {kind!r}")
    return chain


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
