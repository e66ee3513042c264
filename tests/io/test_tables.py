"""Tables as people type them are read as they were meant, or refused with the cause."""

import numpy as np
import pytest

import kryduce as kd
from tests.io import spreadsheets

P = [[0.75, 0.25, 0], [0.125, 0.5, 0.375], [0, 0, 1]]
RUSSIAN = ",{0},{1}\n{0},0,1\n{1},1,0\n".format("да", "нет")
CLEAN = ",a,b,c\na,0.75,0.25,0\nb,0.125,0.5,0.375\nc,0,0,1\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return kd.read_chain(tmp_path / "t.csv", **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        ",a,b,c\na,75,25,0\nb,12.5,50,37.5\nc,0,0,100\n",
        "DTMC\n" + CLEAN,
        "%,a,b,c\na,75,25,-\nb,12.5,50,37.5\n",
        "from,to,probability\na,a,75\na,b,25\nb,a,12.5\nb,b,50\nb,c,37.5\nc,c,100\n",
        "from,to,p\na,a,.75\na,b,.25\nB,a,.125\nb,b,.5\nb.,c,.375\nc,c,1\n",
        "To,From,n,P\na,a,3,3/4\nb,a,1,1/4\n,a total,,1\na,b,1,1/8\nb,b,4,.5\nc,b,3,3/8\nc,c,9,1",
        ",a,b,c,Total\na,.75,.25,0,1\nb,.125,.5,.375,1\nc,0,0,1,1\nTotal,.875,.75,1.375,3\n",
        ",a,b,c,Yhteensä\na,.75,.25,0,1\nb,.125,.5,.375,1\nc,0,0,1,1\nYhteensä,.88,.75,1.38,3\n",
        ",a,b,c,\na,.75,.25,0,1\nb,.125,.5,.375,1\n",
        'b,state,c,a,Remarks\n.25,a,0,.75,"new\nin May"\n.5,b,.375,.125,2020\n0,c,1,0,\n',
        ",To,,\nFrom,to A,to B,to C\na,.75,.25,\nb,.125,.5,.375\nc,,,1\nSource: census, 2020\n",
        "| | a | b | c |\n|---|---|---|---|\n| a | .75 | .25 | 0 |\n| b | .125 | .5 | .375 |\n",
        '"a" "b" "c"\n"a" 0.75 0.25 0\n"b" 0.125 0.5 0.375\n"c" 0 0 1\n',
        "a b c\n0,75 0,25 0\n0,125 0,5 0,375\n0 0 1\n",
        ",state,a,b,c\n0,a,.75,.25,0\n1,b,.125,.5,.375\n2,c,0,0,1\n",
    ],
)
def test_the_same_chain(read, text):
    chain = read(text)
    assert (chain.kind, chain.names, chain.matrix.toarray().tolist()) == ("dtmc", list("abc"), P)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",a,b\na,30,10\nb,5,15\n", r"counts.*normalize=True.*kind='ctmc'"),
        ("from,to,count\na,b,3\nb,a,2\n", "counts"),
        (",a,b\na,0.667,0.334\nb,0.5,0.499\n", r"row 0 \('a'\) sums to 1.001.*normalize=True"),
        (",a,b\na,67,34\nb,50,49\n", "sums to 100, or close.*normalize=True"),
        (",a,b\na,90,30\nb,10,70\n", "columns sum to 100.*transpose"),
        ("from,to,probability\na,b,0.3\nb,a,0.2\n", "sums to 0.3, not 1"),
        (",a,b,Sum\na,3,1,4\nb,1,1,3\n", "row 'b' sums to 2, but its 'Sum' is 3"),
        ("from,to,rate\na,b,3\nb,a,2\nTotal,,6\n", "line 4: the total is 6"),
        (CLEAN.replace("\nb,", "\nd,"), "only the rows have 'd', and only the columns have 'b'"),
        (CLEAN.replace("0.5", "n/a"), "line 3: 'n/a' is not a number$"),
        (CLEAN.replace("0.5,", ""), "line 3: this row has 3 cells, not 4$"),
        (CLEAN[:-3], "line 4: this row has 3 cells, not 4; is the file truncated"),
        (CLEAN.replace(".", ","), "decimal commas"),
        ("from,to,rate\na,b,\nb,a,2\n", "line 2: the cell for 'value' is empty$"),
        ("from,to,rate\nup,down,1\ndown,up,2\ndo", "line 4.*truncated"),
        ("a,b,n/a\nb,a,2\nb,c,1\n", "line 1: 'n/a'"),
        ("#N/A,0.5\n0.5,0.5\n", "#N/A|square"),
        ('from,to,rate\na,b,"1,500"\n', "decimals or thousands"),
        (CLEAN + "\nLast year\n" + CLEAN, "line 7: a second table"),
        ("from,to,rate\na,b,1\nfrom,to,rate\na,b,2\n", "line 3"),
        (",from a,from b\nto a,0,2\nto b,3,0\n", "transpose"),
        ("from,to,x,y\na,b,1,2\n", "'x', 'y'.*--variable"),
        ("0.5,0.5,0\n0,1,0\n", "2 rows and 3 columns[^?]*$"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(kd.InputError, match=message):
        read(text)


def test_ways_in(read):
    counts = ",a,b\na,30,10\nb,0,15\n"
    assert read(counts, normalize=True).matrix.toarray().tolist() == [[0.75, 0.25], [0, 1]]
    assert read(counts, kind="ctmc").matrix.toarray().tolist() == [[-10, 10], [0, 0]]
    assert read("from,to,x,y\na,b,1,2\n", variable="y").exit_rate == 2
    assert read(",a,b\na,40,60\nb,0,100\n", kind="ctmc").exit_rate == 60
    for rate in (1, 100):
        chain = read(f"from,to,Rate (1/h)\na,b,{rate}\nb,a,{rate}\n")
        assert (chain.kind, chain.exit_rate) == ("ctmc", rate)
    # A model checker writes neither counts nor percentages.
    assert read("2 3\n0 0 40\n0 1 60\n1 0 100\n").exit_rate == 100


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (",a,b\na,0.5,2.5\nb,3,0\n", {}, "positive diagonal"),
        (",a,b,cost\na,0,2.5,7\nb,3,0,9\n", {}, "no row for 'cost'"),
        (",a,b,N\na,0.5,0.5,70\nb,1,0,90\n", {}, "column 'N' is left out"),
        (",a,b\na,0.9,0.5\nb,0.1,0.5\n", {"normalize": True}, "transposing"),
        (RUSSIAN.encode("cp1251"), {}, "--encoding"),
    ],
)
def test_warnings(read, text, options, message):
    with pytest.warns(UserWarning, match=message):
        read(text, **options)


