"""The grammar of PRISM programs."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

from kryduce.errors import InputError
from kryduce.expressions import GRAMMAR, Builder, Node, Parser, Position, Source, literal
from kryduce.models.prism import syntax

_PROGRAM = r"""
program: (kind | constant | formula | global_variable | module | renamed | rewards | init | system)*
!kind: "dtmc" | "probabilistic" | "ctmc" | "stochastic"

constant: (_CONST [type] | old_type) NAME ["=" expression] ";"
!type: "int" | "double" | "bool" | "rate" | "prob"
!old_type: "rate" | "prob"
formula: ("formula" NAME | "label" QUOTED) "=" expression ";"

global_variable: "global" declaration
declaration: NAME ":" domain ["init" expression] ";"
domain: "[" expression ".." expression "]" | INT | BOOL

module: "module" NAME (declaration | command)* "endmodule"
command: action expression "->" updates ";"
!action: "[" [NAME] "]"
updates: assignments -> certain
    | update ("+" update)*
update: expression ":" assignments
assignments: TRUE | assignment ("&" assignment)*
assignment: "(" PRIMED "=" expression ")"

renamed: "module" NAME "=" NAME "[" NAME "=" NAME ("," NAME "=" NAME)* "]" "endmodule"

rewards: "rewards" [QUOTED] earning* "endrewards"
earning: [action] expression ":" expression ";"
init: "init" expression "endinit"

system: SYSTEM parallel "endsystem"
    | SYSTEM QUOTED parallel "endsystem"
!?parallel: interleaved ("||" interleaved)*
!?interleaved: restricted ("|||" restricted)*
?restricted: process | restricted "|" "[" actions "]" "|" process
?process: (NAME | QUOTED) -> name
    | "(" parallel ")"
    | process "/" "{" actions "}" -> hidden
    | process "{" NAME "<-" NAME ("," NAME "<-" NAME)* "}" -> relabelled
actions: NAME ("," NAME)*

