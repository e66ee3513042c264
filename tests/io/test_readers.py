"""Files as people save them give the same chain; broken ones are refused with the place."""

import gzip
import lzma
import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import kryduce as kd
from tests.io import writers
from tests.io.writers import tar_of, umb
from tests.reference import random_weights

P = np.array([[0.5, 0.25, 0.25, 0], [0, 0.125, 0.875, 0], [0, 0, 0, 1], [0.75, 0, 0, 0.25]])


def semicolons(text):
    return text.replace(",", ";").replace(".", ",").encode()


SPELLINGS = {
    "plain": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "tabs": lambda text: re.sub("[ ,]", "\t", text).encode(),
    "blanks": lambda text: text.replace(" ", "   ").replace(",", " , ").encode(),
    "other case": lambda text: text.swapcase().replace("ÉTAT", "état").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "title": lambda text: ("My model, second try\n\n" + text).encode(),
    "decimal commas": semicolons,
    "no last newline": lambda text: text.rstrip().encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "tar in xz": lambda text: lzma.compress(tar_of(**{"../inner": text.encode()})),
}


@pytest.fixture
def read(tmp_path):
    def read(content, name="MODEL.TXT", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return kd.read_chain(tmp_path / name, **options)

    return read


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("writer", writers.WRITERS)
def test_spellings(read, writer, spelling):
    chain = read(SPELLINGS[spelling](writer(P, "dtmc")))
    assert chain.kind == "dtmc" and np.array_equal(chain.matrix.toarray(), P)
    assert chain.names == (
        ["état0", "état1", "état2", "état3"] if writer is writers.named else None
    )


@given(
    seed=st.integers(0, 10**6), writer=st.sampled_from(writers.WRITERS), continuous=st.booleans()
)
def test_round_trip(tmp_path_factory, seed, writer, continuous):
    matrix = random_weights("stiff", np.random.default_rng(seed))
    kind, path = "ctmc" if continuous else "dtmc", tmp_path_factory.mktemp("trip") / "chain"
    matrix = 7 * matrix if continuous else matrix / matrix.sum(axis=1, keepdims=True)
    path.write_text(writer(matrix, kind), encoding="utf-8")
    if continuous:
        np.fill_diagonal(matrix, 0)
        matrix -= np.diag(matrix.sum(axis=1))
    assert kd.read_chain(path, kind=kind).matrix.toarray() == pytest.approx(matrix, rel=1e-14)


def test_unsorted_repeated_and_exact_transitions(read):
    expected = [[0.5, 0.5], [1, 0]]
    assert (
        read("2 4\n1 0 1 back\n0 1 1/4 a\n0 0 .5\n0 1 2.5e-1 b\n").matrix.toarray().tolist()
        == expected
    )
    chain = read("Rate;To;From\n;;\n1;a;b\n0,25;b;a\n50%;a;a\n0,25;b;a\n")
    assert chain.names == ["b", "a"] and chain.matrix.toarray().tolist() == [[0, 1], [0.5, 0.5]]


def test_names_that_look_alike(read):
    assert read(",B,A\na,1,0\nb,0,1\n").matrix.toarray().tolist() == [[0, 1], [1, 0]]
    assert read("from,to,rate\ncafé,b,2\nb,cafe\u0301,3\n").names == ["café", "b"]
    with pytest.warns(UserWarning, match="'worn' and 'WORN'"):
        assert read("from,to,rate\nup,worn,2\nWORN,up,3\n").states == 3
    with pytest.warns(UserWarning, match="'up' and 'UP'"):
        read("from,to,rate\nup,down,2\ndown,up,3\nUP,worn,1\n")
    assert read("from,to,p\nAA,AA,1\nAa,AA,0.5\nAa,Aa,0.5\n").names == ["AA", "Aa"]


def test_siblings_and_a_start_that_is_not_state_0(read, tmp_path):
    transitions = "3 2\n1 0 1\n2 1 1\n"
    with pytest.raises(kd.InputError, match="no start"):
        kd.transient(read(transitions, "m.tra", kind="ctmc"), None, 3)
    (tmp_path / "m.LAB").write_text('0="init" 1="done"\n0: 1\n2: 0\n', encoding="utf-16")
    (tmp_path / "m.sta").write_text("(x,ok)\n0:(0,true)\n1:(1,false)\n2:(2,false)\n")
    (tmp_path / "m1.srew").write_text('# Reward structure "cost"\n3 1\n1 2.5\n')
    (tmp_path / "m1.trew").write_text('# Reward structure "cost"\n3 1\n2 1 4\n')
    chain = read(transitions, "m.tra", kind="ctmc")
    assert kd.transient(chain, None, 3).value[0] == pytest.approx(0.800851726529, abs=1e-11)
    assert chain.labels["done"].tolist() == [True, False, False]
    assert chain.names[1] == "x=1,ok=false"
    assert chain.rewards["cost"].tolist() == [0, 2.5, 4]
    assert chain.rewards["cost:states"].tolist() == [0, 2.5, 0]
    (tmp_path / "m.LAB").write_text("")
    with pytest.warns(UserWarning, match=r"m\.LAB is empty"):
        assert read(transitions, "m.tra", kind="ctmc").initial is None
    (tmp_path / "m.LAB").write_text('0="init"\n7: 0\n')
    with pytest.raises(kd.InputError, match=r"m\.LAB, line 2: state 7 is out of range"):
        read(transitions, "m.tra", kind="ctmc")


def test_binary_formats(read, tmp_path):
    chain = read(gzip.compress(umb()))
    assert chain.matrix.toarray().tolist() == [[-2, 2], [5, -5]]
    assert chain.initial.tolist() == [
        0,
        1,
    ]
    sp.save_npz(tmp_path / "a.npz", sp.csc_array(P))
    np.savez(tmp_path / "b.npz", P=P, p0=P[0], label_up=[1, 0, 0, 1])
    scipy.io.savemat(tmp_path / "c.mat", {"P": sp.csc_array(P), "steps": 3})
    for name in ("a.npz", "b.npz", "c.mat"):
        assert np.array_equal(kd.read_chain(tmp_path / name).matrix.toarray(), P)
    scipy.io.savemat(tmp_path / "d.mat", {"P": P, "other": P.T})
    with pytest.raises(kd.InputError, match="--variable"):
        kd.read_chain(tmp_path / "d.mat")
    assert kd.read_chain(tmp_path / "d.mat", variable="P").states == 4


def test_spreadsheet(tmp_path):
    book = pytest.importorskip("openpyxl", reason="needs the 'excel' extra").Workbook()
    for row in (
        ["Weather"],
        [],
        [None, None, "grêle", "sun"],
        [None, "sun", 0.1, 0.9],
        [None, "gre\u0302le", 1, None],
    ):
        book.active.append(row)
    book.create_sheet("Read me", 0).append(["Chances from one day to the next"])
    book.save(tmp_path / "w.XLSX")
    chain = kd.read_chain(tmp_path / "w.XLSX")
    assert chain.names == ["sun", "grêle"]
    assert chain.matrix.toarray().tolist() == [
        [0.9, 0.1],
        [0, 1],
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("2 3\n0 1 1\n1 0 1\n", "line 1: it declares 3 transitions, but holds 2"),
        ("2 2\n0 1 1\n1 0", "line 3:.*truncated"),
        ("2 2\n0 1 1\n\n1 2 1\n", "line 4: state 2 is out of range"),
        ("STATES 2\nTRANSITIONS 1\n0 1 1\n", "line 3: state 0 is out of range"),
        ("2 2\n0 1 nan\n1 0 1\n", "line 2:.*finite"),
        ("2 2\n0 1 -1\n1 0 1\n", "line 2:.*negative"),
        ("2 2\n0 1 1-p\n1 0 1\n", "line 2:.*parametric"),
        ("2 2\n0 1 1,500\n1 0 1\n", "line 2:.*thousands"),
        ("2 2 2\n0 0 1 1\n1 0 0 1\n", "line 1:.*decision process"),
        ("mdp\n0 0 1 1\n", "line 1:.*MDP"),
        ("@type: MDP\n@model\n", "line 1:.*MDP"),
        ("@type: DTMC\n@parameters\np q\n@model\n", "line 3: parametric"),
        (writers.drn(P, "dtmc")[:-12], "truncated"),
        (writers.matrix_market(P, "dtmc")[:-9], "declares 8 entries"),
        (writers.square(P, "dtmc")[:-10], "line 4:.*truncated"),
        (f"{10**15} 1\n0 0 1\n", "line 1:.*memory"),
        (f"dtmc\n0 {10**15} 1\n", "memory"),
        (gzip.compress(writers.prism(P, "dtmc").encode())[:-9], "truncated or damaged"),
        (umb(**{"#players": 1}), "decision process"),
        (umb(**{"#states": 10**15}), "memory"),
        (writers.prism(P * [[1], [1], [0.99], [1]], "dtmc"), "row 2 sums to 0.99.*--kind"),
        (writers.square(P.T, "dtmc"), "transpose"),
        ("0,1,2\n1,2,3\n2,0,4\n", "--layout"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else value[:12],
)
def test_refusals(read, content, message):
    with pytest.raises(kd.InputError, match=f"MODEL.TXT.*{message}"):
        read(content)


def test_an_archive_past_the_limit(read, monkeypatch, tmp_path):
    monkeypatch.setenv("KRYDUCE_MAX_UNPACKED", "100000")
    np.savez_compressed(tmp_path / "zeros.npz", np.zeros((400, 400)))
    for content in (gzip.compress(bytes(10**7)), (tmp_path / "zeros.npz").read_bytes()):
        with pytest.raises(kd.InputError, match="limit of 100000 bytes"):
            read(content)


def test_systems_and_graphs(tmp_path):
    A, B = np.array([[-100, 0], [0, -100]], np.int8), np.array([[200], [200]], np.uint8)
    scipy.io.savemat(tmp_path / "s.mat", {"a": sp.csc_array(A), "b": B, "c": B.T})
    for part, matrix in {"A": sp.coo_array(A), "b": B, "C": B.T}.items():
        with (tmp_path / f"t.{part}").open("wb") as stream:
            scipy.io.mmwrite(stream, matrix.astype(float))
    for name in ("s.mat", "t.b", "t"):
        system = kd.read_system(tmp_path / name)
        assert (system.C @ (system.A @ system.B)).tolist() == [[-8e6]]
        assert system.E is None
        assert not system.D.any()
    (tmp_path / "g.txt").write_text("3 4\n# from to\n10 30\n30 10\n30 7\n7 7\n")
    matrix, nodes = kd.read_graph(tmp_path / "g.txt")
    assert nodes == ["7", "10", "30"]
    assert matrix.toarray().tolist() == [
        [1, 0, 1],
        [0, 0, 1],
        [1, 1, 0],
    ]


@pytest.mark.filterwarnings("ignore:.*deadlock")
def test_every_sample(data):
    clusters = 0
    for path in sorted((data / "formats").glob("*/*")):
        if not path.name.endswith(("lab", "rew", "sta")):
            chain = kd.read_chain(path)
            if "minimum" in chain.labels:
                clusters += 1
                assert float(kd.reachability(chain, None, "!minimum", 100)) == pytest.approx(
                    5.5461254704e-5, abs=1e-15
                )
    assert clusters == 11
    for path in [*(data / "systems").glob("*.mat"), *(data / "systems").glob("*/*")]:
        system = kd.read_system(path)
        assert system.A.shape == (len(system.B), system.C.shape[1])
    sizes = [(m.shape[0], m.nnz) for m in map(kd.read_matrix, sorted((data / "graphs").iterdir()))]
    assert sizes == [(5242, 28_980), (11_174, 46_818)]


def test_from_stormpy(data):
    stormpy = pytest.importorskip("stormpy", reason="needs the 'bench' extra")
    path = data / "formats" / "generated" / "cluster2.drn"
    built, read = (
        kd.Chain.from_stormpy(stormpy.build_model_from_drn(str(path))),
        kd.read_chain(path),
    )
    assert abs(built.matrix - read.matrix).max() < 1e-12
    assert np.array_equal(built.initial, read.initial)
    assert all(
        built.rewards[name] == pytest.approx(values) for name, values in read.rewards.items()
    )


def test_a_symmetric_file_with_both_triangles_is_not_doubled(tmp_path):
    banner, path = "%%MatrixMarket matrix coordinate real symmetric\n", tmp_path / "s.mtx"
    path.write_text(banner + "2 2 3\n1 1 5\n1 2 1\n2 1 1\n")
    with pytest.raises(kd.InputError, match="write 'general'"):
        kd.read_matrix(path)
    path.write_text(banner + "3 3 3\n1 1 5\n1 2 1\n3 1 2\n")
    assert kd.read_matrix(path).toarray().tolist() == [[5, 1, 2], [1, 0, 0], [2, 0, 0]]
