"""The chain or the model that a command is about, and the words that name its states."""

import re
from argparse import Namespace
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import kryduce as kd
from kryduce.cli.assignments import parse_bounds, parse_constants
from kryduce.errors import InputError, warn
from kryduce.io.programs import is_program
from kryduce.io.source import Source
from kryduce.markov.exploration import TooManyStates

_TIME = {"dtmc": "discrete time (dtmc)", "ctmc": "continuous time (ctmc)"}
_RULES = re.compile(rb"(?im)^[ \t]*(species[: \t]+\w+[ \t]*=|module[ \t]+[a-z_]\w*\s*$)|<sbml\b")
_VALUE_OF_VARIABLE = re.compile(r"(\w+) *= *(-?\d+|true|false)")
_OPERATOR = re.compile(r"[&|<>=()*+?]")


@dataclass
class Subject:
    """A chain, or a model that is left to the projection.

    Attributes
    ----------
    chain : Chain or Model
    model : Model, optional
        The rules behind it.
    facts : dict
        What the report says about it.
    """

    chain: Any
    model: Any = None
    facts: dict[str, Any] = field(default_factory=dict)

    @property
    def is_built(self) -> bool:
        return isinstance(self.chain, kd.Chain)

    def start(self, text: str | None, needed: bool = True) -> Any:
        """Read ``--initial``: "all", or a set of states to start evenly on."""
        chain = self.chain
        if text is None:
            if needed and self.is_built and chain.initial is None:
                several = "several initial states" if self.model else "no initial state"
                raise InputError(f"the file names {several}; choose one with --initial")
            return None
        if text == "all" and text not in (*chain.labels, *(chain.names or ())):
            return text
        mask = self._mask(text, "--initial")
        if not (count := int(np.count_nonzero(mask))):
            raise InputError(f"--initial {text} holds in no state")
        if count > 1:
            self.facts["start"] = f"evenly on {count} states"
        return mask / count

    def states(self, words: list[str] | None, option: str) -> Any:
        """Read a union of labels, states and conditions. For a model it stays text."""
        if not words:
            return None
        if not self.is_built:
            parts = [part for word in words for part in self._parts(word)]
            return parts[0] if len(parts) == 1 else " | ".join(f"({part})" for part in parts)
        mask = np.logical_or.reduce([self._mask(word, option) for word in words])
        if not mask.any():
            warn(f"{option} {' '.join(words)} holds in no state", UserWarning)
        return mask

    def reward(self, text: str | None) -> Any:
        """Read ``--reward``: a reward's name, an expression, or a set that counts as 1."""
        if text is None or (self.is_built and text in self.chain.rewards):
            return text
        if self._parts(text) != [text]:
            states = self.states([text], "--reward")
            return states * 1.0 if self.is_built else states
        return self.chain.reward(text) if self.is_built else text

    def _mask(self, text: str, option: str) -> np.ndarray:
        chain = self.chain
        mask = np.zeros(chain.states, dtype=bool)
        for word in self._parts(text):
            if word in (chain.names or ()) or not word.removeprefix("-").isdecimal():
                mask |= chain.mask(word, option)
            elif chain.names and all(map(str.isdecimal, chain.names)):
                raise InputError(f"{option} {word}: the file has no state of that number")
            else:
                mask |= chain.mask(int(word), option)
        return mask

    def _parts(self, text: str) -> list[str]:
        """Split a list of names at its commas. Other text has commas too, and stays whole."""
        if "," not in text:
            return [text]
        names = (self.chain.names or ()) if self.is_built else ()
        known = {*names, *(self.chain.labels if self.is_built else ())}
        parts = [part.strip() for part in text.split(",") if part.strip()]
        if text.removeprefix("!") in known or not parts:
            return [text]
        if known.issuperset(parts):
            return parts
        # A state as the tables print it: x=1,y=2.
        variables = {match[1] for part in parts if (match := _VALUE_OF_VARIABLE.fullmatch(part))}
        if len(variables) == len(parts):
            return [" & ".join(parts)]
        return [text] if _OPERATOR.search(text) or any("," in name for name in names) else parts


def holds_rules(file: str) -> bool:
    """Whether a file is a program or a network, by its name or, for plain text, by its start."""
    path = Path(file)
    is_plain = path.suffix.lower() in ("", ".txt") and path.is_file()
    return is_program(file) or (is_plain and bool(_RULES.search(Source(file).head)))


def read_model(options: Namespace, constants: dict[str, Any]) -> Any:
    """Read a file for which `holds_rules` is true."""
    for name in ("layout", "variable", "normalize"):
        if getattr(options, name):
            raise InputError(f"--{name} applies to matrices and tables, not to {options.file}")
    model = kd.read_model(options.file, constants=constants)
    if options.kind not in (None, model.kind):
        raise InputError(f"{options.file} is a {model.kind}, but --kind is {options.kind}")
    return model


def reading(options: Namespace) -> dict[str, Any]:
    """Return the arguments that say how to read a matrix."""
    return {name: getattr(options, name) for name in ("layout", "variable", "encoding")}


def read_chain(options: Namespace) -> kd.Chain:
    """Read a file that holds a matrix or a table."""
    chain = kd.read_chain(
        options.file, kind=options.kind, normalize=options.normalize, **reading(options)
    )
    if options.bounds:
        raise InputError(f"--bounds truncates a program or a network, not {options.file}")
    return chain


def read_subject(options: Namespace, may_project: bool = False) -> Subject:
    """Read a command's file. A model is built, unless the projection can and should take it."""
    constants = parse_constants(options.const)
    if not holds_rules(options.file):
        chain = read_chain(options)
        if constants:
            raise InputError(f"--const is for a program or a network; {options.file} is a matrix")
        return Subject(chain, None, chain_facts(options, chain))
    model, bounds = read_model(options, constants), parse_bounds(options.bounds)
    if may_project and not (bounds or options.max_states or options.initial):
        chain = _built_if_small(model, options)
    else:
        chain = _built(model, bounds, options, may_project)
    return Subject(chain, model, chain_facts(options, chain))


def chain_facts(options: Namespace, chain: Any) -> dict[str, Any]:
    """Say which file was read, and as what."""
    kind = chain.kind if options.json or options.csv else _TIME[chain.kind]
    size = {"states": chain.states} if isinstance(chain, kd.Chain) else {}
    return {"file": options.file, "kind": kind, **size}


def _built_if_small(model: Any, options: Namespace) -> Any:
    from kryduce.markov.finite_time.problem import Options
    from kryduce.markov.finite_time.projection import explored_if_small

    if not model.bounded:
        return model
    limits = Options.checked(
        tol=options.tol,
        rtol=options.rtol,
        method=options.method,
        memory=options.max_memory,
        products=options.max_products,
        progress=options.progress,
    )
    space = explored_if_small(model, limits)
    return model if space is None else space.chain


def _built(
    model: Any, bounds: dict[str, Any] | None, options: Namespace, may_project: bool
) -> kd.Chain:
    """Build a model. One that may be infinite is given up early, unless the user says otherwise."""
    from kryduce.logic.session import STATES_IF_FINITE

    limit = options.max_states
    if limit is None and not (model.bounded or bounds):
        limit = STATES_IF_FINITE
    try:
        return model.build(bounds=bounds, max_states=limit, progress=options.progress)
    except TooManyStates as error:
        if not (may_project and options.initial):
            raise
        raise InputError(
            f"{error}. Without --initial it need not be built: a network's start is set by "
            "--const SPECIES=COUNT"
        ) from None
