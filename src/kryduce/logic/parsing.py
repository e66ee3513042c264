"""The grammar of property files.

Beside those of expressions, the unchecked trees have these nodes:

==========  ===============================  =========================================
op          value                            args
==========  ===============================  =========================================
operator    "P", "S", "R" or "T"             the body, and the reward if one is named
reward      the name in its braces           none
path        F, G, X, U, W, R, C, I or S      the operands, and last a window
window      "", a relation, or "[]"          no time, one, or two
threshold   the operator's letter            the bound that it is compared with
filter      the filter's name                the property, and the states
==========  ===============================  =========================================
"""

import re
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

from kryduce.expressions import GRAMMAR, Builder, Node, Parser, Source, literal, unknown_name
from kryduce.logic import keywords

FILTERS = (
    *("min", "max", "sum", "avg", "range", "argmin", "argmax"),
    *("count", "forall", "exists", "first", "state", "print", "printall"),
)
_FILTER_SIGNS = {"+": "sum", "&": "forall", "|": "exists"}

_PROPERTIES = rf"""
!file: [statement] (";" [statement])*
?statement: "const" [type] NAME ["=" expression] -> constant
    | ("formula" NAME | "label" QUOTED) "=" expression -> formula
    | [QUOTED ":"] expression -> question
!type: "int" | "double" | "bool" | "rate" | "prob"

%extend atom: OPERATOR ["{{" expression "}}"] query "[" body old_filter* "]" -> operator
    | FILTER "(" filter_name "," expression ["," expression] ")" -> filter
    | "(" path ")"
!query: "=" "?" | ("<" | "<=" | ">" | ">=") sum
old_filter: "{{" expression "}}"
!filter_name: NAME | "+" | "&" | "|"

?body: expression
    | path
    | (CUMULATIVE | INSTANT | LONG_RUN) [window] -> reward_path
path: PREFIX [window] expression -> unary_path
    | expression INFIX [window] expression -> binary_path
!window: ("<" | "<=" | ">" | ">=" | "=") sum | "[" expression "," expression "]"

FILTER.2: /filter(?=\s*\()/
OPERATOR: "{keywords.OPERATOR}"
PREFIX: "{keywords.PREFIX}"
INFIX: "{keywords.INFIX}"
CUMULATIVE: "{keywords.CUMULATIVE}"
INSTANT: "{keywords.INSTANT}"
LONG_RUN: "{keywords.LONG_RUN}"
"""

_LAYOUT = re.compile(r'("[^"\n]*")|(?:\s|//[^\n]*)+')


class Statement(NamedTuple):
    """A declaration or a property. `kind` is "constant", "formula" (labels too) or "property"."""

    kind: str
    name: Node | None
    tree: Node | None
    type: str = ""
    text: str = ""


class _PropertyBuilder(Builder):
    terminals: ClassVar[Mapping[str, str]] = {
        **dict.fromkeys(("OPERATOR", "FILTER"), "an expression"),
        **dict.fromkeys(("PREFIX", "CUMULATIVE", "INSTANT", "LONG_RUN"), "a path formula"),
        "INFIX": "U with a condition after it",
    }

    def letter(self, token: Any) -> str:
        letter = self.source.text[token.start_pos]
        return "S" if letter == "L" else letter  # Storm writes LRA

    def file(self, children: list[Any]) -> list[Statement]:
        ends = [token.start_pos for token in children[1::2]] + [len(self.source.text)]
        statements = []
        for statement, first, last in zip(children[::2], [-1, *ends], ends, strict=False):
            if statement is not None:
                written = self.source.text[first + 1 : last]
                text = _LAYOUT.sub(lambda match: match[1] or " ", written).strip()
                if statement.kind == "property" and statement.name is not None:
                    text = text.removeprefix(statement.name.value).lstrip(" :")
                statements.append(statement._replace(text=text))
        return statements

    def type(self, children: list[Any]) -> str:
        return "double" if children[0] in ("rate", "prob") else str(children[0])

    def constant(self, children: list[Any]) -> Statement:
        type, name, value = children
        return Statement("constant", self.name([name]), value, type or "int")

    def formula(self, children: list[Any]) -> Statement:
        return Statement("formula", self.name(children[:1]), children[1])

    def question(self, children: list[Any]) -> Statement:
        return Statement("property", children[0] and self.name(children[:1]), children[1])

    def query(self, children: list[Any]) -> list[Any]:
        return children

    def operator(self, children: list[Any]) -> Node:
        token, reward, (relation, bound), body, *filters = children
        letter, at = self.letter(token), self.at(token)
        if reward is not None and letter != "R":
            raise reward.fault(f"only R takes a reward in braces, and {letter} does not")
        if reward is not None and reward.op == "name" and reward.value.startswith('"'):
            reward = Node("reward", (), reward.value[1:-1], reward.at)
        node = Node("operator", [body] if reward is None else [body, reward], letter, at)
        if relation != "=":
            threshold = Node("threshold", [bound], letter, bound.at)
            node = Node(str(relation), [node, threshold], at=at)
        return self._filtered(node, *filters) if filters else node

    def old_filter(self, children: list[Any]) -> Node:
        return children[0]

    def _filtered(self, node: Node, states: Node, *extremes: Node) -> Node:
        """Return the filter that the older ``{states}{min}{max}`` stands for."""
        for extreme in extremes:
            if extreme.op != "name" or extreme.value not in ("min", "max"):
                raise extreme.fault("only {min} and {max} may follow the states of a filter")
        wanted = {extreme.value for extreme in extremes}
        plain = "state" if node.op == "operator" else "forall"
        name = "range" if len(wanted) == 2 else wanted.pop() if wanted else plain
        return Node("filter", [node, states], name, node.at)

    def filter_name(self, children: list[Any]) -> str:
        name = _FILTER_SIGNS.get(children[0], str(children[0]))
        if name not in FILTERS:
            raise self.at(children[0]).fault(unknown_name(name, FILTERS, "filter"))
        return name

    def filter(self, children: list[Any]) -> Node:
        token, name, values, states = children
        return Node("filter", [values, states or literal(True)], name, self.at(token))

    def window(self, children: list[Any]) -> Node:
        relation = "[]" if children[0] == "[" else str(children[0])
        return Node("window", children[1::2], relation, self.at(children[0]))

    def _path(self, token: Any, window: Node | None, *operands: Node) -> Node:
        window = window or Node("window", (), "", self.at(token))
        return Node("path", [*operands, window], self.letter(token), self.at(token))

    def unary_path(self, children: list[Any]) -> Node:
        return self._path(*children)

    reward_path = unary_path

    def binary_path(self, children: list[Any]) -> Node:
        left, token, window, right = children
        return self._path(token, window, left, right)


_PARSER = Parser(GRAMMAR + _PROPERTIES, _PropertyBuilder(), "file")


def parse_statements(source: Source) -> list[Statement]:
    """Return the declarations and the properties of a text, in their order."""
    return _PARSER.parse(source, keywords.marked(source))
