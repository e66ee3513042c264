"""Properties of models whose variables have no bounds."""

import math

import pytest
from scipy.stats import binom, poisson

import kryduce as kd
from kryduce.logic import check_all, session

ARRIVALS = """ctmc
module m n : int init 0; [arrive] true -> 2 : (n'=n+1); endmodule
label "few" = n < 3;
rewards "few" n < 3 : 1; [arrive] true : 5; endrewards
"""
COIN = "dtmc module m n : int init 0; [] true -> 0.25 : (n'=n+1) + 0.75 : true; endmodule"


@pytest.fixture(autouse=True)
def short_probe(monkeypatch):
    monkeypatch.setattr(session, "STATES_IF_FINITE", 100)


@pytest.mark.parametrize(
    ("model", "text", "expected"),
    [
        (ARRIVALS, "P=? [ F<=1 n=30 ]", poisson.sf(29, 2)),
        (ARRIVALS, 'P=? [ G<=20 "few" ]', poisson.cdf(2, 40)),
        (ARRIVALS, 'P=? [ "init" U[1,2] n=1 ]', math.exp(-2) - math.exp(-4)),
        (ARRIVALS, "P=? [ G[1,2] n!=0 ]", 1 - math.exp(-2)),
        (ARRIVALS, "P=? [ n=0 W<=1 n=1 ]", 1),
        (ARRIVALS, "P=? [ F=2 n=5 ] / 2 + n", poisson.pmf(5, 4) / 2),
        (ARRIVALS, "R=? [ I=1 ]", poisson.cdf(2, 2)),
        (ARRIVALS, "R=? [ C<=1 ]", 10 + poisson.sf([0, 1, 2], 2).sum() / 2),
        (COIN, "P=? [ X n=1 ]", 0.25),
        (COIN, "P=? [ F<=20 n=12 ]", binom.sf(11, 20, 0.25)),
        (COIN, "P=? [ n=0 U[3,3] n=1 ]", 0.75**2 / 4),
    ],
    ids=lambda value: str(value)[:24],
)
def test_time_bounded_properties_are_certified(model, text, expected, program):
    result = kd.check(program(model), text)
    assert result.certified
    assert abs(result.value - expected) <= result.error + 1e-14 * expected
    assert result.error <= 1e-6 * expected


def test_a_tiny_threshold_is_decided(program):
    text, tail = "P>p [ F<=1 n=30 ]", poisson.sf(29, 2)
    result = kd.check(program(ARRIVALS), text, constants={"p": [0, 0.99 * tail, 1.01 * tail]})
    assert result.value.tolist() == [True, True, False]


def test_what_needs_all_states_is_refused_and_the_rest_answered(program):
    texts = ["S=? [ n=0 ]", "P=? [ F n=3 ]", "filter(max, n)", "P>0 [ X P>0 [ X n=2 ] ]", "n=0"]
    *refused, answered = check_all(program(ARRIVALS), texts)
    assert all(each.result is None and "with bounds" in each.message for each in refused)
    assert (answered.result.value, answered.states) == (True, None)


@pytest.mark.parametrize("kind", ["ctmc", "dtmc"])
def test_bounds_block_moves_so_that_the_long_run_has_an_answer(kind, program):
    path = program(
        f"{kind} module m n : int init 0;"
        "[] true -> 0.25 : (n'=n+1) + 0.75 : (n'=max(n-1, 0)); endmodule"
    )
    result = kd.check(path, "S=? [ n=0 ]", bounds={"n": 2})
    assert (float(result), result.certified) == (pytest.approx(9 / 13), False)
    with pytest.raises(kd.InputError, match="loses all its mass"):
        kd.check(kd.read_model(path).build(bounds={"n": 2}), "S=? [ n=0 ]")


def test_a_huge_finite_model_is_projected(program, monkeypatch):
    monkeypatch.setattr(session, "STATES_IF_PROJECTABLE", 100)
    path = program(
        ARRIVALS.replace("int init 0", "[0..999999999]").replace("true -> 2", "n<999999999 -> 2")
    )
    (outcome,) = check_all(path, "P=? [ F<=1 n=3 ]")
    assert (float(outcome.result), outcome.states) == (pytest.approx(poisson.sf(2, 2)), None)
    with pytest.raises(kd.InputError, match="stopped at"):
        kd.check(path, "P=? [ F<=1 n=3 ]", max_states=100)


def test_an_unbounded_variable_may_take_few_values(program):
    finite = program(ARRIVALS.replace("] true -> 2", "] n < 200 -> 2"))
    with pytest.raises(kd.InputError, match="over 100 states"):
        kd.check(finite, "T=? [ F n=200 ]")
    assert float(kd.check(finite, "T=? [ F n=200 ]", max_states=1000)) == pytest.approx(100)


@pytest.mark.parametrize("path", ["true R[1,2] n>5", "!(false U[1,2] n>5)", "false W[1,2] n>5"])
def test_a_path_that_is_won_during_the_delay_is_not_taken_for_lost(path, program):
    with pytest.raises(kd.InputError, match="lower time bound"):
        kd.check(program(ARRIVALS), f"P=? [ {path} ]")
    assert float(kd.check(program(ARRIVALS), f"P=? [ {path} ]", bounds={"n": 9})) == 1


def test_a_network_takes_any_rate_and_any_initial_count(program):
    path = program("species X = 1\nparameter k = 4\nX -> 0 @ k\n", "decay.reactions")
    found = kd.check(path, "P=? [ F<=1/k X=0 ] + X", constants={"X": [2, 3], "k": [0.5, 2]})
    expected = [(1 - math.exp(-1)) ** count + count for count in (2, 2, 3, 3)]
    assert found.value.ravel() == pytest.approx(expected)
    with pytest.raises(kd.InputError, match="whole number of molecules"):
        kd.check(path, "X", constants={"X": 0.5})
