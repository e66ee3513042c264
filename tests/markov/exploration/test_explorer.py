"""The explorer: wide states, deep models, truncation, limits, and moves on demand."""

import math

import numpy as np
import pytest

import kryduce as kd
from kryduce.markov.exploration import TooManyStates, Variable, explorer, limits, look_ahead
from kryduce.markov.exploration.packing import Packing
from kryduce.markov.exploration.table import StateTable
from tests.models.prism.programs import model, moves, states

IMMIGRATION = """ctmc module m n : int; [come] true -> 2 : (n'=n+1); [] true -> n : (n'=n-1);
    [] n = 1 -> 5 : true; endmodule label "some" = n > 0;
    rewards "r" true : n; [come] true : 3; endrewards"""
DEEP = {
    "ladder": """dtmc module m i : [0..100000]; s : [0..3];
        [] s = 0 & i < 300 & i != 211 -> 0.5 : (i'=i+1) + 0.5 : (s'=1);
        [] s > 0 & s < 3 -> (s'=s+1); [] i > 211 -> (s'=mod(1, 0)); endmodule""",
    "loops": """ctmc module m i : [0..24]; j : [0..24]; w : int;
        [] j < i -> (j'=j+1); [] j = i & i < 24 -> (i'=i+1) & (j'=0); endmodule""",
    "scrambled": "dtmc module m x : [0..999]; [] true -> (x'=mod(21 * x + 5, 1000)); endmodule",
}


