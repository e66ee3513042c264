"""The Model of a PRISM program."""

from collections.abc import Mapping
from typing import Any

from kryduce.errors import InputError
from kryduce.expressions import Source, unknown_name
from kryduce.markov.exploration import Definition, Model
from kryduce.models.prism.constants import constant_of_type, given_constants, missing_message
from kryduce.models.prism.parsing import parse_program
from kryduce.models.prism.scope import Scope
from kryduce.models.prism.syntax import Program
from kryduce.models.prism.translation import translate


class PrismModel(Model):
    """A PRISM program, with values for some of its open constants."""

    def __init__(self, program: Program, given: Mapping[str, Any]) -> None:
        self._program, self._given, self.kind = program, given, program.kind
        scope = Scope(program, given)
        self.constants, self.open_constants = scope.constants, scope.open
        self.missing_constants = scope.missing
        if not scope.missing:
            self._definition = translate(program, scope)

    @property
    def definition(self) -> Definition:
        if missing := self.missing_constants:
            first = next(c.name for c in self._program.constants if c.name.value == missing[0])
            raise first.fault(missing_message({k: self.open_constants[k] for k in missing}))
        return self._definition

    def with_constants(self, constants: Mapping[str, Any] | None) -> Model:
        """Return the model with values, or new values, for constants that its file leaves open."""
        given = _given(self._program, constants)
        return PrismModel(self._program, {**self._given, **given}) if given else self


def parse_model(source: Source, constants: Mapping[str, Any] | None = None) -> PrismModel:
    """Return the model that a program's text describes."""
    program = parse_program(source)
    return PrismModel(program, _given(program, constants))


def _given(program: Program, constants: Mapping[str, Any] | None) -> dict[str, Any]:
    declared = {each.name.value: each for each in program.constants}
    given = {}
    for name, value in given_constants(constants).items():
        if name not in declared:
            raise InputError(f"{program.name}: {unknown_name(str(name), declared, 'constant')}")
        if declared[name].value is not None:
            raise declared[name].name.fault(
                f"{name} has a value in the file; to give it another, leave it open there"
            )
        given[name] = constant_of_type(name, value, declared[name].type)
    return given
