import csv
import json
import math
import subprocess
import sys

import numpy as np
import pytest

import kryduce as kd
from kryduce.backends import registry
from kryduce.cli import main

COMMANDS = [
    "info",
    "transient",
    "reach",
    "check",
    "steady",
    "until",
    "aggregate",
    "query",
    "reduce",
    "h2",
    "logdet",
    "centrality",
    "backends",
    "demo",
]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.csv").write_text("from,to,rate\n$up^{$,=SUM(A1),3\n=SUM(A1),$up^{$,2\n")
    (tmp_path / "m.tra").write_text("2 2\n0 1 3\n1 0 2\n")
    (tmp_path / "m.lab").write_text('0="init" 1="down"\n0: 0\n1: 1\n')
    (tmp_path / "g.txt").write_text("5 6\n6 7\n7 5\n")
    np.savez(tmp_path / "s.npz", A=np.diag([-1.0, -2]), B=np.ones((2, 1)), C=np.ones((1, 2)))
    np.save(tmp_path / "d.npy", np.diag([2, 3]))

    def run(line, status=0):
        assert main(line.split()) == status
        printed = capsys.readouterr()
        assert status or not printed.err
        return (
            json.loads(printed.out) if "--json" in line else printed.err if status else printed.out
        )

    return run


def test_chain_commands(run):
    down = 0.6 * (1 - math.exp(-1.5))
    assert "continuous time" in run("info m.tra")
    found = run("transient m.tra --time 0:0.3:0.1 --reward down --json")["results"]
    assert [row["time"] for row in found] == [0, 0.1, 0.2, 0.3]
    assert abs(found[-1]["value"] - down) <= found[-1]["error_bound"] < 1e-8
    found = run("reach m.tra --target down --time 1 inf --json")["results"]
    assert [row["probability"] for row in found] == pytest.approx([1 - math.exp(-3), 1])
    run("aggregate m.tra --horizon 5 --output model.npz")
    assert run("query model.npz --time 0.3 --json")["results"][1]["probability"] == pytest.approx(
        down
    )
    assert run("info model.npz --json")["content"] == "aggregation"


def test_matrix_commands(run):
    assert run("h2 s.npz --json")["results"][0]["h2_norm"] == pytest.approx(
        (1 / 2 + 2 / 3 + 1 / 4) ** 0.5
    )
    assert run("logdet d.npy --json")["results"][0]["logdet"] == pytest.approx(math.log(6))
    found = run("centrality g.txt --nodes 7 --json")["results"][0]
    assert (found["node"], found["centrality"]) == (
        "7",
        pytest.approx((math.e**2 + 2 / math.e) / 3),
    )
    assert run("reduce s.npz -o small.npz --json")["order"] == 2
    assert run("query small.npz --frequency 0 --json")["results"][0]["real"] == pytest.approx(1.5)
    assert [run(f"info {name} --json")["content"] for name in ("s.npz", "g.txt")] == [
        "linear system",
        "graph",
    ]


def test_machine_commands(run):
    assert run("backends --check --json")["results"][0]["detail"] == "self-test passed"
    found = run("demo --model rsvp --steps 3000 --json")
    assert found["error_against_stepping"] <= found["error_bound"] <= 1e-8


def test_a_broken_back_end_hides_no_other(run, monkeypatch):
    def broken():
        raise OSError("a shared library is missing")

    factories = {"torch": broken, "numpy": registry.NumpyBackend}
    monkeypatch.setattr(registry, "_factories", factories)
    assert [row["usable"] for row in run("backends --json")["results"]] == [False, True]


def test_exit_statuses(run):
    assert "missing.tra: No such file" in run("transient missing.tra --time 1", 2)
    assert "--initial" in run("transient m.csv --time 1", 2)
    assert "ambiguous" in run("transient m.tra --time 0,5", 2)
    assert "'down'" in run("reach m.tra --target up --time 1", 2)
    assert "above tol" in run("transient m.tra --time 1 --tol 1e-25", 3)


def test_no_file_is_overwritten_without_force(run, tmp_path):
    (tmp_path / "model.npz").write_text("precious")
    assert "--force" in run("aggregate m.tra -o model.npz", 2)
    assert (tmp_path / "model.npz").read_text() == "precious"
    run("aggregate m.tra -o model.npz --force")
    assert kd.load(tmp_path / "model.npz").converged


def test_names_stay_text(run, tmp_path):
    rows = list(csv.DictReader(run("transient m.csv --initial 0 --time 9 --csv").splitlines()))
    assert (rows[0]["name"], float(rows[0]["probability"])) == ("'=SUM(A1)", pytest.approx(0.6))
    pytest.importorskip("matplotlib", reason="needs the 'plot' extra")
    run("transient m.csv --initial 0 --time 0:2:0.5 --plot p.svg")
    assert "up^{" in (tmp_path / "p.svg").read_text()


def test_pictures(run, tmp_path):
    pytest.importorskip("matplotlib", reason="needs the 'plot' extra")
    for line in ("aggregate m.tra", "reduce s.npz", "reach m.tra --target 1 --time 0:3 inf"):
        run(f"{line} --plot p.png --force")
        assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    system = np.diag([-1.0, -2]), np.ones(2), np.ones(2)
    axes = kd.plot.reduction_error(kd.reduce(*system, order=1), *system, frequencies=[1e-6])
    assert axes.lines[0].get_ydata() == pytest.approx(1.5)


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert f"example:\n  kryduce {command} " in capsys.readouterr().out


def test_help_imports_nothing_heavy():
    line = [sys.executable, "-X", "importtime", "-m", "kryduce", "--help"]
    imported = subprocess.run(line, capture_output=True, text=True, check=True).stderr
    assert "kryduce.cli" in imported
    assert not any(name in imported for name in ("scipy", "numba", "matplotlib"))


def test_ctrl_c_and_a_closed_pipe_are_quiet(run, monkeypatch):
    line = [sys.executable, "-m", "kryduce", "transient", "m.tra", "--time", "1"]
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 141)

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("kryduce.io.read_chain", interrupt)
    assert run("transient m.tra --time 1", 130) == ""
