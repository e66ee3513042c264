"""Seeded systems for the tests and the campaign."""

import numpy as np
import scipy.sparse as sp


def line(size):
    return sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(size, size), format="lil")


def mass_chain(count, damping):
    """Unit masses and springs between walls: force on the first, position of the last."""
    identity = sp.eye_array(count)
    A = sp.block_array([[None, identity], [line(count), -damping * identity]], format="csr")
    return A, np.eye(2 * count, 1, -count), np.eye(1, 2 * count, count - 1)


def insulated_rod(size):
    """Heated at one end, and read at the other."""
    A = line(size)
    A[0, 0] = A[-1, -1] = -1
    return size**2 * A.tocsr(), size * np.eye(size, 1), np.eye(1, size, size - 1)


def _rotated(random, matrix):
    turn = np.linalg.qr(random.normal(size=matrix.shape))[0]
    return turn @ matrix @ turn.T


def _with_rates(random, rates):
    if random.random() < 0.3:
        return np.diag(-rates)
    A = _rotated(random, np.diag(-rates))
    return (A + A.T) / 2


def clustered(random, size):
    centres = 10 ** random.uniform(-2, 2, 3)
    return _with_rates(random, random.choice(centres, size) * (1 + 1e-4 * random.random(size)))


def outlying(random, size):
    rates = random.uniform(1, 2, size)
    rates[0] = 10 ** random.uniform(-6, 6)
    return _with_rates(random, rates)


def graded(random, size):
    return _with_rates(random, np.geomspace(1, 10 ** random.uniform(1, 7), size))


def graph(random, size):
    edges = np.triu(random.random((size, size)) < 3 / size, 1) * 10 ** random.uniform(-1, 1, size)
    edges = edges + edges.T
    return edges - np.diag(edges.sum(axis=1) + 10 ** random.uniform(-3, 0))


def non_normal(random, size):
    upper = np.triu(random.normal(size=(size, size)), 1) * random.uniform(0.5, 4) / size**0.5
    return _rotated(random, upper - np.diag(10 ** random.uniform(-0.5, 1, size)))


def convection(random, size):
    drift = 10 ** random.uniform(-2, 0.5)
    return line(size).toarray() + drift * (np.eye(size, k=-1) - np.eye(size))


def light_damping(random, size):
    damping, A = 10 ** random.uniform(-5, -1), -np.eye(size)
    for first in range(0, size - 1, 2):
        w = 10 ** random.uniform(0, 2)
        A[first : first + 2, first : first + 2] = [[0, 1], [-(w**2), -2 * damping * w]]
    return A


def one_resonance(random, size):
    A = np.diag(-np.geomspace(1, 1e3, size))
    if size > 1:
        w, decay = 10 ** random.uniform(0, 3), 10 ** random.uniform(-2, 0)
        A[:2, :2] = [[-decay, w], [-w, -decay]]
    return A


def long_chain(random, size):
    if size < 2 or random.random() < 0.5:
        return line(size).toarray()
    return mass_chain(size // 2, 10 ** random.uniform(-2.5, -0.5))[0].toarray()


FAMILIES = (
    clustered,
    outlying,
    graded,
    graph,
    non_normal,
    convection,
    light_damping,
    one_resonance,
    long_chain,
)


def ports(random, family, size):
    """Return B and C: dense, at the two ends of a chain, or with some weak components."""
    if family in (long_chain, convection) and random.random() < 0.6:
        return np.eye(size, 1, -(size // 2) * (random.random() < 0.5)), np.eye(1, size, size - 1)
    inputs, outputs = random.choice([1, 1, 1, 2, 3]), random.choice([1, 1, 1, 2, 6])
    B, C = random.normal(size=(size, inputs)), random.normal(size=(outputs, size))
    if random.random() < 0.3:
        B[: 1 + size // 10] *= 10 ** random.uniform(-6, -1)
    if random.random() < 0.3:
        C[:, : 1 + size // 10] *= 10 ** random.uniform(-6, -1)
    return B, B.T.copy() if random.random() < 0.1 else C
