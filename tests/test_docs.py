"""The code in the docs, the docstrings and the examples runs."""

import doctest
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import kryduce as kd
from kryduce.cli import main

ROOT = Path(__file__).parent.parent
PAGES = {
    page.name: page.read_text(encoding="utf-8")
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
}


@pytest.mark.parametrize(
    "page", sorted(name for name, text in PAGES.items() if "```python\n" in text)
)
def test_python_in_the_docs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL)), {})
    printed = capsys.readouterr().out
    assert printed and "NOT converged" not in printed


def test_the_walk_from_prism_to_a_plot(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib", reason="needs the 'plot' extra")
    monkeypatch.chdir(shutil.copytree(ROOT / "examples" / "prism", tmp_path / "prism"))
    commands = re.findall(r"(?m)^\$ kryduce (.*)", PAGES["command-line.md"])
    assert [main(shlex.split(command)) for command in commands] == [0] * 6
    assert Path("outage.png").exists()


def test_docstring_examples():
    runner = doctest.DocTestRunner()
    for name in kd.__all__:
        for example in doctest.DocTestFinder(recurse=False).find(getattr(kd, name), name):
            runner.run(example)
    assert runner.failures == 0 < runner.tries


@pytest.mark.parametrize(
    "script", ["availability", "lanczos/orthogonality", "lanczos/heat_control"]
)
def test_examples(script):
    line = [sys.executable, "-W", "error", ROOT / "examples" / f"{script}.py"]
    assert subprocess.run(line, capture_output=True, check=True).stdout
