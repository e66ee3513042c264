"""`read_matrix`, `read_graph` and `read_system`."""

import math
import os
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from kryduce.backends.transfer import host_csr
from kryduce.io.chains import read_any
from kryduce.io.formats import containers, edge_list
from kryduce.io.formats.matrix_market import is_matrix_market, read_matrix_market
from kryduce.io.source import Source
from kryduce.linalg.operator import host_numbers

_PARTS = "ABCDE"


class Graph(NamedTuple):
    """An adjacency matrix, and the name that the file gives to each row's node."""

    matrix: Any
    nodes: list[str]


@dataclass(frozen=True, eq=False)
class LinearSystem:
    """The matrices of ``E x' = A x + B u``, ``y = C x + D u``, in double precision.

    A and E are sparse if they were stored so; the others are dense. D is zero if the file has
    none, and E is then None.
    """

    A: Any
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    E: Any

    def __repr__(self) -> str:
        mass = "" if self.E is None else ", with a mass matrix"
        states, inputs = self.B.shape
        return f"<LinearSystem: {states} states, {inputs} inputs, {len(self.C)} outputs{mass}>"


def read_matrix(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    layout: str | None = None,
    encoding: str | None = None,
) -> Any:
    """Read a matrix from Matrix Market, ``.mat``, ``.npz``, a table or a list of edges.

    A list of edges, two nodes a line, gives the symmetric adjacency matrix of ones, with its nodes
    in rising order; `read_graph` also returns them. For the options, see `read_chain`.

    Returns
    -------
    ndarray or scipy.sparse.csr_array
        In double precision.
    """
    return read_graph(path, variable=variable, layout=layout, encoding=encoding).matrix


def read_graph(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    layout: str | None = None,
    encoding: str | None = None,
) -> Graph:
    """Read a matrix as `read_matrix` does, with the names of its nodes."""
    source, names = Source(path, encoding), None
    if containers.is_container(source):
        arrays = containers.read_arrays(source)
        matrix = containers.choose_matrix(
            source, arrays, variable or ("A" if "A" in arrays else None)
        )
    elif layout != "matrix" and edge_list.is_edge_list(source, layout):
        matrix, names = edge_list.read_edge_list(source)
    else:
        model = read_any(source, layout, variable, as_chain=False)
        matrix, names = model.matrix, model.names
    matrix = _double(source, "the matrix", matrix)
    return Graph(matrix, names or list(map(str, range(matrix.shape[0]))))


def read_system(path: str | os.PathLike[str]) -> LinearSystem:
    """Read a linear system.

    Parameters
    ----------
    path : str or path
        A ``.mat`` or ``.npz`` file with A, B, C and perhaps D and E, in either letter case; or one
        of the Matrix Market files NAME.A, NAME.B and so on, or just their common NAME.

    Returns
    -------
    LinearSystem
    """
    if isinstance(path, str | os.PathLike) and not os.path.exists(path):
        path = next(
            (name for end in "Aa" if os.path.exists(name := f"{os.fspath(path)}.{end}")), path
        )
    source = Source(path)
    if containers.is_container(source):
        arrays = containers.read_arrays(source)
        found = {part: arrays.get(part, arrays.get(part.lower())) for part in _PARTS}
    elif is_matrix_market(source):
        files = _files(source)
        found = {part: read_matrix_market(files[part]) for part in _PARTS if part in files}
    else:
        raise source.error(
            "a system must be a .mat or .npz file, or Matrix Market files NAME.A, NAME.B, NAME.C"
        )
    parts = {
        part: _double(source, part, value, dense=part in "BCD")
        for part, value in found.items()
        if value is not None and 0 not in value.shape
    }
    if missing := [part for part in "ABC" if part not in parts]:
        raise source.error(f"the system has no {' and no '.join(missing)}")
    states = parts["A"].shape[0]
    if parts["B"].shape == (1, states):
        parts["B"] = parts["B"].T
    inputs, outputs = parts["B"].shape[1], parts["C"].shape[0]
    if "D" not in parts or not parts["D"].any():
        parts["D"] = np.zeros((outputs, inputs))
    due = {
        "A": (states, states),
        "B": (states, inputs),
        "C": (outputs, states),
        "D": (outputs, inputs),
    }
    for part, value in parts.items():
        if value.shape != due.get(part, due["A"]):
            raise source.error(
                f"{part} has shape {value.shape}, but the others call for {due.get(part, due['A'])}"
            )
    return LinearSystem(parts["A"], parts["B"], parts["C"], parts["D"], parts.get("E"))


def _files(source: Source) -> dict[str, Source]:
    """Find the files NAME.A to NAME.E, with or without a further ``.mtx``."""
    stem = source.stem
    if ".mtx" in map(str.lower, source.path.suffixes[-2:]):
        stem = re.sub(r"(?i)[._][a-e]$", "", stem)
    files = {
        ending[1].upper(): Source(path)
        for ending, path in source.siblings(stem)
        if re.fullmatch(r"[._][a-e](\.mtx)?", ending)
    }
    return files | {source.path.name[len(stem) + 1 : len(stem) + 2].upper(): source}


def _double(source: Source, name: str, value: Any, dense: bool = False) -> Any:
    if sp.issparse(value) and not dense:
        with source.blamed():
            return host_csr(name, value)
    source.require_room(math.prod(value.shape) // 8, "entries")
    with source.blamed():
        array = np.atleast_2d(host_numbers(name, value))
    if array.ndim != 2:
        raise source.error(f"{name} has shape {array.shape}, but must be a matrix")
    return array
