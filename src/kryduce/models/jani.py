"""Models in JANI (doi:10.1007/978-3-662-54580-5_9), which stormpy parses and explores."""

import contextlib
import json
from collections.abc import Iterator, Mapping
from typing import Any, NoReturn

import numpy as np

from kryduce import checks
from kryduce.errors import InputError
from kryduce.expressions import Node, Position, Source, combine, literal, unknown_name, variable
from kryduce.markov import Chain
from kryduce.markov.exploration import (
    Definition,
    Model,
    Reward,
    RewardStructure,
    StateSpace,
    Variable,
)
from kryduce.models.prism import constant_of_type, given_constants, missing_message
from kryduce.models.prism.parsing import other_kind_message

_TYPES = {"int": "int", "real": "double", "bool": "bool"}
_OPERATORS = {"≠": "!=", "≤": "<=", "≥": ">=", "∧": "&", "\u2228": "|", "¬": "!", "⇒": "=>"}
_OPERATORS |= {"ite": "?", "%": "mod"}
_OPERANDS = ("if", "then", "else", "left", "right", "exp")


class JaniModel(Model):
    """A DTMC or a CTMC in a JANI file. It can only be built whole."""

    def __init__(self, source: Source, constants: Mapping[str, Any] | None = None) -> None:
        self._source = source
        document = _document(source)
        try:
            self.kind, declared = document["type"], document.get("constants", [])
            self._open = {c["name"]: _type(c) for c in declared if "value" not in c}
            self._given = self._checked_constants(constants)
            self.open_constants = {k: v for k, v in self._open.items() if k not in self._given}
            self.constants = _constant_values(declared, self._given)
            self.missing_constants = _needed(document, self.open_constants)
            self._definition = _outline(document, self.constants)
        except (KeyError, TypeError, AttributeError, RecursionError) as error:
            raise InputError(f"{source.name}: it is no valid JANI model ({error!r})") from None

    @property
    def definition(self) -> Definition:
        """The variables, labels and constants. The commands are left to stormpy."""
        if self.missing_constants:
            types = {name: self.open_constants[name] for name in self.missing_constants}
            raise InputError(f"{self._source.name}: {missing_message(types)}")
        return self._definition

    @property
    def bounded(self) -> bool:
        """True: there is no other way to analyse it than as a finite chain."""
        return True

    @property
    def rule(self) -> NoReturn:
        raise InputError(f"{self._source.name}: a JANI model can only be built whole")

    def with_constants(self, constants: Mapping[str, Any] | None) -> Model:
        given = self._checked_constants(constants)
        return JaniModel(self._source, self._given | given) if given else self

    def explore(
        self,
        *,
        bounds: Mapping[str, Any] | None = None,
        max_states: int | None = None,
        progress: bool = False,
    ) -> StateSpace:
        """Let stormpy build the model. It cannot be stopped, so `max_states` is checked after."""
        name, kind = self._source.name, self.definition.kind
        if bounds:
            raise InputError(f"{name}: a JANI model can only be built whole, without bounds")
        most = np.inf if max_states is None else checks.whole_number("max_states", max_states)
        with _storm(name) as stormpy:
            model, _ = stormpy.parse_jani_model_from_string(self._text_for_storm())
            options = stormpy.BuilderOptions()
            options.set_build_all_labels()
            options.set_build_all_reward_models()
            options.set_build_state_valuations()
            options.set_exploration_checks()
            built = stormpy.build_model(model, options=options)
        if built.nr_states > most:
            raise InputError(f"{name} has {built.nr_states:,} states, more than max_states")
        chain = Chain.from_stormpy(built)
        chain.formulas = self.definition.names
        for transient in (*self.definition.labels, *(r.name for r in self.definition.rewards)):
            chain.variables.pop(transient, None)
        if len(built.initial_states) > 1:
            chain.initial = None
        exits = np.array(built.exit_rates) if kind == "ctmc" else 1.0
        rewards = [
            _reward(each.name, built.reward_models[each.name], exits, chain.states)
            for each in self.definition.rewards
            if each.name in built.reward_models
        ]
        return StateSpace(chain, rewards, np.zeros(chain.states))

    def _text_for_storm(self) -> str:
        """Return the model with its constants set, and without its properties."""
        document = _document(self._source)
        document["properties"] = []
        for constant in document.get("constants", []):
            if constant["name"] in self._open:  # the value of one that is not needed is arbitrary
                unneeded = False if self._open[constant["name"]] == "bool" else 1
                constant["value"] = self._given.get(constant["name"], unneeded)
        return json.dumps(document, ensure_ascii=False)

    def _checked_constants(self, constants: Mapping[str, Any] | None) -> dict[str, Any]:
        given = given_constants(constants)
        for name in given.keys() - self._open.keys():
            message = unknown_name(str(name), self._open, "open constant")
            raise InputError(f"{self._source.name}: {message}")
        return {k: constant_of_type(k, v, self._open[k]) for k, v in given.items()}


