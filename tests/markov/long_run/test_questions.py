"""The public calls, against closed forms and published values."""

import math
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import kryduce as kd
from tests.markov.long_run import campaign

METHODS = ["auto", "elimination", "iteration"]
FORK = [[0, 0.25, 0.75, 0], [0, 1, 0, 0], [0, 0, 0, 1], [0, 0, 1, 0]]


def line(up, down):
    return kd.Chain(sp.diags_array([up, down], offsets=[1, -1], dtype=float), kind="ctmc")


def holds(found, truth, rtol=1e-8):
    gap = abs(Fraction(float(found)) - Fraction(truth))
    return found.certified and found.converged and gap <= found.error <= rtol * abs(truth)


def haddad_monmege(half):
    matrix = sp.lil_array((2 * half + 1, 2 * half + 1))
    for state in {*range(1, 2 * half)} - {half}:
        matrix[state, [state + np.sign(state - half), half]] = 0.5
    matrix[half, [half - 1, half + 1]] = 0.7, 0.3
    matrix[0, 0] = matrix[-1, -1] = 1
    return matrix.tocsr()


@pytest.mark.parametrize("half", [300, 900])
def test_a_walk_that_keeps_falling_back(half):
    chain = haddad_monmege(half)
    found = kd.steady_state(chain, half, reward=np.arange(2 * half + 1) == 0)
    assert holds(found, Fraction(0.7) / (Fraction(0.7) + Fraction(0.3)))
    assert kd.steady_state(chain, half).value[0] == pytest.approx(0.7, rel=1e-12)
    assert float(kd.reachability(chain, half, [0], math.inf)) == pytest.approx(0.7, rel=1e-12)


def two_wells(barrier, states):
    below = np.arange(states - 1) < barrier
    weights = [Fraction(4) ** (abs(state - barrier)) for state in range(states)]
    chain = line(np.where(below, 1, 4), np.where(below, 4, 1))
    return chain, sum(weights[:barrier]) / sum(weights)


def test_the_mass_of_the_shallower_well():
    chain, truth = two_wells(40, 101)
    assert float(truth) == pytest.approx(9.0949470177e-13, rel=1e-10, abs=0)
    assert holds(kd.steady_state(chain, 0, reward=np.arange(101) < 40, rtol=1e-8), truth)
    assert kd.steady_state(chain, 0).value[:40].sum() == pytest.approx(float(truth), 1e-8, 0)


@pytest.mark.skipif(np.finfo(np.longdouble).maxexp <= 1024, reason="needs long doubles")
def test_a_barrier_beyond_the_range_of_doubles():
    chain, truth = two_wells(700, 1403)
    assert holds(kd.steady_state(chain, reward=np.arange(1403) < 700), truth)


def test_exits_far_below_rounding():
    rates = [[0, 1, 0, 0], [1, 0, 1e-20, 3e-20], [0, 0, 0, 0], [0, 0, 0, 0]]
    truth = Fraction(1e-20) / (Fraction(1e-20) + Fraction(3e-20))
    assert holds(kd.steady_state(rates, 0, reward=[0, 0, 1, 0], kind="ctmc"), truth)
    assert float(kd.reachability(rates, 0, [2], math.inf, kind="ctmc")) == pytest.approx(0.25)


def test_mean_time_until_four_units_are_down():
    failures = [4e-5, 3e-5, 2e-5, 1e-5]
    passages = [Fraction(0)]
    for rate in failures:
        passages.append((1 + passages[-1] / 2) / Fraction(rate))
    assert float(sum(passages)) == pytest.approx(5.2088542042e17, rel=1e-10)
    assert holds(kd.reward_until(line(failures, [0.5] * 4), 0, [4]), sum(passages))


def test_published_values(data):
    brp = kd.read_chain(data / "chains" / "dtmc_brp.npz")
    found = kd.reachability(brp, None, "goal", math.inf)
    assert found.certified and found.converged
    assert abs(float(found) - 4.482058790996953e-8) <= found.error + 1e-20
    assert float(found) == pytest.approx(4.482058790996953e-8, rel=1e-11, abs=0)


@pytest.mark.parametrize("method", METHODS[1:])
def test_the_long_run_on_each_device(place, method):
    matrix = place.put(np.array(FORK))
    found = kd.steady_state(matrix, 0, method=method)
    assert abs(place.get(found.value) - [0, 0.25, 0.375, 0.375]).sum() <= found.error <= 1e-8
    assert (found.factorizations > 0) == (method == "elimination")
    queue = place.put(line([1, 1], [2, 2]).matrix)
    found = kd.reward_until(queue, "all", [2], method=method)
    assert np.all(abs(place.get(found.value) - [4, 3, 0]) <= place.get(found.error))
    mean = kd.steady_state(queue, reward=[7, 0, 0], method=method)
    assert abs(place.get(mean.value) - 4) <= mean.error <= 1e-8
    assert [states.tolist() for states in kd.closed_classes(matrix)] == [[1], [2, 3]]


def test_a_start_is_needed_only_when_it_matters():
    assert kd.steady_state([[0, 1, 0], [0, 0, 1], [0, 1, 0]]).value.tolist() == [0, 0.5, 0.5]
    assert kd.steady_state([[1.0]]).value.tolist() == [1]
    for options in ({}, {"reward": [1, 2, 3, 4]}):
        with pytest.raises(kd.InputError, match=r"2 closed classes, \[1\], \[2, 3\], .*pass p0"):
            kd.steady_state(FORK, **options)
    with pytest.raises(kd.InputError, match=r"\['b'\], \['c', 'd'\]"):
        kd.steady_state(kd.Chain(FORK, names="abcd"))
    with pytest.raises(kd.InputError, match=r"\[9\] and 990 more"):
        kd.steady_state(sp.eye_array(1000))
    assert kd.steady_state(kd.Chain(FORK, initial=3)).value.tolist() == [0, 0, 0.5, 0.5]


