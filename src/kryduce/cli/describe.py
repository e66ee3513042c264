"""The commands that take a file of any kind."""

from argparse import Namespace
from typing import Any

import numpy as np

import kryduce as kd
from kryduce.cli import chains, systems
from kryduce.cli.assignments import parse_constants
from kryduce.cli.output import Report, Shown
from kryduce.cli.subject import chain_facts, holds_rules, read_model, read_subject, reading
from kryduce.errors import InputError
from kryduce.io.contents import holds
from kryduce.io.saved import is_saved
from kryduce.io.source import Source
from kryduce.markov.exploration.state_space import reward_names


def query(options: Namespace) -> Report:
    """Answer ``kryduce query``."""
    model = kd.load(options.file, backend=options.backend)
    return (chains if isinstance(model, kd.Aggregation) else systems).query(options, model)


def info(options: Namespace) -> Report:
    """Answer ``kryduce info``."""
    source, facts = Source(options.file, options.encoding), {"file": options.file}
    if holds_rules(options.file):
        return Report(facts | _rules(options))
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
    as_chain = ("kind", "variable", "normalize", "const", "bounds")
    content = "chain" if any(getattr(options, name) for name in as_chain) else holds(source)
    if content == "system":
        system = kd.read_system(options.file)
        sizes = {"states": len(system.B), "inputs": system.B.shape[1], "outputs": len(system.C)}
        return Report(
            {**facts, "content": "linear system", **sizes, "mass_matrix": system.E is not None}
        )
    if content != "graph":
        try:
            chain = read_subject(options).chain
        except InputError as error:
            if content == "chain":
                raise
            facts["no_chain_because"] = str(error)
        else:
            return Report({**facts, "content": "Markov chain", **_chain(options, chain)})
    matrix = kd.read_matrix(options.file, **reading(options))
    sizes = {
        "rows": matrix.shape[0],
        "columns": matrix.shape[1],
        "nonzeros": int((matrix != 0).sum()),
    }
    return Report({**facts, "content": content, **sizes})


def _rules(options: Namespace) -> dict[str, Any]:
    """Describe a program or a network. It is built if it can be, and is known to be finite."""
    model = read_model(options, parse_constants(options.const))
    facts = {"content": "model", **chain_facts(options, model)}
    facts["constants"] = [f"{name}={str(value).lower()}" for name, value in model.constants.items()]
    facts["open_constants"] = list(model.open_constants)
    if model.missing_constants:
        needed = ",".join(f"{name}=..." for name in model.missing_constants)
        return facts | {"states": Shown(None, f"unknown without --const {needed}")}
    if model.bounded or options.bounds or options.max_states:
        return facts | _chain(options, read_subject(options).chain)
    return facts | {
        "states": Shown(None, "perhaps infinitely many"),
        "labels": list(model.definition.labels),
        "rewards": reward_names([each.name for each in model.definition.rewards]),
        "variables": [each.name for each in model.variables],
    }


def _chain(options: Namespace, chain: kd.Chain) -> dict[str, Any]:
    return {**chain_facts(options, chain), "nonzeros": chain.nnz, **_names(chain)}


def _names(chain: kd.Chain) -> dict[str, Any]:
    starts = [] if chain.initial is None else np.flatnonzero(chain.initial)[:10].tolist()
    facts = {"initial": starts, "labels": list(chain.labels), "rewards": list(chain.rewards)}
    if chain.variables:
        facts["variables"] = list(chain.variables)
    elif chain.names:
        facts["first_names"] = chain.names[:10]
    return facts
