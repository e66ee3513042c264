"""The grammar of expressions, and an LALR parser for it and for grammars that extend it."""

import functools
import re
import threading
from collections.abc import Collection, Mapping
from typing import Any, ClassVar

from kryduce.errors import InputError
from kryduce.expressions.source import Position, Source
from kryduce.expressions.tree import MAX_DEPTH, Node, literal

MAX_LENGTH = 50_000
"""How many characters an expression may have, when it is given by itself."""

MAX_FILE_LENGTH = 20_000_000

FUNCTIONS = {"min": 0, "max": 0, "floor": 1, "ceil": 1, "round": 1, "pow": 2, "mod": 2, "log": 2}
"""How many arguments each function takes. 0 stands for two or more."""

# A rule that starts with ! keeps its operators, for their positions.
GRAMMAR = r"""
!?expression: implication | implication "?" expression ":" expression -> conditional
!?implication: equivalence | equivalence "=>" implication -> binary
!?equivalence: disjunction | equivalence "<=>" disjunction -> binary
!?disjunction: conjunction ("|" conjunction)*
!?conjunction: negation ("&" negation)*
!?negation: equality | "!" negation -> prefix
!?equality: comparison | equality ("=" | "!=") comparison -> binary
!?comparison: sum | comparison ("<" | "<=" | ">" | ">=") sum -> binary
!?sum: product (("+" | "-") product)*
!?product: power (("*" | "/") power)*
!?power: signed | power "^" signed -> binary
!?signed: atom | "-" signed -> prefix
?atom: NUMBER -> number
    | (TRUE | FALSE) -> truth
    | (NAME | QUOTED) -> name
    | FUNCTION "(" expression ("," expression)* ")" -> call
    | _FUNC "(" NAME ("," expression)+ ")" -> call
    | "(" expression ")"

TRUE: "true"
FALSE: "false"
FUNCTION.2: /(min|max|floor|ceil|round|pow|mod|log)(?=\s*\()/
_FUNC.2: /func(?=\s*\()/
NAME: /[^\W\d]\w*/
QUOTED: /"[^"\n]*"/
NUMBER: /([0-9]+(\.(?!\.)[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?/
%ignore /\s+/
%ignore /\/\/[^\n]*/
"""

_NESTING = re.compile(rf'//[^\n]*|"[^"\n]*"|[][()]|(?P<signs>(?:[!-]\s*){{{MAX_DEPTH}}})')
_WORD = re.compile(r"\w{1,40}|.", re.DOTALL)
_TERMINALS = {
    "NAME": "a name",
    "NUMBER": "a number",
    "QUOTED": "a name in double quotes",
    "$END": "the end",
    "<END-OF-FILE>": "the end",
}
_OPERATORS = {f"'{o}'" for o in "? => <=> | & = != < <= > >= + - * / ^".split()}  # noqa: SIM905
_HABITS = {"==": "=", "&&": "&", "||": "|", "**": "^", "<>": "!=", "~": "!", "%": "mod(a, b)"}
_HABITS |= {"and": "&", "or": "|", "≤": "<=", "≥": ">=", "≠": "!=", "#": "//", "“": '"', "”": '"'}


class Builder:
    """Makes nodes while the parser runs: a method for each rule, given the rule's children.

    A grammar that adds rules subclasses this. `terminals` words its terminals for messages.
    """

    terminals: ClassVar[Mapping[str, str]] = {}
    source = Source("")

    def at(self, token: Any) -> Position:
        """Return the position of a token."""
        return Position(self.source, token.start_pos)

    def number(self, children: list[Any]) -> Node:
        (token,) = children
        if token.isdigit():
            return literal(int(token.lstrip("0")[:20] or 0), self.at(token))
        if float(token) == float("inf"):
            raise self.at(token).fault("the number is too large for double precision")
        return literal(float(token), self.at(token))

    def truth(self, children: list[Any]) -> Node:
        return literal(children[0] == "true", self.at(children[0]))

    def name(self, children: list[Any]) -> Node:
        return Node("name", (), str(children[0]), self.at(children[0]))

    def call(self, children: list[Any]) -> Node:
        name, *args = children
        if name not in FUNCTIONS:
            raise self.at(name).fault(_no_function(name))
        count = FUNCTIONS[name]
        if len(args) != count if count else len(args) < 2:
            wanted = ("two arguments or more", "one argument", "two arguments")[count]
            raise self.at(name).fault(f"{name} takes {wanted}, not {len(args)}")
        return Node(str(name), args, at=self.at(name))

    def prefix(self, children: list[Any]) -> Node:
        sign, operand = children
        return Node("neg" if sign == "-" else "!", [operand], at=self.at(sign))

    def binary(self, children: list[Any]) -> Node:
        left, sign, right = children
        return Node("pow" if sign == "^" else str(sign), [left, right], at=self.at(sign))

    def conditional(self, children: list[Any]) -> Node:
        condition, sign, chosen, _, other = children
        rest = other.args if other.op == "?" else [other]
        return Node("?", [condition, chosen, *rest], at=self.at(sign))

    def conjunction(self, children: list[Any]) -> Node:
        return Node(str(children[1]), children[::2], at=self.at(children[1]))

    disjunction = conjunction

    def sum(self, children: list[Any]) -> Node:
        terms = [
            term if sign == "+" else Node("neg", [term], at=self.at(sign))
            for sign, term in zip(children[1::2], children[2::2], strict=True)
        ]
        return Node("+", [children[0], *terms], at=self.at(children[1]))

    def product(self, children: list[Any]) -> Node:
        at = self.at(children[1])

        def joined(factors: list[Node]) -> Node:
            return Node("*", factors, at=at) if len(factors) > 1 else factors[0]

        factors = [children[0]]
        for sign, factor in zip(children[1::2], children[2::2], strict=True):
            if sign == "*":
                factors.append(factor)
            else:
                factors = [Node("/", [joined(factors), factor], at=self.at(sign))]
        return joined(factors)