def test_lost_mass_never_arrives():
    chain = kd.Chain([[0.5, 0.125], [0, 1]], leaky=True)
    assert kd.steady_state(chain, 0).value.tolist() == [0, 0.25]
    assert kd.steady_state(chain, "all", reward=[9, 8]).value.tolist() == [2, 8]
    assert kd.reward_until(chain, "all", [1]).value.tolist() == [math.inf, 0]
    with pytest.raises(kd.InputError, match="leaks outside its closed class"):
        kd.steady_state(chain)
    draining = kd.Chain([[-2, 1], [1, -1]], kind="ctmc", leaky=True)
    assert kd.closed_classes(draining) == []
    assert kd.steady_state(draining).value.tolist() == [0, 0]
    assert float(kd.steady_state(draining, reward=[1, 1])) == 0
    # Thirds miss their sum by rounding alone.
    assert len(kd.closed_classes(kd.Chain(np.full((3, 3), 1 / 3), leaky=True))) == 1


def test_a_target_that_may_be_missed_takes_forever():
    for reward in (None, [0, 0, 0, 0]):
        found = kd.reward_until(FORK, 0, [3], reward=reward)
        assert (float(found), found.error, found.converged) == (math.inf, 0, True)
    assert kd.reward_until(FORK, "all", [3]).value.tolist() == [math.inf, math.inf, 1, 0]
    assert float(kd.reward_until(FORK, [0.5, 0, 0.5, 0], [3])) == math.inf
    assert float(kd.reward_until(FORK, 0, [])) == math.inf


def test_a_state_named_all_wins():
    chain = kd.Chain([[-2, 2], [5, -5]], names=["all", "none"])
    assert float(kd.reward_until(chain, "all", "none")) == 0.5


def test_rewards_that_nearly_cancel():
    chain = line([1, 1], [0, 0])
    assert holds(kd.reward_until(chain, 0, [2], reward=[1 + 2**-20, -1, 0]), 2**-20)


def test_what_doubles_cannot_hold_is_a_warning():
    chain, truth = two_wells(40, 101)
    with pytest.warns(kd.AccuracyWarning, match="rtol=1e-20 was not met"):
        found = kd.steady_state(chain, reward=np.arange(101) < 40, rtol=1e-20)
    assert not found.converged and abs(Fraction(float(found)) - truth) <= found.error < 1e-22
    with pytest.warns(kd.AccuracyWarning):
        found = kd.reward_until(line([1e-100] * 4, [1] * 4), 0, [4])
    assert not found.converged and found.error == math.inf


def test_an_overflow_on_the_way_is_no_infinite_answer():
    """From an even start on the first two states, the target takes 1e396 jumps."""
    up, down, states = 2.0**664, 100 * 2.0**664, 200
    passages = [sum(100**j for j in range(k + 1)) / Fraction(up) for k in range(states - 1)]
    chain, start = line([up] * (states - 1), [down] * (states - 1)), (np.arange(states) < 2) / 2
    assert holds(kd.reward_until(chain, start, [states - 1]), sum(passages) - passages[0] / 2)


def test_a_graph_without_a_node_0_needs_no_start():
    graph = pytest.importorskip("networkx").DiGraph([(1, 2, {"rate": 1}), (2, 1, {"rate": 3})])
    assert holds(kd.steady_state(graph, reward={1: 1}), 0.75)


def test_iteration_admits_that_it_cannot_cross_a_barrier():
    chain, truth = two_wells(40, 101)
    with pytest.warns(kd.AccuracyWarning, match="iteration alone"):
        found = kd.steady_state(chain, reward=np.arange(101) < 40, method="iteration")
    assert not found.converged and abs(float(found) - truth) <= found.error


def test_bad_input():
    operator = kd.Chain(aslinearoperator(np.array(FORK)), kind="dtmc")
    for call, message in (
        (lambda: kd.closed_classes(operator), "operator"),
        (lambda: kd.steady_state(operator, 0), "operator"),
        (lambda: kd.reward_until(operator, 0, [1]), "operator"),
        (lambda: kd.steady_state(FORK, "all"), "pass a reward"),
        (lambda: kd.steady_state(FORK, 0, tol=0), "tol"),
        (lambda: kd.steady_state(FORK, 0, rtol=math.nan), "rtol"),
        (lambda: kd.steady_state(FORK, 0, method="power"), "method"),
        (lambda: kd.reward_until(FORK, None, [1]), "no start"),
        (lambda: kd.reward_until(FORK, 0, [4]), "state 4"),
        (lambda: kd.reward_until(FORK, 0, [1], reward=[1, 2]), "reward"),
    ):
        with pytest.raises(kd.InputError, match=message):
            call()


@pytest.mark.parametrize("seeds", [range(70), pytest.param(range(70, 220), marks=pytest.mark.slow)])
def test_a_sample_of_the_campaign(seeds):
    counts, faults = campaign.run(seeds)
    assert not faults
    assert counts["auto", "converged"] >= 0.99 * len(seeds)
