"""Telling the letters that are operators from the names that are spelt the same.

PRISM reserves P, S, R, F, X, I and more, but those are what species and constants are called. A
letter is an operator only where a name could not stand. That takes more look-ahead than the parser
has, so such letters are first replaced by marks. The text keeps its length.
"""

import re

from kryduce.expressions import Position, Source
from kryduce.expressions.parsing import FUNCTIONS

OPERATOR, PREFIX, INFIX, CUMULATIVE, INSTANT, LONG_RUN = map(chr, range(0xE000, 0xE006))
"""The marks, from Unicode's private use area."""

_TOKENS = re.compile(
    r'(?P<comment>//[^\n]*)|(?P<word>[^\W\d]\w*)|(?P<value>"[^"\n]*"|[0-9.]+(?:[eE][+-]?[0-9]+)?)'
    r"|<=>|=>|[<>!]=|\S"
)
_OPERATORS = re.compile(r"[PRT](min|max)?|S|LRA")
_REWARD_PATHS = {"C": CUMULATIVE, "I": INSTANT, "S": LONG_RUN, "LRA": LONG_RUN}
_RELATIONS = ("<", "<=", ">", ">=", "=")
_ARITHMETIC = ("+", "-", "*", "/", "^")
_CALLS = {*FUNCTIONS, "func", "filter"}
_DECLARING = ("const", "int", "double", "bool", "label", "formula")
_OPENING, _CLOSING = ("(", "[", "{"), (")", "]", "}")


def marked(source: Source) -> str:
    """Return the text with its operators marked, no comments, and a semicolon after a property."""
    marker = _Marker(source)
    marker.mark_operators()
    marker.mark_temporal()
    marker.mark_structure()
    return "".join(marker.text)


class _Marker:
    def __init__(self, source: Source) -> None:
        self._source = source
        self.text = list(re.sub(f"[{OPERATOR}-{LONG_RUN}]", "?", source.text))
        self._tokens: list[re.Match[str]] = []
        for token in _TOKENS.finditer(source.text):
            if token.lastgroup == "comment":
                self.text[token.start() : token.end()] = " " * len(token[0])
            else:
                self._tokens.append(token)
        self._marks: dict[int, str] = {}
        self._after_bracket: dict[int, int] = {}
        self._enclosing: list[int] = []
        """For each token, the index of the innermost square bracket around it, or -1."""
        opened, squares = [], [-1]
        for index, token in enumerate(self._tokens):
            self._enclosing.append(squares[-1])
            if token[0] in _OPENING:
                opened.append(index)
                squares.append(index if token[0] == "[" else squares[-1])
            elif token[0] in _CLOSING and opened:
                self._after_bracket[opened.pop()] = index + 1
                squares.pop()

    def mark_operators(self) -> None:
        """Mark P, S, R and T where a query or a bound, and then a bracket, follow."""
        for index, token in enumerate(self._tokens):
            if token[0] in ("A", "E") and self._at(index + 1) == "[":
                if self._at(index - 1) not in (*_RELATIONS, *_ARITHMETIC):
                    raise self._position(index).fault(
                        "the path quantifiers A and E are not supported; use P>=1 or P>0"
                    )
            elif _OPERATORS.fullmatch(token[0]):
                self._mark_operator(index)

    def _mark_operator(self, index: int) -> None:
        braced = self._at(index + 1) == "{"
        relation = self._skip(index + 1) if braced else index + 1
        if self._at(relation) in ("min", "max") and braced:  # a chain leaves nothing to choose
            self._replace(relation, "")
            relation += 1
        asks = (self._at(relation), self._at(relation + 1)) == ("=", "?")
        body = relation + 2 if asks else self._after_sum(relation + 1)
        if asks or braced or (self._at(relation) in _RELATIONS and self._at(body) == "["):
            self._replace(index, OPERATOR)
            if self._at(index)[0] == "R" and (mark := _REWARD_PATHS.get(self._at(body + 1))):
                self._replace(body + 1, mark)

    def mark_temporal(self) -> None:
        """Mark F, G, X, U, W and R where an operand follows their time bound."""
        seen: dict[int, int] = {}
        for index in reversed(range(len(self._tokens))):
            letter, bracket = self._at(index), self._enclosing[index]
            if bracket < 0 or index in self._marks or letter not in tuple("FGXUWR"):
                continue
            before = self._at(index - 1)
            if letter in "UWR":
                fits = self._ends_operand(index - 1) and before not in tuple("FGX")
                fits = fits or (before in tuple("FGX") and not self._is_bounded(index))
            else:
                fits = before not in (*_RELATIONS, *_ARITHMETIC)
            if fits and self._has_operand(index):
                if bracket in seen:
                    raise self._position(seen[bracket]).fault(
                        "this is a second temporal operator in one path formula, which is LTL and "
                        "is not supported; nest P operators, as in P=? [ F P>=1 [ G a ] ]"
                    )
                seen[bracket] = index
                self._replace(index, INFIX if letter in "UWR" else PREFIX)

    def mark_structure(self) -> None:
        """End a statement where the next line begins another, as in files without semicolons."""
        index = 0
        while index < len(self._tokens) - 1:
            if self._at(index) in _OPENING and index not in self._after_bracket:
                return
            index = self._skip(index)
            if self._ends_operand(index - 1) and self._starts_operand(index):
                first, last = self._tokens[index - 1].end(), self._tokens[index].start()
                newline = self._source.text.find("\n", first, last)
                if newline >= 0 and self._at(index - 1) not in (*_DECLARING, *_CALLS):
                    self.text[newline] = ";"

    def _is_bounded(self, index: int) -> bool:
        return self._at(index + 1) in _RELATIONS

    def _has_operand(self, index: int) -> bool:
        following = self._at(index + 1)
        if following == "-":  # F -x>0, but not F-x>0 or F - x>0
            gaps = [self._tokens[i].end() for i in (index, index + 1)]
            return [self._source.text[gap : gap + 1].isspace() for gap in gaps] == [True, False]
        if following == "[":
            return True
        operand = self._after_sum(index + 2) if following in _RELATIONS else index + 1
        return self._starts_operand(operand)

    def _after_sum(self, index: int) -> int:
        while True:
            while self._at(index) == "-":
                index += 1
            if self._at(index) in _CALLS and self._at(index + 1) == "(":
                index += 1
            index = self._skip(index)
            if self._at(index) not in _ARITHMETIC:
                return index
            index += 1

    def _starts_operand(self, index: int) -> bool:
        if index >= len(self._tokens) or self._marks.get(index) == INFIX:
            return False
        return self._at(index) in ("(", "!") or self._tokens[index].lastgroup is not None

    def _ends_operand(self, index: int) -> bool:
        return self._at(index) in (")", "]") or self._tokens[index].lastgroup is not None

    def _skip(self, index: int) -> int:
        """Return the index after a token, or after the whole bracket that it opens."""
        return self._after_bracket.get(index, index + 1)

    def _at(self, index: int) -> str:
        return self._tokens[index][0] if 0 <= index < len(self._tokens) else ""

    def _position(self, index: int) -> Position:
        return Position(self._source, self._tokens[index].start())

    def _replace(self, index: int, mark: str) -> None:
        token, self._marks[index] = self._tokens[index], mark
        self.text[token.start() : token.end()] = mark.ljust(len(token[0]))
