"""Frames and graphs are matched by their labels."""

import math

import numpy as np
import pytest

import kryduce as kd

pd = pytest.importorskip("pandas", reason="needs the 'pandas' extra")

NAMES = ["new", "worn", "dead"]
P = np.array([[0.5, 0.375, 0.125], [0.25, 0.5, 0.25], [0, 0, 1]])
FRAME = pd.DataFrame(P, NAMES, NAMES)
EDGES = pd.DataFrame(
    [(NAMES[i], NAMES[j], P[i, j]) for i, j in zip(*P.nonzero(), strict=True)],
    columns=["from", "to", "probability"],
)
MOVES = EDGES.loc[EDGES.index.repeat((8 * EDGES["probability"]).astype(int))].reset_index()


@pytest.fixture
def nx():
    return pytest.importorskip("networkx", reason="needs networkx")


SAME = {
    "plain": FRAME,
    "columns in another order": FRAME[NAMES[::-1]],
    "other case": FRAME.rename(columns=str.upper)[["DEAD", "NEW", "WORN"]],
    "percent": 100 * FRAME,
    "no absorbing row": FRAME.iloc[:2],
    "totals": FRAME.assign(Total=1.0),
    "remarks": FRAME.assign(remarks=["a", None, "c"]),
    "names in a column": FRAME[NAMES[::-1]].reset_index(),
    "default row numbers": FRAME.reset_index(drop=True),
    "default column numbers": pd.DataFrame(P, NAMES),
    "nullable": FRAME.astype("Float64"),
    "objects": FRAME.astype(object),
    "pivot": EDGES.pivot(index="from", columns="to", values="probability").loc[NAMES],
    "edges": EDGES,
    "edges in another order": EDGES[["probability", "to", "from"]].assign(note="x", n=7),
    "edges in another language": EDGES.set_axis(["od", "do", "szansa"], axis=1),
    "edges in the index": EDGES.set_index(["from", "to"]),
    "edges as a Series": EDGES.set_index(["from", "to"])["probability"],
    "edges as categories": EDGES.astype({"from": "category", "to": "category"}),
}


@pytest.mark.parametrize("form", SAME)
def test_forms_of_a_frame(form):
    before = SAME[form].copy()
    chain = kd.Chain(SAME[form])
    assert (chain.kind, chain.names) == ("dtmc", NAMES)
    assert np.array_equal(chain.matrix.toarray(), P) and SAME[form].equals(before)


@pytest.mark.parametrize(
    "counts", [MOVES[["from", "to"]], pd.crosstab(MOVES["from"], MOVES["to"], margins=True)]
)
def test_counts(counts):
    with pytest.raises(kd.InputError, match=r"counts.*normalize=True.*kind='ctmc'"):
        kd.Chain(counts)
    chain = kd.Chain(counts, normalize=True)
    assert float(kd.reachability(chain, "new", ["dead"], 2)) == pytest.approx(9 / 32)


def test_numbers_as_labels():
    numbered = pd.DataFrame(P)
    for frame in (numbered, numbered[[2, 0, 1]], numbered.rename(columns=str)[["2", "0", "1"]]):
        chain = kd.Chain(frame)
        assert chain.names is None and np.array_equal(chain.matrix.toarray(), P)
    chain = kd.Chain(pd.DataFrame(P, [1, 2, 3], [1, 2, 3])[[3, 1, 2]])
    assert chain.start("1").tolist() == chain.start(0).tolist() == [1, 0, 0]
    assert chain.reward(pd.Series({3: 30, 1: 10, 2: 20})).tolist() == [10, 20, 30]
    ends = ["start", "middle", "end"]
    assert np.array_equal(kd.Chain(pd.DataFrame(P, columns=ends)).matrix.toarray(), P)
    # These rows only look like default numbers.
    with pytest.raises(kd.InputError, match="only the rows have '0'"):
        kd.Chain(pd.crosstab(pd.Series([0, 1], name="a"), pd.Series([1, 2], name="b")))


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (FRAME.rename(columns={"worn": "used"}), "rows have 'worn'.*columns have 'used'"),
        (FRAME.set_axis(["new", "new", "dead"]), "same name: 'new'"),
        (FRAME.assign(Total=[1, 2, 1]), "row 'worn' sums to 1, but its 'Total' is 2"),
        (FRAME * 1.001, "normalize=True"),
        (FRAME.mul([1, 0.5, 0.25], axis=0), r"row 1 \('worn'\) sums to 0.5.*kind='ctmc'"),
        (FRAME.astype(str) + "%", "column 'new' must hold real numbers"),
        (EDGES.assign(rate=1.0), "'probability', 'rate'"),
        (EDGES.assign(to=EDGES["to"].where(EDGES.index != 2)), "row 2 of the frame has no 'to'"),
        (EDGES.iloc[:0], "no transitions"),
        (pd.DataFrame(), "square"),
    ],
)
def test_bad_frames(frame, message):
    with pytest.raises(kd.InputError, match=message):
        kd.Chain(frame)


def test_rates():
    rates = pd.DataFrame({"source": ["up"], "target": ["down"], "rate": [100]})
    assert float(kd.reachability(rates, "up", "down", 0.01)) == pytest.approx(1 - 1 / math.e)
    with pytest.raises(kd.InputError, match="fillna"):
        kd.Chain(pd.DataFrame([[0, 2], [np.nan, 0]]), kind="ctmc")


