"""Expressions: their syntax, types, values and faults."""

import math
import random

import numpy as np
import pytest

from kryduce import InputError
from kryduce.expressions import (
    GRAMMAR,
    MAX_DEPTH,
    MAX_LENGTH,
    Builder,
    Node,
    Parser,
    Source,
    check,
    constant_value,
    definition_order,
    evaluate,
    parse,
    variable,
)

X = np.array([0, 1, 2, 3])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2^2", 4),
        ("2^3^2", 64),
        ("2*3^2", 18),
        ("7/2", 3.5),
        ("8/2/2*3", 6.0),
        ("1-2-3", -4),
        ("!1=2", True),
        ("1<2 = 2<3", True),
        ("true | false & false", True),
        ("false => false <=> false", True),
        ("false => false => false", True),
        ("false ? 1 : true ? 2 : 3", 2),
        ("true ? 1 : 2.5", 1.0),
        ("min(3, 1, 2) + max(1, 2)", 3),
        ("func(max, 1, 2.5)", 2.5),
        ("floor(-1.5) * ceil(1.2)", -4),
        ("round(-1.5) + round(2.5) + round(0.49999999999999994)", 2),
        ("mod(-1, 3)", 2),
        ("log(8, 2)", 3.0),
        ("pow(2.0, -1)", 0.5),
        ("pow(2, 62)", 2**62),
        ("1e2 + .5 // a remark", 100.5),
        ("1/0", math.inf),
        ("true ? 1 : mod(1, 0)", 1),
    ],
)
def test_values_and_precedence(text, expected):
    found = constant_value(parse(text), {})
    assert (found, type(found)) == (expected, type(expected))


@pytest.mark.parametrize(
    ("text", "column", "words"),
    [
        ("x > > 1", 5, "expected an expression"),
        ("x == 1", 4, "For == write ="),
        ("x > 1 and x < 3", 7, "For and write &"),
        ("(x > 1", 7, "ends too soon; expected ')'"),
        ("", 1, "ends too soon"),
        ("x $ 1", 3, "unexpected '$'"),
        ("1 + sqrt(x)", 5, "no function named 'sqrt'"),
        ("__import__('os')", 1, "no function"),
        ("min(x)", 1, "two arguments or more"),
        ("x > 1 & dwn", 9, "did you mean 'down'"),
        ("x & down", 1, "a condition is needed"),
        ("1 + down", 5, "a number is needed"),
        ("mod(x, 1.5)", 8, "an integer is needed"),
        ("mod(5, x)", 1, "not positive, in state 0"),
        ("2 ^ (1 - x)", 3, "negative power; make the base real, in state 2"),
        ("floor(1 / x)", 1, "too large"),
        ("x ^ 50", 3, "64 bits, in state 3"),
        ("x * 4611686018427387904", 3, "64 bits, in state 2"),
        ("9" * 5000, 1, "64 bits"),
        ("(x > 0 ? mod(5, x) : 0) + mod(5, x)", 27, "not positive"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_fault_is_marked(text, column, words):
    with pytest.raises(InputError) as caught:
        evaluate(text, {"x": X, "down": X > 1}, 4)
    message, _, mark = str(caught.value).split("\n")
    assert message.startswith(f"column {column}:") and words in message
    assert mark == " " * (3 + column) + "^"


def test_only_values_that_are_needed_can_fault():
    assert list(evaluate("x > 0 ? mod(5, x) : 7", {"x": X}, 4)) == [7, 0, 1, 2]
    assert list(evaluate("x > 0 & mod(4, x) = 0", {"x": X}, 4)) == [False, True, True, False]
    assert list(evaluate("x = 0 | floor(2 / x) = 1", {"x": X}, 4)) == [True, False, True, False]
    shared = check(parse("mod(5, x)"), {"x": variable("x", "int")})
    with pytest.raises(InputError, match="not positive"):
        evaluate("(x > 0 ? f + 1 : 0) * (f + 1)", {"x": X, "f": shared}, 4)


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int16", "uint32", "int64", "uint64"])
def test_integers_are_exact_in_every_type(dtype):
    rng = random.Random(dtype)
    limits = np.iinfo(dtype)
    points = [max(limits.min, -300), 0, 1, 100, min(limits.max, 300)]

    def draw(depth):
        if not depth:
            number = rng.choice([0, 1, 2, 127, 200])
            return rng.choice([("x", points), (str(number), [number] * 5)])
        (a, left), (b, right) = draw(depth - 1), draw(rng.randrange(min(depth, 2)))
        form, apply = rng.choice(
            [
                ("({} + {})", lambda p, q: p + q),
                ("(-{} - {})", lambda p, q: -p - q),
                ("({} * {})", lambda p, q: p * q),
                ("min({}, {})", min),
                ("mod({}, max({}, 1))", lambda p, q: p % max(q, 1)),
                ("({0} > {1} ? {1} : 1000)", lambda p, q: q if p > q else 1000),
            ]
        )
        return form.format(a, b), list(map(apply, left, right))

    for _ in range(60):
        text, expected = draw(3)
        assert evaluate(text, {"x": np.array(points, dtype)}, 5).tolist() == expected, text


def test_long_vectors_labels_and_constants():
    x = np.arange(100_000)
    values = {"x": x, '"far away"': x > 70_000, "N": 3, "y": np.full(x.size, 0.1, np.float32)}
    assert np.array_equal(
        evaluate('"far away" & mod(x, N) = 0', values, x.size), (x > 70_000) & (x % 3 == 0)
    )
    assert evaluate("y * 3", values, x.size)[0] == float(np.float32(0.1)) * 3
    assert evaluate("N", values, 2, "double").tolist() == [3.0, 3.0]
    with pytest.raises(InputError, match="state 90000"):
        evaluate("mod(1, 90000 - x)", values, x.size)


def test_limits():
    deep = MAX_DEPTH + 1
    for text in ("(" * deep + "x" + ")" * deep, "-" * deep + "x", "x" + "/2" * deep):
        with pytest.raises(InputError, match=f"more than {MAX_DEPTH} deep"):
            parse(text)
    with pytest.raises(InputError, match="characters"):
        parse("x+" * MAX_LENGTH + "x")
    assert evaluate("-" * (MAX_DEPTH - 2) + "x", {"x": X}, 4).tolist() == X.tolist()
    assert evaluate("+".join(["x"] * 1000), {"x": X}, 4)[3] == 3000
    table = "".join(f"x = {i} ? {i * i} : " for i in range(300)) + "0"
    assert evaluate(table, {"x": X}, 4).tolist() == [0, 1, 4, 9]


def test_definitions_are_ordered_and_circles_refused():
    trees = {"a": parse("b + c"), "b": parse("c"), "c": parse("1")}
    assert list(definition_order(trees)) == ["c", "b", "a"]
    with pytest.raises(InputError, match="circular"):
        definition_order(trees | {"c": parse("a")})


def test_the_grammar_can_be_extended():
    class Braces(Builder):
        def braced(self, children):
            return Node("braced", children)

    parser = Parser(GRAMMAR + '%extend atom: "{" expression "}" -> braced', Braces(), "expression")
    source = Source("// café\n1 +\n{x}", "a.txt")
    tree = parser.parse(source)
    assert repr(tree) == "(+ 1 (braced x))"
    with pytest.raises(InputError, match=r"a\.txt, line 3, column 2: unknown name"):
        check(tree, {})


def test_what_follows_a_whole_expression_is_told_what_could():
    with pytest.raises(InputError, match="unexpected ','; expected an operator or the end"):
        parse("x=1,x=2")
