"""Random chains, and their distributions in extended precision. Nothing here uses kryduce."""

import numpy as np
import pytest
import scipy.sparse as sp

FAMILIES = ("dense", "sparse", "stiff", "decomposable", "periodic", "hub", "even", "absorbing")


def random_weights(family, generator):
    """Return the weights of the moves of a chain of this family."""
    states = int(
        generator.integers(40, 130) if family in ("hub", "even") else generator.integers(2, 40)
    )
    weights = generator.random((states, states))
    ring = np.roll(np.eye(states), 1, axis=1)
    thin = (generator.random((states, states)) < 3 / states) + ring
    group = generator.integers(generator.integers(2, 6), size=states)
    if family in ("sparse", "absorbing"):
        weights *= thin
    elif family == "stiff":
        weights = thin * 10 ** generator.uniform(-8, 0, weights.shape) + np.diag(
            generator.random(states)
        )
    elif family == "decomposable":
        weights *= np.where(group[:, None] == group, 1, 10 ** generator.uniform(-10, -3))
    elif family == "periodic":
        group = np.arange(states) % min(generator.integers(2, 8), states)
        weights *= (group[:, None] + 1) % (group.max() + 1) == group
    elif family == "hub":
        weights *= thin
        weights[:, :3] += 10 ** generator.uniform(-3, 1)
    elif family == "even":  # equal terms round the same way, so their errors do not cancel
        weights = np.ones((states, states)) + generator.choice([0, 7, 1e4]) * np.eye(states)
    if family == "absorbing":
        weights[-1] = np.eye(states)[-1]
        weights[:-1, -1] *= 10 ** generator.uniform(-7, 0)
    return weights


def random_chain(family, kind, generator):
    """Return a transition matrix or a generator, and a start."""
    weights = random_weights(family, generator)
    states = len(weights)
    start = np.eye(states)[0] if generator.random() < 0.6 else generator.dirichlet(np.ones(states))
    if kind == "dtmc":
        return weights / weights.sum(axis=1, keepdims=True), start
    np.fill_diagonal(weights, 0)
    return weights - np.diag(weights.sum(axis=1)), start


def _extended(values):
    if np.finfo(np.longdouble).eps > 1e-18:
        pytest.skip("this platform has no extended precision")
    return np.array(values.toarray() if sp.issparse(values) else values, dtype=np.longdouble)


def _normalised(rows):
    return rows / rows.sum(axis=-1, keepdims=True)


def exact(matrix, start, time, cumulative=False):
    """Return the distribution at `time`, or its sum or integral up to then."""
    matrix, vector = _extended(matrix), _normalised(_extended(start))
    identity = np.eye(len(matrix), dtype=np.longdouble)
    if abs(matrix[0].sum() - 1) < 1e-4:
        step, spent, count = _normalised(matrix), identity, int(time)
    else:
        np.fill_diagonal(matrix, 0)
        matrix -= np.diag(matrix.sum(axis=1))
        count = 2 ** int(np.log2(1 + 64 * abs(matrix).max() * time) + 1)
        length = np.longdouble(time) / count
        term, step, spent = identity, identity, length * identity
        for order in range(1, 11):
            term = term @ matrix * (length / order)
            step, spent = step + term, spent + term * (length / (order + 1))
    total = 0 * vector
    while count:
        if count & 1:
            total, vector = total + vector @ spent, vector @ step
        if count := count >> 1:
            spent = spent + step @ spent if cumulative else spent
            step = _normalised(step @ step)
    return total if cumulative else vector


def distance(first, second):
    """Return the 1-norm of the difference."""
    return float(np.abs(np.asarray(first) - second).sum())


def queue(states, up=1.0, down=2.0):
    """Return the generator of a birth-death chain."""
    rates = sp.diags_array([np.full(states - 1, up), np.full(states - 1, down)], offsets=[1, -1])
    return sp.csr_array(rates - sp.diags_array(rates.sum(axis=1)))


def lazy_walk(states, up=0.3, down=0.4):
    """Return the transition matrix of a walk on a line."""
    return sp.csr_array(sp.eye_array(states) + queue(states, up, down))


def cycle(states):
    """Return the transition matrix that moves each state to the next."""
    return sp.csr_array((np.ones(states), (np.arange(states) + 1) % states, np.arange(states + 1)))
