"""The code in the docs, the docstrings and the examples runs."""

import ast
import doctest
import re
import shlex
import shutil
import subprocess
import sys
from collections import defaultdict
from itertools import takewhile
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
def test_python_in_the_docs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    program = "\n".join(re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL))
    for word, package in (("plot", "matplotlib"), ("pandas", "pandas"), ("networkx", "networkx")):
        if word in program:
            pytest.importorskip(package, reason=f"this page needs {package}")
    check_prints(program)


def check_prints(program):
    """Run a program. A comment after each print, or on the lines below it, holds its output."""
    printed, lines = defaultdict(list), [*program.splitlines(), ""]

    def record(*values, **_):
        printed[sys._getframe(1).f_lineno].extend(map(str, values))

    exec(program, {"print": record})
    for call in ast.walk(ast.parse(program)):
        if isinstance(call, ast.Call) and getattr(call.func, "id", "") == "print":
            below = takewhile(lambda line: line.lstrip().startswith("#"), lines[call.end_lineno :])
            beside = lines[call.end_lineno - 1][call.end_col_offset :].partition("#")[2]
            expected = beside or " ".join(line.partition("#")[2] for line in below)
            assert " ".join(printed[call.lineno]).split() == expected.split(), ast.unparse(call)


@pytest.mark.parametrize("program", ["print(1 + 1)  # 3", "print(2)", "print(2)\n# 2\n# 2"])
def test_a_wrong_number_in_the_docs_is_caught(program):
    with pytest.raises(AssertionError):
        check_prints(program)


def test_the_walk_from_prism_to_a_plot(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib", reason="needs the 'plot' extra")
    monkeypatch.chdir(shutil.copytree(ROOT / "examples" / "prism", tmp_path / "prism"))
    commands = re.findall(r"(?m)^\$ kryduce (.*)", PAGES["command-line.md"])
    assert {main(shlex.split(command)) for command in commands} == {0}
    assert Path("outage.png").exists()


def test_the_command_in_the_readme(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    command, table = re.search(r"(?s)\$ kryduce (.*?)\n(.*?)```", PAGES["README.md"]).groups()
    assert main(shlex.split(command)) == 0
    printed = {row[0]: row[1] for row in map(str.split, capsys.readouterr().out.split("\n")) if row}
    for name, value, _ in map(str.split, table.splitlines()[1:]):
        assert float(printed[name]) == pytest.approx(float(value), rel=1e-6)


@pytest.mark.parametrize("page", sorted(set(PAGES) - {"api.md"}))
def test_links_lead_somewhere(page):
    folder = ROOT if page == "README.md" else ROOT / "docs"
    prose = re.sub(r"(?s)```.*?```|`.*?`", "", PAGES[page])
    for path, anchor in re.findall(r"\]\(([^):#]*)#?([^):]*)\)", prose):
        target = folder / (path or page)
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8").lower())
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], anchor


def test_docstring_examples():
    runner = doctest.DocTestRunner()
    for name in kd.__all__:
        for example in doctest.DocTestFinder(recurse=False).find(getattr(kd, name), name):
            runner.run(example)
    assert runner.failures == 0 < runner.tries


@pytest.mark.slow
@pytest.mark.parametrize(
    "script", ["availability", "lanczos/orthogonality", "lanczos/heat_control"]
)
def test_examples(script):
    line = [sys.executable, "-W", "error", ROOT / "examples" / f"{script}.py"]
    assert subprocess.run(line, capture_output=True, check=True).stdout
