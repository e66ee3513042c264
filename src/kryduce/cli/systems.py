"""The commands on linear systems and on matrices."""

from argparse import Namespace
from typing import Any

import numpy as np

import kryduce as kd
from kryduce.backends.transfer import download
from kryduce.cli.output import Report, error_column
from kryduce.cli.subject import reading
from kryduce.cli.times import parse_times
from kryduce.errors import InputError


def reduce(options: Namespace) -> Report:
    """Answer ``kryduce reduce``."""
    system = kd.read_system(options.file)
    model = kd.reduce(
        system.A,
        system.B,
        system.C,
        E=system.E,
        D=system.D,
        order=options.order,
        method=options.method,
        **_shared(options),
    )
    if options.output:
        model.save(options.output)
    facts = {"file": options.file, "states": len(system.B), **model_facts(model)}
    return Report(facts, figure=lambda: kd.plot.bode(model)[0].figure)


def h2(options: Namespace) -> Report:
    """Answer ``kryduce h2``."""
    system = kd.read_system(options.file)
    if system.D.any():
        raise InputError(f"{options.file}: D is not zero, so the H2 norm is infinite")
    return _scalar(
        options, "h2_norm", kd.h2_norm(system.A, system.B, system.C, E=system.E, **_shared(options))
    )


def logdet(options: Namespace) -> Report:
    """Answer ``kryduce logdet``."""
    matrix = kd.read_matrix(options.file, **reading(options))
    return _scalar(
        options,
        "logdet",
        kd.logdet(matrix, method=options.method, seed=options.seed, **_shared(options)),
    )


def centrality(options: Namespace) -> Report:
    """Answer ``kryduce centrality``."""
    matrix, names = kd.read_graph(options.file, **reading(options))
    row_of = {name: row for row, name in enumerate(names)}
    if unknown := [node for node in options.nodes or [] if node not in row_of]:
        raise InputError(f"--nodes: {options.file} has no node {unknown[0]!r}")
    by_degree = np.argsort(-abs(matrix).sum(axis=1), kind="stable")[:10].tolist()
    rows = [row_of[node] for node in options.nodes] if options.nodes else by_degree
    result = kd.centrality(matrix, rows, **_shared(options))
    table = zip(
        (names[row] for row in rows),
        download(result.value).real.tolist(),
        download(result.error).tolist(),
        strict=True,
    )
    facts = {"file": options.file, "nodes": len(names), "products": result.products}
    return Report(facts, ["node", "centrality", error_column(result.certified)], list(table))


def query(options: Namespace, model: kd.ReducedModel) -> Report:
    """Answer ``kryduce query`` for a reduced model."""
    if not options.frequency or options.time or options.reward:
        raise InputError(f"{options.file} holds a reduced model, which takes --frequency")
    frequencies = np.array(parse_times(options.frequency, "--frequency"), dtype=float)
    responses = download(model.transfer(1j * frequencies))
    rows = [
        (
            float(frequencies[point]),
            output,
            port,
            float(value.real),
            float(value.imag),
            float(abs(value)),
            model.error,
        )
        for (point, output, port), value in np.ndenumerate(responses)
    ]
    columns = [
        "frequency",
        "output",
        "input",
        "real",
        "imaginary",
        "magnitude",
        "relative_error_estimate",
    ]
    facts = {"file": options.file, **model_facts(model)}
    return Report(facts, columns, rows, lambda: kd.plot.bode(model, frequencies)[0].figure)


def model_facts(model: kd.ReducedModel) -> dict[str, Any]:
    """Describe a reduced model."""
    facts = {name: getattr(model, name) for name in ("method", "order", "stable", "factorizations")}
    return {**facts, "relative_error_estimate": model.error}


def _shared(options: Namespace) -> dict[str, Any]:
    return {"tol": options.tol, "backend": options.backend, "progress": options.progress}


def _scalar(options: Namespace, name: str, result: kd.Result) -> Report:
    facts = {
        "file": options.file,
        "products": result.products,
        "factorizations": result.factorizations,
    }
    return Report(facts, [name, error_column(result.certified)], [(float(result), result.error)])