@contextlib.contextmanager
def _storm(name: str) -> Iterator[Any]:
    """Yield stormpy, with its log off: that goes to standard output, and repeats the errors."""
    try:
        import stormpy
        from stormpy.developer import LogLevel, get_log_level, set_log_level
    except ImportError:
        raise InputError(
            f"{name}: JANI files need stormpy 2; install it with: pip install 'kryduce[jani]'"
        ) from None
    level = get_log_level()
    set_log_level(LogLevel.OFF)
    try:
        yield stormpy
    except (RuntimeError, ValueError, IndexError, stormpy.exceptions.StormError) as error:
        raise InputError(f"{name}: Storm refuses the model: {error}") from None
    finally:
        set_log_level(level)


def _document(source: Source) -> dict[str, Any]:
    try:
        document = json.loads(source.text)
    except json.JSONDecodeError as error:
        raise Position(source, error.pos).fault(f"it is no valid JSON ({error.msg})") from None
    except (RecursionError, ValueError):
        raise InputError(f"{source.name}: it is nested too deeply, or has a huge number") from None
    if not isinstance(document, dict) or "jani-version" not in document:
        raise InputError(f'{source.name}: it is no JANI model, for it has no "jani-version"')
    if document.get("type") not in ("dtmc", "ctmc"):
        raise InputError(f"{source.name}: {other_kind_message(str(document.get('type')))}")
    return document


def _type(declaration: dict[str, Any]) -> str:
    type = declaration["type"]
    return _TYPES[type if isinstance(type, str) else type["base"]]


def _constant_values(declared: list[Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the given constants, and those that PRISM's operators compute from them."""
    known = {name: literal(value) for name, value in given.items()}

    def computed(expression: Any) -> Node:
        if not isinstance(expression, dict):
            return known[expression] if isinstance(expression, str) else literal(expression)
        op, args = expression["op"], [computed(expression[k]) for k in _OPERANDS if k in expression]
        if op == "-":
            return combine("+", args[0], combine("neg", args[1]))
        return combine(str(_OPERATORS.get(op, op)), *args)

    for constant in declared:
        with contextlib.suppress(KeyError, IndexError, InputError):
            if (tree := computed(constant["value"])).op == "literal":
                real = _type(constant) == "double"
                known[constant["name"]] = literal(float(tree.value)) if real else tree
    return {name: tree.value for name, tree in known.items()}


def _needed(document: dict[str, Any], open_constants: Mapping[str, str]) -> list[str]:
    """Return the open constants that are mentioned outside the properties."""
    waiting = [value for key, value in document.items() if key != "properties"]
    mentioned = set()
    while waiting:
        part = waiting.pop()
        if isinstance(part, str):
            mentioned.add(part)
        elif isinstance(part, dict):
            waiting += [value for key, value in part.items() if key not in ("name", "comment")]
        elif isinstance(part, list):
            waiting += part
    return [name for name in open_constants if name in mentioned]


def _outline(document: dict[str, Any], constants: Mapping[str, Any]) -> Definition:
    """Return the names that a question may use. Transient variables are labels and rewards."""
    variables, labels, rewards = [], {}, []
    for each in document.get("variables", []):
        name = each["name"]
        if isinstance(each["type"], dict) and each["type"]["kind"] == "array":
            continue
        if not each.get("transient"):
            variables.append(Variable(name, None, None, _type(each)))
        elif _type(each) == "bool":
            labels[name] = variable(f'"{name}"', "bool")
        else:
            rewards.append(RewardStructure(name, ()))
    names = {name: literal(value) for name, value in constants.items()}
    return Definition(document["type"], variables, (), (), labels, rewards, names)


def _reward(name: str, stored: Any, exits: Any, states: int) -> Reward:
    on_states, earned = np.zeros(states), np.zeros(states)
    if stored.has_state_rewards:
        on_states += stored.state_rewards
    if stored.has_state_action_rewards:
        earned += exits * np.array(stored.state_action_rewards)
    return Reward(name, on_states, earned)
