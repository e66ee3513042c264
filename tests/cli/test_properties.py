import csv
import math
from pathlib import Path

import pytest
from pytest import approx

CHECK = "check decay.prism decay.props --const N=3,rate=2"


def test_a_file_of_properties(kryduce):
    found = kryduce(f"{CHECK},T=1 --json")
    assert (found.json["states"], found.column("property")) == (4, ["dead", "life"])
    assert found.column("value") == approx([(1 - math.exp(-2)) ** 3, 1.5])
    table = kryduce("check decay.prism --const N=3 --const rate=2,T=1 decay.props").out
    assert [line.split()[:2] for line in table.splitlines()[-3::2]] == [
        ["property", "value"],
        ["life", "1.5"],
    ]


def test_properties_by_name_number_and_text(kryduce):
    line = f"""{CHECK},T=1 -p 2,dead -p 'P>0.5 [ F<=T x<3 ]' -p 'R=? [ F false ]'"""
    found = kryduce(f"{line} --json").column("value")
    assert found[:2] == approx([1.5, (1 - math.exp(-2)) ** 3])
    assert found[2] is True and found[3] == "inf"
    assert " true" in kryduce(line).out


def test_a_range_has_two_rows(kryduce):
    found = kryduce(f"""{CHECK} -p 'filter(range, R=? [ F "dead" ])' --json""")
    assert (found.column("part"), found.column("value")) == (
        ["least", "greatest"],
        approx([0, 1.5]),
    )


def test_a_sweep(kryduce):
    line = "check decay.prism decay.props -p dead --const N=1:2,rate=1,T=0:1:0.25 --csv"
    rows = list(csv.DictReader(kryduce(line).out.splitlines()))
    assert len(rows) == 10
    for row in rows:
        truth = (1 - math.exp(-float(row["T"]))) ** int(row["N"])
        assert float(row["value"]) == approx(truth)


def test_a_constant_may_have_any_name(kryduce):
    line = "check m.tra -p 'value + p_error' --const value=1:1,p_error=0.123:0.123"
    assert kryduce(f"{line} --json").column("const value") == [1]
    heading, row = kryduce(line).out.splitlines()[-2:]
    assert "p_error" in heading and row.split()[4:6] == ["0.123", "1.123"]


def test_a_table_takes_a_start(kryduce):
    line = """check fork.csv -p 'P=? [ F "won" ]' --json"""
    assert kryduce(f"{line} --initial start").column("value") == approx([0.25])
    assert "--initial" in kryduce(line, 2).err


def test_an_undecided_comparison_is_neither_true_nor_false(kryduce):
    line = """check m.tra -p 'S>=0.6 [ "down" ]'"""
    assert "undecided" in kryduce(line, 3).out
    assert kryduce(f"{line} --json", 3).column("value") == [None]


def test_a_refused_property_leaves_the_others(kryduce):
    found = kryduce("check birth.reactions -p 'S=? [ X=0 ]' -p 'P=? [ F<=0.5 X=1 ]' --json", 2)
    assert found.column("value") == [None, approx(1 - math.exp(-2))]
    assert "--bounds" in found.err and not found.json["converged"]


def test_a_sweep_that_fails_keeps_its_answers(kryduce):
    found = kryduce(
        "check decay.prism decay.props -p life --const N=1:9,rate=1 --max-states 3 --json", 2
    )
    assert found.column("value") == approx([1, 2])
    assert "after 2 of 9" in found.err


def test_progress_on_a_terminal(kryduce, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    assert "checking" in kryduce(f"{CHECK},T=1").err


def test_the_picture_of_a_sweep(kryduce):
    pytest.importorskip("matplotlib", reason="needs the 'plot' extra")
    kryduce("check decay.prism decay.props --const N=1:2,rate=1,T=0:2:0.5 --plot p.svg")
    assert all(word in Path("p.svg").read_text() for word in ("dead", "life", "N=2"))
    found = kryduce(f"{CHECK},T=0:1 -p 'P>0.5 [ F<=T x=0 ]' --plot q.svg", 2)
    assert "true" in found.out and "no picture" in found.err and not Path("q.svg").exists()


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("check decay.prism", "--property"),
        ("check decay.props decay.prism", "the model comes first"),
        ("check decay.prism 'P=? [ F x=0 ]'", "put --property before it"),
        (CHECK, "--const T="),
        (f"{CHECK},T=0:100:2000", "T=0:2000:100?"),
        (f"{CHECK},T=1:1:10", "T=1:10:1?"),
        (f"{CHECK},T=0:1e9", "at most"),
        (f"{CHECK},T=1 -p daed", "did you mean 'dead'"),
        (f"{CHECK},T=1 --initial 0", "filter"),
    ],
)
def test_refusals(kryduce, line, said):
    assert said in kryduce(line, 2).err


def test_bounds_are_said_to_block_where_they_do(kryduce):
    found = kryduce("check birth.reactions --bounds X=1 -p 'S=? [ X=1 ]' --json")
    assert found.column("value") == approx([0.8]) and "is blocked" in found.err
    assert not kryduce(f"{CHECK},T=1 --bounds x=3").err
