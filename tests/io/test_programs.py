"""Programs as files: PRISM's language in any encoding, and JANI."""

import gzip
import json
import sys
from pathlib import Path

import numpy as np
import pytest

import kryduce as kd
from tests.models.prism.programs import moves

SERVERS = Path(__file__).parents[2] / "examples" / "prism" / "servers.prism"
TEXT = "// Größe\n" + SERVERS.read_text()


def counter(**changes):
    """A JANI model of n, which counts to N at the rate 2."""
    step = {"ref": "n", "value": {"op": "+", "left": "n", "right": 1}}
    edge = {
        "location": "l",
        "guard": {"exp": {"op": "<", "left": "n", "right": "N"}},
        "rate": {"exp": "speed"},
        "destinations": [{"location": "l", "assignments": [step, {"ref": "cost", "value": 3}]}],
    }
    shown = [{"ref": "full", "value": {"op": "=", "left": "n", "right": "N"}}]
    automaton = {
        "name": "a",
        "locations": [{"name": "l", "transient-values": shown}],
        "initial-locations": ["l"],
        "edges": [edge],
    }
    bounded = {"kind": "bounded", "base": "int", "lower-bound": 0, "upper-bound": "N"}
    document = {
        "jani-version": 1,
        "name": "counter",
        "type": "ctmc",
        "constants": [
            {"name": "N", "type": "int"},
            {"name": "T", "type": "real"},
            {"name": "speed", "type": "real", "value": {"op": "-", "left": 3, "right": 1}},
        ],
        "variables": [
            {"name": "n", "type": bounded, "initial-value": 0},
            {"name": "full", "type": "bool", "transient": True, "initial-value": False},
            {"name": "cost", "type": "real", "transient": True, "initial-value": 0},
        ],
        "automata": [automaton],
        "system": {"elements": [{"automaton": "a"}]},
    }
    return json.dumps(document | changes)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("windows.prism", TEXT.replace("\n", "\r\n").encode("utf-8-sig")),
        ("old.SM", TEXT.replace("\n", "\r").encode("latin-1")),
        ("wide.pm", TEXT.encode("utf-16")),
        ("other.sm", TEXT.replace("Größe", "表の数").encode("shift-jis")),
        ("packed.prism.gz", gzip.compress(TEXT.encode(), mtime=0)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_how_a_file_was_saved_makes_no_difference(name, content, tmp_path):
    (tmp_path / name).write_bytes(content)
    found = moves(kd.read_chain(tmp_path / name, constants={"N": 2}))
    assert len(found) == 12 and found[(2, True), (1, True)] == 2 / 200
    with pytest.raises(kd.InputError, match=f"{name}, line 5, column 11: the constant N"):
        kd.read_model(tmp_path / name).build()


def test_jani(tmp_path, capfd):
    pytest.importorskip("stormpy", reason="needs the 'jani' extra")
    path = tmp_path / "counter.jani"
    path.write_text(counter(), encoding="utf-8-sig")
    model = kd.read_model(path)
    assert model.missing_constants == ["N"] and model.constants == {"speed": 2.0}
    with pytest.raises(kd.InputError, match="--const N=1"):
        model.build()
    space = model.with_constants({"N": "2"}).explore()
    assert space.chain.matrix.toarray().tolist() == [[-2, 2, 0], [0, -2, 2], [0, 0, 0]]
    assert np.array_equal(space.chain.labels["full"], space.chain.variables["n"] == 2)
    assert not {"full", "cost"} & space.chain.variables.keys()
    assert space.rewards[0].on_transitions.tolist() == [6, 6, 0]
    assert kd.read_chain(path, constants={"N": 5}).states == 6
    path.write_text(counter(system={"elements": [{"automaton": "b"}]}))
    with pytest.raises(kd.InputError, match="Storm refuses"):
        kd.read_chain(path, constants={"N": 5})
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (counter(type="mdp"), "Markov decision process"),
        (counter(variables=[3]), "no valid JANI"),
        (counter()[:50], "line 1, column .*no valid JSON"),
        ("[" * 10**5, "nested too deeply"),
        ("{}", "no JANI model"),
        (counter(), r"pip install 'kryduce\[jani\]'"),
    ],
    ids=lambda value: value[:12],
)
def test_faulty_jani(text, words, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "stormpy", None)
    (tmp_path / "a.jani").write_text(text)
    with pytest.raises(kd.InputError, match=words):
        kd.read_model(tmp_path / "a.jani", constants={"N": 1}).build()
