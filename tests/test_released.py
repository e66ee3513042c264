"""Programs written for version 0.1.0, and objects that it pickled, still work.

The fixtures are that version's README and manual examples. They never change.
"""

import pickle
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

import kryduce as kd
from kryduce.cli import main

RELEASED = Path(__file__).parent / "fixtures" / "released"


@pytest.mark.parametrize("program", sorted(RELEASED.glob("*.txt")), ids=lambda path: path.stem)
def test_its_examples(program, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(program.read_text(encoding="utf-8"), {})
    printed = capsys.readouterr().out
    assert printed and "NOT converged" not in printed


def test_its_commands(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib", reason="needs the 'plot' extra")
    monkeypatch.chdir(shutil.copytree(RELEASED.parents[2] / "examples/prism", tmp_path / "prism"))
    commands = (RELEASED / "commands").read_text().splitlines()
    assert [main(shlex.split(command)) for command in commands] == [0] * 6


def test_its_pickles():
    stored = pickle.loads((RELEASED / "objects.pickle").read_bytes())
    down = (1 - np.exp(-3)) / 3  # failing at rate 1 and mended at rate 2, after one unit of time
    for found in (
        kd.transient(stored["chain"], None, 1, reward="down"),
        stored["aggregation"].expectation("down", 1),
        stored["lumping"].expectation("down", 1),
    ):
        assert float(found) == pytest.approx(down, abs=1e-8)
    assert stored["result"].value[0, 1] == pytest.approx(down, abs=1e-8)
    assert stored["result"].absolute_error.max() <= 1e-8
    A = np.array([[-1, 0.5, 0], [0, -2, 1], [0, 0, -3]])
    for name in ("reduced", "interpolating"):
        assert stored[name].transfer(1)[0, 0] == pytest.approx(np.linalg.inv(np.eye(3) - A).sum())