@pytest.mark.parametrize("high", [7, 2**20, 2**40])
def test_the_table_agrees_with_a_dict(high):
    packing = Packing([Variable(name, -high, high) for name in "abc"])
    rng, table, numbers = np.random.default_rng(high), StateTable(packing), {}
    for size in (1, 500, 30_000):
        drawn = rng.integers(-7, 8, (3, size)) * rng.choice([1, high // 7], (3, size))
        codes = packing.pack(drawn)
        assert np.array_equal(packing.unpack(codes), drawn)
        keys = list(zip(*drawn.tolist(), strict=True))
        assert table.find(codes).tolist() == [numbers.get(key, -1) for key in keys]
        found, first = table.add(codes)
        numbers |= {keys[column]: len(numbers) + i for i, column in enumerate(first)}
        assert found.tolist() == [numbers[key] for key in keys] and table.count == len(numbers)


def test_states_of_several_words_are_numbered_by_distance_and_values():
    counters = " ".join(f"{v} : [0..1000000000000]; [] {v} < 3 -> ({v}'={v}+1);" for v in "abc")
    chain = model(f"ctmc module m {counters} endmodule").build()
    assert chain.states == 64 and chain.variables["a"].dtype == np.int64
    assert states(chain) == sorted(states(chain), key=lambda state: (sum(state), state))


@pytest.mark.parametrize("name", DEEP)
def test_looking_ahead_saves_steps_and_changes_nothing(name, monkeypatch):
    steps, record = [], explorer._Search._record
    monkeypatch.setattr(explorer._Search, "_record", lambda *a: steps.append(record(*a)))
    ahead, quick = model(DEEP[name]).build(), len(steps)
    monkeypatch.setattr(look_ahead, "_FIRST_PATIENCE", math.inf)
    plain = model(DEEP[name]).build()
    assert states(ahead) == states(plain) and moves(ahead) == moves(plain)
    assert 3 * quick < len(steps) - quick


def test_a_fault_deep_down_is_the_first_on_the_way():
    text = "ctmc module m n : [0..9000]; [] true -> n >= 5000 ? 1/0 : 1 : (n'=n+1); endmodule"
    with pytest.raises(kd.InputError, match=r"in state \(n=5000\)"):
        model(text).build()


def test_states_with_many_moves_are_taken_a_few_at_a_time(monkeypatch):
    monkeypatch.setattr(explorer, "_MOVES_IN_A_BATCH", 50)
    text = "dtmc module m x : bool; [s] true -> 0.5 : (x'=true) + 0.5 : (x'=false); endmodule "
    copies = " ".join(f"module m{i} = m [x=x{i}] endmodule" for i in range(4))
    assert np.array_equal(model(text + copies).build().matrix.toarray(), np.full((32, 32), 1 / 32))
    monkeypatch.setattr(limits, "host_memory", lambda: 2**23)
    copies = " ".join(f"module m{i} = m [x=x{i}] endmodule" for i in range(50))
    with pytest.raises(TooManyStates, match="memory"):
        model(text + copies).build()


def test_bounds_give_a_leaky_chain(place):
    space = model(IMMIGRATION).explore(bounds={"n": 12})
    chain = space.chain
    assert chain.leaky and space.lost.tolist() == [0] * 12 + [2] and chain.self_loops[1] == 5
    assert space.rewards[0].on_transitions.tolist() == [6] * 13
    found = place.get(kd.transient(chain, place.put(chain.initial), 1.0, tol=1e-12).value)
    mean = 2 * (1 - math.exp(-1))
    exact = np.array([math.exp(-mean) * mean**n / math.factorial(n) for n in range(13)])
    assert (found <= exact + 1e-12).all() and 1e-10 < 1 - found.sum() < 1e-7
    assert abs(exact - found).sum() <= 1 - found.sum() + 1e-11


@pytest.mark.parametrize(("kind", "usual"), [("ctmc", "1e9"), ("dtmc", "1")])
def test_a_loss_that_rounding_would_hide_warns(kind, usual):
    faint = model(
        f"{kind} module m n : int; b : bool; "
        f"[] true -> {usual} : (b'=!b) + 1e-17 * {usual} : (n'=n+1); endmodule"
    )
    with pytest.warns(kd.AccuracyWarning, match="in 2 state.*keeps few or none of its digits"):
        faint.build(bounds={"n": 0})


def test_bounds_in_discrete_time():
    walk = model("dtmc module m n : int; [] true -> 0.25 : (n'=n+1) + 0.75 : (n'=n-1); endmodule")
    chain = walk.build(bounds={"n": (-1, 1)})
    assert states(chain) == [(0,), (-1,), (1,)]
    assert chain.matrix.sum(axis=1).tolist() == [1, 0.25, 0.75]
    assert walk.build(bounds={"n": (0, 0)}).matrix.nnz == 0
    for bounds, words in (
        ({"m": 1}, "unknown variable"),
        ({"n": 1.5}, "whole number"),
        ({"n": (2, 1)}, "no value"),
        ({"n": -1}, r"initial state \(n=0\) lies outside"),
        (3, "must map"),
    ):
        with pytest.raises(kd.InputError, match=words):
            walk.build(bounds=bounds)


def test_limits_stop_with_the_count_reached(monkeypatch):
    endless = model(IMMIGRATION)
    assert endless.build(bounds={"n": 99}, max_states=100).states == 100
    with pytest.raises(TooManyStates, match=r"max_states = 99 states: stopped at 100\."):
        endless.build(bounds={"n": 99}, max_states=99)
    monkeypatch.setattr(limits, "STATES_IF_UNBOUNDED", 5000)
    with pytest.raises(TooManyStates, match=r"stopped at 5,00\d.*no upper bound on n"):
        endless.build()
    monkeypatch.setattr(limits, "host_memory", lambda: 2**23)
    with pytest.raises(TooManyStates, match=r"memory .* stopped at \d\d,\d\d\d states"):
        endless.build(max_states=10**9)


def test_moves_labels_and_rewards_of_any_states():
    endless, some = model(IMMIGRATION), np.array([[0, 10**6]])
    assert not endless.bounded and endless.initial_states().tolist() == [[0]]
    source, rate, (target,) = endless.moves(some)
    expected = [(0, 1, 2), (1, 10**6 - 1, 10**6), (1, 10**6 + 1, 2)]
    assert sorted(zip(source, target, rate, strict=True)) == expected
    labels = {name: mask.tolist() for name, mask in endless.labels_on(some).items()}
    assert labels == {"some": [False, True], "init": [True, False], "deadlock": [False, False]}
    ((name, on_states, on_transitions),) = endless.rewards_on(some)
    assert (name, on_states.tolist(), on_transitions.tolist()) == ("r", [0, 10**6], [6, 6])
    assert endless.evaluate('"some" ? n * n : -1', some).tolist() == [-1, 10**12]
    assert endless.moves(some[:, :0]).targets.shape == (1, 0)
    for faulty in ([0, 1], [[0.5]], [[2**40]]):
        with pytest.raises(kd.InputError):
            endless.moves(faulty)


def test_a_model_without_variables():
    assert model("dtmc module m [] true -> true; endmodule").build().matrix.toarray() == [[1]]


def test_the_built_in_chains_have_variables():
    cluster = kd.models.cluster(2)
    assert states(cluster)[0] == (2, 2, 1, 1, 1, 0)
    working = cluster.variables["left"] + cluster.variables["right"]
    assert np.array_equal(25 * working, cluster.rewards["percent_op"])
    assert states(kd.models.lotka_volterra(2)) == [(x, y) for x in range(3) for y in range(3)]