def test_states_with_awkward_names(read):
    assert read(",none,total\nnone,0.5,0.5\ntotal,0,1\n").names == ["none", "total"]
    assert read(",some,all\nsome,0,2\nall,3,0\n").exit_rate == 3
    assert read(',"in\nuse",b\n"in\nuse",0,1\nb,1,0\n').names == ["in\nuse", "b"]
    assert read('from,to,rate\n"(0,0)","(0,1)",2\nup: 1,up: 2,3\nup: 1,c,1\n').states == 5
    assert read(",(1),(2)\n(1),.5,.5\n(2),0,1\n").names == ["(1)", "(2)"]
    assert read(",0.5,1.5\n0.5,,2\n1.5,2,\n").states == 3
    assert read("0,failed,2\nfailed,0,3\n").names == ["0", "failed"]
    assert read("a,,2,\nb,,,3\nc,,,\n").matrix.diagonal().tolist() == [-2, -3, 0]
    assert read(";1;2\n1;0,5;0,5\n2;0;1\n").names == ["1", "2"]
    assert read("90;10\n20;80\n").matrix.toarray().tolist() == [[0.9, 0.1], [0.2, 0.8]]


@pytest.mark.parametrize(
    ("first", "second", "rates"),
    [
        ("12.000", "0,5", [12000, 0.5]),
        ("12.000", "0.5", [12, 0.5]),
        ("12,000", "1,250.5", [12000, 1250.5]),
        ("12,000", "3", [12, 3]),
        ("1\xa0250,5", "1'000", [1250.5, 1000]),
        ("\uff12.\uff15", "5 %", [2.5, 0.05]),
    ],
)
def test_numbers(read, first, second, rates):
    chain = read(f"from;to;rate\na;b;{first}\nb;a;{second}\n")
    assert (-chain.matrix.diagonal()).tolist() == rates


