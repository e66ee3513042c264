"""Writes a table of rates or probabilities in each text format, and a small UMB archive."""

import io
import json
import tarfile

import numpy as np


def _entries(matrix, first=0):
    return [
        (i + first, j + first, repr(float(matrix[i, j])))
        for i, j in zip(*np.nonzero(matrix), strict=True)
    ]


def _lines(matrix, first=0, separator=" "):
    return "".join(separator.join(map(str, entry)) + "\n" for entry in _entries(matrix, first))


def prism(matrix, kind):
    return f"{len(matrix)} {np.count_nonzero(matrix)}\n" + _lines(matrix)


def prism_rows(matrix, kind):
    rows = (
        f"{i} " + " ".join(f"{float(row[j])!r}:{j}" for j in np.flatnonzero(row))
        for i, row in enumerate(matrix)
    )
    return (
        f"# Transitions ({kind.upper()})\n{len(matrix)} {np.count_nonzero(matrix)}\n"
        + "\n".join(rows)
        + "\n"
    )


def storm(matrix, kind):
    return f"{kind}\n" + _lines(matrix)


def mrmc(matrix, kind):
    return f"STATES {len(matrix)}\nTRANSITIONS {np.count_nonzero(matrix)}\n" + _lines(matrix, 1)


def drn(matrix, kind):
    text = f"@type: {kind.upper()}\n@parameters\n\n@reward_models\n\n"
    text += f"@nr_states\n{len(matrix)}\n@model\n"
    for state, row in enumerate(matrix):
        text += f"state {state} {f'!{float(row.sum())!r}' * (kind == 'ctmc')}\n\taction 0\n"
        text += "".join(f"\t\t{j} : {float(row[j])!r}\n" for j in np.flatnonzero(row))
    return text


def matrix_market(matrix, kind):
    sizes = f"{len(matrix)} {len(matrix)} {np.count_nonzero(matrix)}"
    return f"%%MatrixMarket matrix coordinate real general\n{sizes}\n" + _lines(matrix, 1)


def edges(matrix, kind):
    return "from,to,value\n" + _lines(matrix, separator=",")


def square(matrix, kind):
    return "".join(",".join(repr(float(x)) for x in row) + "\n" for row in matrix)


def named(matrix, kind):
    names = [f"état{state}" for state in range(len(matrix))]
    rows = (
        f"{name},{line}\n" for name, line in zip(names, square(matrix, kind).split(), strict=True)
    )
    return "," + ",".join(names) + "\n" + "".join(rows)


WRITERS = [prism, prism_rows, storm, mrmc, drn, matrix_market, edges, square, named]


def tar_of(**members):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        for name, content in members.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return buffer.getvalue()


def umb_members(**changes):
    """Two states that swap at rates 2 and 5, with a label and a reward."""
    number, double = {"type": "rational", "size": 128}, {"type": "double"}
    system = {"time": "stochastic", "#players": 0, "#states": 2, "#choices": 2, "#branches": 2}
    system |= {"branch-probability-type": number, "exit-rate-type": double, **changes}
    annotations = {
        "aps": {"a": {"alias": "up", "applies-to": ["states"]}},
        "rewards": {"r": {"applies-to": ["states", "branches"], "type": double}},
    }
    index = {"format-version": 1, "transition-system": system, "annotations": annotations}
    return {
        "index.json": json.dumps(index).encode(),
        "choice-to-branches.bin": np.array([0, 1, 2], "<u8").tobytes(),
        "branch-to-target.bin": np.array([1, 0], "<u8").tobytes(),
        "branch-to-probability.bin": np.array([3, 3, 1, 1], "<i8").tobytes(),
        "state-to-exit-rate.bin": np.array([2, 5], "<f8").tobytes(),
        "state-is-initial.bin": np.array([2], "<u8").tobytes(),
        "annotations/aps/a/states/values.bin": np.array([1], "<u8").tobytes(),
        "annotations/rewards/r/states/values.bin": np.array([1, 0], "<f8").tobytes(),
        "annotations/rewards/r/branches/values.bin": np.array([0, 3], "<f8").tobytes(),
    }


def umb(**changes):
    return tar_of(**umb_members(**changes))