def test_series_are_matched_by_label():
    start, cost = pd.Series({"worn": 0.5, "new": 0.5}), pd.Series({"dead": 8, "new": 0, "worn": 16})
    found = kd.transient(FRAME, start, 1, reward=cost)
    assert float(found) == pytest.approx(8.5)


def test_series():
    chain, cost = kd.Chain(FRAME), pd.Series({"dead": 8, "new": 0, "worn": 1})
    assert chain.mask(cost > 4).tolist() == chain.mask(cost.index[:1]).tolist() == [0, 0, 1]
    assert chain.mask(EDGES["to"][:2]).tolist() == chain.mask(EDGES["to"][:2].unique()).tolist()
    assert chain.reward(pd.Series([5, 6, 7])).tolist() == [5, 6, 7]
    assert kd.Chain(P).reward(cost).tolist() == [8, 0, 1]
    assert kd.Chain(FRAME, variables=cost.to_frame("x")).variables["x"].tolist() == [0, 1, 8]
    with pytest.raises(kd.InputError, match="no entry for 'worn'"):
        chain.reward(cost[:2])
    with pytest.raises(kd.InputError, match="'wron'; did you mean 'worn'"):
        chain.start(pd.Series({"wron": 1}))


def test_to_pandas():
    frame = kd.transient(FRAME, "new", [1, 0]).to_pandas()
    assert (frame.index.name, frame.columns.name) == ("time", "state")
    assert frame.loc[1].to_dict() == pytest.approx({"new": 0.5, "worn": 0.375, "dead": 0.125})
    assert frame.loc[0, "new"] == 1 and len(frame.attrs["error"]) == 2


def test_frames_of_other_answers():
    frame = kd.reachability(FRAME, "new", "dead", 2).to_pandas()
    assert frame.loc[2, "value"] == pytest.approx(9 / 32) and frame.loc[2, "error"] <= 1e-8
    assert kd.steady_state(FRAME, "new").to_pandas().loc[math.inf, "dead"] == pytest.approx(1)
    grid = kd.Chain(P, variables={"x": [0, 0, 1], "up": np.array([True, False, False])})
    assert kd.transient(grid, 0, 1).to_pandas().loc[1, (0, False)] == pytest.approx(0.375)
    with pytest.raises(kd.InputError, match="Markov chain"):
        kd.expv(np.eye(2), [1, 1], 1).to_pandas()


def test_graphs(nx):
    chain = kd.Chain(nx.from_pandas_adjacency(FRAME, nx.DiGraph))
    assert chain.names == NAMES and np.array_equal(chain.matrix.toarray(), P)
    rates = nx.MultiDiGraph([(2, 1, {"rate": 1}), (2, 1, {"rate": 2, "colour": "red"})])
    assert kd.Chain(rates).matrix.toarray().tolist() == [[0, 0], [3, -3]]
    assert float(kd.reachability(rates, 2, [1], 1)) == pytest.approx(1 - math.exp(-3))
    with pytest.raises(kd.InputError, match="unknown node '0'"):
        kd.transient(rates, 0, 1)
    rates.add_edge(1, 2)
    with pytest.raises(kd.InputError, match="from 1 to 2 has no 'rate'"):
        kd.Chain(rates)


def test_a_random_walk(nx):
    grid = nx.grid_2d_graph(2, 2)
    with pytest.raises(kd.InputError, match="normalize=True"):
        kd.Chain(grid)
    walk = kd.Chain(grid, normalize=True)
    assert float(kd.reachability(walk, (0, 0), [(1, 1)], 2)) == pytest.approx(0.5)
    assert kd.transient(walk, (0, 0), 1).to_pandas()[(0, 1)].tolist() == pytest.approx([0.5])


def test_centrality_of_a_graph(nx):
    star = nx.Graph([("hub", leaf) for leaf in "abcd"])
    found = kd.centrality(star, ["a", "hub"]).value
    assert found == pytest.approx([(math.cosh(2) + 3) / 4, math.cosh(2)])
    pair = nx.Graph([(7, 5, {"weight": 3})])
    assert float(kd.centrality(pair, 7)) == pytest.approx(math.cosh(3))
    assert float(kd.centrality(pair, 7, weight=None)) == pytest.approx(math.cosh(1))
    with pytest.raises(kd.InputError, match="did you mean 'hub'"):
        kd.centrality(star, "hbu")


def test_a_state_without_a_row_absorbs_in_a_leaky_chain_too():
    with pytest.warns(UserWarning, match="'dead', taken as absorbing"):
        chain = kd.Chain(FRAME[:2] / 2, leaky=True)
    assert chain.matrix.toarray().tolist() == [*(P[:2] / 2).tolist(), [0, 0, 1]]


def test_bit_patterns_of_equal_value_stay_apart():
    states = ["0", "00", "1", "01"]
    cycle = pd.DataFrame({"from": states, "to": [*states[1:], "0"], "rate": [1, 2, 3, 6]})
    with pytest.warns(UserWarning, match="'0' and '00' are taken as different"):
        chain = kd.Chain(cycle)
    assert chain.names == states
    assert kd.steady_state(chain).value == pytest.approx([1 / 2, 1 / 4, 1 / 6, 1 / 12])
