"""The change of measure, against powers and exponentials in extended precision."""

import mpmath as mp
import numpy as np
import pytest
import scipy.sparse as sp

import kryduce as kd
from kryduce.backends import resolve
from kryduce.markov.finite_time.problem import Options, Problem
from kryduce.markov.finite_time.tilting import tilted_estimates


def queue(size, up, down):
    rates = sp.diags_array([down, up], offsets=[-1, 1], shape=(size, size)).toarray()
    return rates - np.diag(rates.sum(axis=1))


@pytest.mark.parametrize("cumulative", [False, True])
@pytest.mark.parametrize("kind", ["ctmc", "dtmc"])
def test_a_tiny_reward_gets_a_small_relative_error(kind, cumulative):
    size, times, generator = 7, [50, 1024], queue(7, 2.0**-12, 0.5)
    reward, start = np.array([0, 0, 0, 0, 0, 0.25, 1]), np.array([0.5, 0.5, 0, 0, 0, 0, 0])
    chain = kd.Chain(generator + np.eye(size) * (kind == "dtmc"), kind=kind)
    problem = Problem(chain, resolve(None), start, times, reward, cumulative)
    found = tilted_estimates(problem, Options(rtol=1e-6, products=10**6))
    with mp.workdps(60):
        grown = mp.matrix(np.block([[generator, reward[:, None]], [np.zeros(size + 1)]]).tolist())
        for time, value, error in zip(times, found.values, found.errors, strict=True):
            power = mp.expm(grown * time) if kind == "ctmc" else (mp.eye(size + 1) + grown) ** time
            read = mp.matrix([0] * size + [mp.mpf(1) / time] if cumulative else [*reward, 0])
            exact = (mp.matrix([*start, 0]).T * power * read)[0]
            assert exact < 1e-14
            assert abs(value - exact) <= error
    assert found.errors[-1] < 1e-6 * found.values[-1]


def test_a_long_wait_for_a_rare_state_is_not_stepped_through():
    # A slow two-state chain beside a fast queue, which only makes the product large.
    slow, fast = queue(2, 1e-9, 1.0), queue(3500, 1.0, 9.0)
    chain = kd.Chain(sp.kronsum(sp.csr_array(fast), sp.csr_array(slow)), initial=0)
    reward, time = np.repeat([0.0, 1.0], 3500), 1e4
    problem = Problem(chain, resolve(None), chain.initial, [time], reward, True)
    found = tilted_estimates(problem, Options(rtol=1e-6, products=20_000))
    rate = 1 + 1e-9
    exact = 1e-9 / rate * (1 - 1 / (rate * time))
    assert abs(found.values[0] - exact) <= found.errors[0] < 1e-6 * exact
    assert found.products < 10_000