def test_encodings(read):
    content = RUSSIAN.encode("koi8-r")
    assert read(content, encoding="koi8-r").names == ["да", "нет"]
    with pytest.raises(kd.InputError, match="not text in utf-8"):
        read(content, encoding="utf-8")
    with pytest.raises(kd.InputError, match="must name a text encoding"):
        read(content, encoding="zip")


def test_a_matrix_that_is_no_chain_keeps_every_row(tmp_path):
    (tmp_path / "m.csv").write_text("1,1,2\n1,1,2\n2,2,4\n")
    assert kd.read_matrix(tmp_path / "m.csv", layout="matrix").shape == (3, 3)


def test_a_faulty_first_edge_of_a_graph_is_no_title(tmp_path):
    (tmp_path / "g.csv").write_text("source,target\nn/a,2\n2,3\n3,4\n4,1\n")
    with pytest.raises(kd.InputError, match="line 2"):
        kd.read_graph(tmp_path / "g.csv")


@pytest.mark.parametrize("workbook", [False, True])
def test_many_habits_at_once(tmp_path, workbook):
    if workbook:
        pytest.importorskip("openpyxl", reason="needs the 'excel' extra")
    seeds = range(15 if workbook else 150)
    assert {spreadsheets.outcome(seed, tmp_path, workbook) for seed in seeds} == {"same"}


@pytest.mark.parametrize(
    "name",
    [
        "percent",
        "percent_edges",
        "percent_signs",
        "totals",
        "no_absorbing_row",
        "remarks_and_order",
    ],
)
def test_the_samples(data, name):
    chain = kd.read_chain(data / "tables" / f"{name}.csv")
    found = [
        float(kd.reachability(chain, start, ["lost"], 5)) for start in ("good", "fair", "poor")
    ]
    assert found == pytest.approx([0.04120667893320313, 0.1651875490, 0.4663594197], abs=1e-10)


def test_the_samples_that_need_rescaling(data):
    for name, message in (("counts", "normalize=True.*kind='ctmc'"), ("rounded", "normalize=True")):
        with pytest.raises(kd.InputError, match=message):
            kd.read_chain(data / "tables" / f"{name}.csv")
    chain = kd.read_chain(data / "tables" / "rounded.csv", normalize=True)
    assert np.isclose(
        float(kd.reachability(chain, "good", "lost", 5)), 0.047804028161050484, 0, 1e-13
    )


@pytest.mark.parametrize(
    "text",
    [
        "from,to,rate\n#1,#2,1\n#2,idle,2\n#idle,#3,9\nidle,#1,3\n",
        "# rates, 2020\n,#1,#2,idle\n#1,0,1,0\n#2,0,0,2\nidle,3,0,0\n",
    ],
)
def test_a_name_that_begins_as_a_comment_does_keeps_its_row(read, text):
    chain = read(text)
    assert chain.names == ["#1", "#2", "idle"]
    assert chain.matrix.toarray().tolist() == [[-1, 1, 0], [0, -2, 2], [3, 0, -3]]


def test_points_that_group_millions_group_thousands_too(read):
    chain = read("x;a;b\na;1.500.000;500.000\nb;1.500;500\n", normalize=True)
    assert chain.matrix.toarray().tolist() == [[0.75, 0.25], [0.75, 0.25]]
