"""Reactions as text: their rates, their files and their faults."""

import math
import pickle

import numpy as np
import pytest

import kryduce as kd

FILE = """\
# Dimers
species P = total, D = 0
parameter total = 10, on = 1 / 2
parameter off   // left open
formula free = P / total

binding: 2 P <-> D @ on, off
0 -> P; free
"""


def rates(model, *counts):
    """Return the total rate to each other state."""
    _, rate, targets = model.moves(np.array(counts)[:, None])
    found = {}
    for value, target in zip(rate, map(tuple, targets.T.tolist()), strict=True):
        if target != counts:
            found[target] = found.get(target, 0) + value
    return found


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("A + 2 B -> 0 @ k", {(4, 2): 3 * 5 * 6}),
        ("B + A + B --> ∅ @ k", {(4, 2): 3 * 5 * 6}),
        ("3A → 2*B @ 0.5", {(2, 6): 5}),
        ("5 B -> A @ 1", {}),
        ("5 B -> A; 1", {}),
        ("5 B -> 5 B + A; 1", {(6, 4): 1}),
        ("-> A @ k * 2  # a comment", {(6, 4): 6}),
        ("swap: A <-> B @ 1, max(k, 2)", {(4, 5): 5, (6, 3): 12}),
        ("0 -> A; exp(-B^2) * 2^3^2", {(6, 4): 512 * math.exp(-16)}),
        ("0 -> A; 1 / (1 + A^40)", {(6, 4): 1 / (1 + 5.0**40)}),
        ("0 -> A; A > B ? sqrt(B) + ln(abs(-1)) : 7", {(6, 4): 2}),
        ("0 -> A @ 0", {}),
    ],
)
def test_propensities(line, expected):
    model = kd.reactions([line], initial={"A": 5, "B": 4}, parameters={"k": 3})
    assert rates(model, 5, 4) == pytest.approx(expected, rel=1e-14, abs=0)


def test_conservation_bounds_the_counts():
    lines = "2 P <-> D @ 1, 1 \n G -> G + M @ 1"
    model = kd.reactions(lines, initial={"P": 5, "D": 1, "G": 1, "M": 0})
    assert [each.high for each in model.variables] == [7, 3, 1, None]


def test_caps_switch_moves_off_and_bounds_lose_them():
    capped = kd.reactions(["0 -> 2 X @ 1"], initial={"X": 0}, caps={"X": 3}).build()
    assert not capped.leaky and capped.matrix.toarray().tolist() == [[-1, 1], [0, 0]]
    cut = kd.reactions(["0 -> 2 X @ 1"], initial={"X": 0}).build(bounds={"X": 3})
    assert cut.leaky and cut.matrix.toarray().tolist() == [[-1, 1], [0, -1]]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("A -> C @ 1", r"reaction 'A -> C @ 1': unknown species 'C'"),
        ("A -> 0 @ kk", r"reaction 'A -> 0 @ kk': unknown species or parameter 'kk'.*'k'"),
        ("decay: A -> 0 @ -k", r"reaction 'decay': the rate constant is negative"),
        ("A -> 0; 1/0", r"reaction 'A -> 0; 1/0': the propensity is not a finite"),
        ("1.5 A -> 0 @ 1", r"reaction '1.5 A -> 0 @ 1': the amount of A is 1.5"),
        ("A - A -> 0 @ 1", "expected a species"),
        ("A -> 0", "lacks a rate"),
        ("A = 0 @ 1", "lacks an arrow"),
        ("A -> 0 @ ", "missing"),
        ("A -> 0 @ 0,5", "decimals take a point"),
        ("A <-> 0 @ 1", "two rates"),
        ("A -> 0; A > 1", r"reaction 'A -> 0; A > 1'.*a number is needed"),
        ("A -> 0; k ** 2", r"reaction .*column 12.*write \^"),
        ("A -> 0; __import__('os')", "reaction .*no function named '__import__'"),
        ("1000 A -> 0 @ 1", "at most 100 reactants"),
        ("# nothing", "no reaction"),
        (3, "as text"),
    ],
)
def test_a_faulty_reaction(line, message):
    with pytest.raises(kd.InputError, match=message):
        kd.reactions([line], initial={"A": 5}, parameters={"k": 3})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"initial": {"A": 2.5}}, "amount of A, which takes part in reaction 'A -> 0 @ 1', is 2.5"),
        ({"initial": {"A": -1}}, "whole number of molecules"),
        ({"initial": {"A": 1e12}}, "whole number of molecules"),
        ({"initial": [1]}, "initial must map"),
        ({"initial": {"A": 1, "a b": 1}}, "a name is made of"),
        ({"parameters": {"A": 1}}, "both a species and a parameter"),
        ({"parameters": {"k": math.nan}}, "finite number"),
        ({"caps": {"B": 1}}, "caps: unknown species"),
        ({"caps": {"A": 0}}, "from 0 to 0"),
    ],
)
def test_faulty_arguments(options, message):
    with pytest.raises(kd.InputError, match=message):
        kd.reactions(["A -> 0 @ 1"], **{"initial": {"A": 1}, **options})


@pytest.mark.parametrize(
    ("name", "encoding", "newline"),
    [("a.reactions", "utf-8", "\n"), ("a.txt", "utf-8-sig", "\r\n"), ("a.RXN", "utf-16", "\r")],
)
def test_a_file(tmp_path, name, encoding, newline):
    (tmp_path / name).write_text(FILE, encoding, newline=newline)
    model = kd.read_model(tmp_path / name)
    assert model.missing_constants == ["off"] and model.constants == {"total": 10, "on": 0.5}
    with pytest.raises(kd.InputError, match="off has no value"):
        model.build()
    model = pickle.loads(pickle.dumps(model.with_constants({"off": "3", "total": 4, "D": 2})))
    assert model.initial_states().tolist() == [[4], [2]]
    assert rates(model, 4, 2) == {(2, 3): 3, (6, 1): 6, (5, 2): 1}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("D = 0", "D", "line 2.*expected 'name = value'"),
        ("D = 0", "D = 0, on = 1", "line 3.*on is declared twice"),
        ("1 / 2", "0,5", "line 3.*decimals take a point"),
        ("1 / 2", "P", "line 3.*formula on"),
        ("1 / 2", "2 * on", "circular"),
        ("1 / 2", "1 / * 2", "line 3, column 32"),
        ("# Dimers", "Dimers", "line 1.*expected a reaction"),
        ("; free", "; fre", "line 8, column 9.*did you mean 'free'"),
    ],
)
def test_a_faulty_file(tmp_path, old, new, message):
    (tmp_path / "a.reactions").write_text(FILE.replace(old, new))
    with pytest.raises(kd.InputError, match=message):
        kd.read_model(tmp_path / "a.reactions", constants={"off": 1})