_CONST: "const"
INT: "int"
BOOL: "bool"
SYSTEM: "system"
PRIMED.2: /[^\W\d]\w*\s*'/
"""

_KINDS = {"dtmc": "dtmc", "probabilistic": "dtmc", "ctmc": "ctmc", "stochastic": "ctmc"}
_OTHER_KINDS = {
    "mdp": "a Markov decision process",
    "nondeterministic": "a Markov decision process",
    "ctmdp": "a continuous-time Markov decision process",
    "pomdp": "a partially observable Markov decision process",
    "pta": "a probabilistic timed automaton",
    "popta": "a partially observable probabilistic timed automaton",
    "smg": "a stochastic game",
    "csg": "a concurrent stochastic game",
    "ma": "a Markov automaton",
    "lts": "a labelled transition system",
}
_ONLY_CHAINS = "only Markov chains (dtmc and ctmc) are supported"
_WORDS = re.compile(r'//[^\n]*|"[^"\n]*"|\w+')


class _ProgramBuilder(Builder):
    terminals: ClassVar[Mapping[str, str]] = {"PRIMED": "a variable with a prime, such as x'"}

    def named(self, token: Any) -> Node:
        return self.name([token])

    def program(self, children: list[Any]) -> syntax.Program:
        program = syntax.Program(self.source.name)
        for field, item in children:
            if field == "kind":
                if program.kind:
                    raise self.at(item).fault("the model's type is given twice")
                program.kind = _KINDS[item]
            elif field == "start":
                if program.start is not None:
                    raise item.fault("there is more than one init ... endinit")
                program.start = item
            else:
                getattr(program, field).append(item)
        return program

    def kind(self, children: list[Any]) -> tuple[str, Any]:
        return "kind", children[0]

    def type(self, children: list[Any]) -> str:
        return "double" if children[0] in ("rate", "prob") else str(children[0])

    old_type = type

    def constant(self, children: list[Any]) -> tuple[str, Any]:
        type, name, value = children
        return "constants", syntax.Constant(self.named(name), type or "int", value)

    def formula(self, children: list[Any]) -> tuple[str, Any]:
        return "formulas", syntax.Formula(self.named(children[0]), children[1])

    def global_variable(self, children: list[Any]) -> tuple[str, Any]:
        return "globals", children[0]

    def domain(self, children: list[Any]) -> tuple[str, tuple[Node, ...]]:
        return ("int", tuple(children)) if len(children) == 2 else (str(children[0]), ())

    def declaration(self, children: list[Any]) -> syntax.Declaration:
        name, (type, limits), start = children
        return syntax.Declaration(self.named(name), type, limits, start)

    def module(self, children: list[Any]) -> tuple[str, Any]:
        name, *body = children
        variables = [each for each in body if isinstance(each, syntax.Declaration)]
        commands = [each for each in body if isinstance(each, syntax.GuardedCommand)]
        return "modules", syntax.Module(self.named(name), variables, commands, {})

    def action(self, children: list[Any]) -> Node:
        return Node("name", (), str(children[1] or ""), self.at(children[0]))

    def command(self, children: list[Any]) -> syntax.GuardedCommand:
        action, guard, updates = children
        return syntax.GuardedCommand(action.value, guard, updates, action.at)

    def certain(self, children: list[Any]) -> list[syntax.Update]:
        return [syntax.Update(literal(1.0), children[0])]

    def updates(self, children: list[Any]) -> list[syntax.Update]:
        return children

    def update(self, children: list[Any]) -> syntax.Update:
        return syntax.Update(*children)

    def assignments(self, children: list[Any]) -> list[tuple[Node, Node]]:
        return children if isinstance(children[0], tuple) else []

    def assignment(self, children: list[Any]) -> tuple[Node, Node]:
        primed, value = children
        return Node("name", (), primed[:-1].rstrip(), self.at(primed)), value

    def renamed(self, children: list[Any]) -> tuple[str, Any]:
        name, base, *pairs = children
        renamed = syntax.RenamedModule(self.named(name), self.named(base), self._renaming(pairs))
        return "modules", renamed

    def rewards(self, children: list[Any]) -> tuple[str, Any]:
        name, *items = children
        return "rewards", syntax.Rewards(name and self.named(name), items)

    def earning(self, children: list[Any]) -> syntax.Earning:
        return syntax.Earning(*children)

    def init(self, children: list[Any]) -> tuple[str, Any]:
        return "start", children[0]

    def system(self, children: list[Any]) -> tuple[str, Any]:
        return "systems", syntax.Formula(self.named(children[-2]), children[-1])

    parallel = interleaved = Builder.conjunction

    def actions(self, children: list[Any]) -> list[Node]:
        return list(map(self.named, children))

    def restricted(self, children: list[Any]) -> Node:
        left, actions, right = children
        return Node("|[]|", [left, right], actions, actions[0].at)

    def hidden(self, children: list[Any]) -> Node:
        process, actions = children
        return Node("hide", [process], actions, actions[0].at)

    def relabelled(self, children: list[Any]) -> Node:
        process, *pairs = children
        return Node("rename", [process], self._renaming(pairs), self.at(pairs[0]))

    def _renaming(self, pairs: list[Any]) -> dict[str, Node]:
        require_distinct(map(self.named, pairs[::2]), "renamed")
        return dict(zip(map(str, pairs[::2]), map(self.named, pairs[1::2]), strict=True))


_PARSER = Parser(GRAMMAR + _PROGRAM, _ProgramBuilder(), "program")


def parse_program(source: Source) -> syntax.Program:
    """Return the declarations of a DTMC or a CTMC, and refuse any other kind of model by name."""
    # Other kinds have syntax of their own, so they are recognised before parsing.
    other = None
    for word in _WORDS.finditer(source.text):
        if word[0] in _KINDS:
            break
        other = other or (word if word[0] in _OTHER_KINDS else None)
    else:
        if other is not None:
            raise Position(source, other.start()).fault(other_kind_message(other[0]))
    program: syntax.Program = _PARSER.parse(source)
    if not program.modules:
        raise InputError(f"{source.name}: the program has no module")
    if not program.kind:
        raise Position(source, 0).fault(
            "a program that names no type is a Markov decision process (mdp); "
            f"{_ONLY_CHAINS}. If it is one, begin it with dtmc or ctmc"
        )
    return program


def other_kind_message(kind: str) -> str:
    """Say that a type of model is not supported."""
    return f"the model is {_OTHER_KINDS.get(kind, 'of another type')} ({kind}); {_ONLY_CHAINS}"


def require_distinct(names: Iterable[Node], verb: str = "declared") -> None:
    """Refuse a name that comes twice."""
    seen: dict[str, Node] = {}
    for name in names:
        if name.value in seen:
            first = seen[name.value].at
            where = f", first on line {first.line}" if first else ""
            raise name.fault(f"{name.value} is {verb} twice{where}")
        seen[name.value] = name
