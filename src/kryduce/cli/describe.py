"""The commands that take a file of any kind."""

from argparse import Namespace
from typing import Any

import numpy as np

import kryduce as kd
from kryduce.cli import chains, systems
from kryduce.cli.output import Report
from kryduce.errors import InputError
from kryduce.io.contents import holds
from kryduce.io.saved import is_saved
from kryduce.io.source import Source


def query(options: Namespace) -> Report:
    """Answer ``kryduce query``."""
    model = kd.load(options.file, backend=options.backend)
    return (chains if isinstance(model, kd.Aggregation) else systems).query(options, model)


def info(options: Namespace) -> Report:
    """Answer ``kryduce info``."""
    source, facts = Source(options.file), {"file": options.file}
    if is_saved(source):
        model = kd.load(options.file)
        if isinstance(model, kd.Aggregation):
            return Report(
                {
                    **facts,
                    "content": "aggregation",
                    **chains.model_facts(options, model),
                    **_names(model.chain),
                }
            )
        return Report({**facts, "content": "reduced model", **systems.model_facts(model)})
    content = "chain" if options.kind or options.variable else holds(source)
    if content == "system":
        system = kd.read_system(options.file)
        sizes = {"states": len(system.B), "inputs": system.B.shape[1], "outputs": len(system.C)}
        return Report(
            {**facts, "content": "linear system", **sizes, "mass_matrix": system.E is not None}
        )
    reading = {"layout": options.layout, "variable": options.variable}
    if content != "graph":
        try:
            chain = kd.read_chain(options.file, kind=options.kind, **reading)
        except InputError as error:
            if content == "chain":
                raise
            facts["no_chain_because"] = str(error)
        else:
            sizes = {"nonzeros": chain.matrix.nnz}
            return Report(
                {
                    **facts,
                    "content": "Markov chain",
                    **chains.chain_facts(options, chain),
                    **sizes,
                    **_names(chain),
                }
            )
    matrix = kd.read_matrix(options.file, **reading)
    sizes = {
        "rows": matrix.shape[0],
        "columns": matrix.shape[1],
        "nonzeros": int((matrix != 0).sum()),
    }
    return Report({**facts, "content": content, **sizes})


def _names(chain: kd.Chain) -> dict[str, Any]:
    starts = [] if chain.initial is None else np.flatnonzero(chain.initial)[:10].tolist()
    return {"initial": starts, "labels": list(chain.labels), "rewards": list(chain.rewards)}