class Parser:
    """A parser whose tables are made on first use.

    Parameters
    ----------
    grammar : str
        `GRAMMAR`, and after it any further rules in lark's notation.
    builder : Builder
    start : str
        The rule that a whole text must match.
    """

    def __init__(self, grammar: str, builder: Builder, start: str) -> None:
        self._grammar, self._builder, self._start = grammar, builder, start
        self._lark: Any = None
        self._lock = threading.Lock()  # the builder knows one source at a time

    def parse(self, source: Source, marked: str | None = None) -> Any:
        """Return what the builder makes of the text, or raise `InputError`.

        `marked` is read in place of the text, whose length it has. Messages still show the text.
        """
        import lark

        _check_limits(source)
        with self._lock:
            if self._lark is None:
                self._lark = lark.Lark(
                    self._grammar, parser="lalr", start=self._start, transformer=self._builder
                )
            self._builder.source = source
            try:
                return self._lark.parse(source.text if marked is None else marked)
            except lark.UnexpectedInput as error:
                raise self._syntax_error(source, error) from None
            finally:
                self._builder.source = Builder.source

    def _syntax_error(self, source: Source, error: Any) -> InputError:
        text, token = source.text, getattr(error, "token", None)
        expected = self._describe(_acceptable(error))
        if token is not None and token.type == "$END":
            end = Position(source, token.end_pos or 0)
            return end.fault(f"the text ends too soon; expected {expected}")
        offset = error.pos_in_stream
        word = _WORD.findall(text[offset : offset + 40])[0]
        at = Position(source, offset)
        called = re.search(r"[^\W\d]\w*$", text[max(offset - 40, 0) : offset])
        if word == "(" and called and "an operator" in expected:
            return Position(source, offset - len(called[0])).fault(_no_function(called[0]))
        message = f"unexpected {word!r}; expected {expected}"
        near = [word, text[offset : offset + 2], text[max(offset - 1, 0) : offset + 1]]
        for habit, ours in _HABITS.items():
            if habit in near:
                return at.fault(f"{message}. For {habit} write {ours}")
        return at.fault(message)

    def _describe(self, terminals: Collection[str]) -> str:
        patterns = {terminal.name: terminal.pattern for terminal in self._lark.terminals}
        words = {
            self._builder.terminals.get(name)
            or _TERMINALS.get(name)
            or (f"'{patterns[name].value}'" if patterns[name].type == "str" else name.lower())
            for name in terminals
        }
        if "NUMBER" in terminals and "FUNCTION" in terminals:
            words -= {"a name", "a number", _TERMINALS["QUOTED"], "function", "_func"}
            words = words - {"'('", "'-'", "'!'", "'true'", "'false'"} | {"an expression"}
        elif words & {"'*'", "'<=>'"}:
            words = words - _OPERATORS | {"an operator"}
        # Nothing is left to accept once a whole expression has been read.
        *others, last = sorted(words) or ["an operator", "the end"]
        return f"{', '.join(others)} or {last}" if others else last


def _acceptable(error: Any) -> Collection[str]:
    """Return the terminals that could come next. The error's own set merges all contexts."""
    parser = error.interactive_parser
    return parser.accepts() if parser is not None else error.allowed


def _no_function(name: str) -> str:
    return f"there is no function named {str(name)!r}; the functions are {', '.join(FUNCTIONS)}"


def _check_limits(source: Source) -> None:
    if len(source.text) > MAX_FILE_LENGTH:
        raise InputError(f"{source.name or 'the text'} has over {MAX_FILE_LENGTH:,} characters")
    depth = 0
    for match in _NESTING.finditer(source.text):
        depth += (match[0] in "([") - (match[0] in ")]")
        if depth > MAX_DEPTH or match["signs"]:
            at = Position(source, match.start())
            raise at.fault(f"the expression is nested more than {MAX_DEPTH} deep")


_EXPRESSIONS = Parser(GRAMMAR, Builder(), "expression")


@functools.lru_cache(maxsize=64)
def parse(text: str) -> Node:
    """Return the unchecked tree of one expression."""
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"the expression has {len(text):,} characters, but at most {MAX_LENGTH:,} are allowed"
        )
    return _EXPRESSIONS.parse(Source(text))
