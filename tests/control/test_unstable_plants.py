"""Regulators that stabilise, and the refusal of what has no answer."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import kryduce as kd
from tests.control import references
from tests.control.problems import insulated_rod, line

LARGE = 3000  # beyond every dense solve


def diagonal_plant(head, coupled=False):
    """Return a large A whose first modes are given. The coupling makes it nonsymmetric."""
    A = sp.diags_array(np.append(head, -np.geomspace(1, 100, LARGE - len(head)))).tolil()
    if coupled:
        A[-2, -1] = 30
    return A.tocsr()


@pytest.mark.parametrize(("drift", "method"), [(0, "lanczos"), (0, "arnoldi"), (0.2, "arnoldi")])
def test_an_unstable_rod_is_stabilised(drift, method):
    size, random = 100, np.random.default_rng(0)
    A = line(size).toarray() + drift / 20 * (np.eye(size, k=1) - np.eye(size, k=-1))
    A = size * (A + 0.005 * np.eye(size))
    B, C, start = (random.normal(size=shape) for shape in ((size, 2), (1, size), size))
    controller = kd.lqr(A, B, C, x0=start, method=method)
    truth, _ = references.regulator(A, B, C, None, start)
    assert np.linalg.eigvals(A).real.max() > 0.3 and controller.converged
    assert references.spread([controller.gain(), controller.cost], truth) <= 1e-8


def test_a_projection_stabilises_on_every_back_end(place):
    A, ones = np.diag([1.0, -1, -2, -3]), np.ones((4, 1))
    gain = place.get(kd.lqr(place.put(A), ones, ones.T, method="arnoldi").gain())
    truth = ones.T @ scipy.linalg.solve_continuous_are(A, ones, ones @ ones.T, 1)
    assert gain == pytest.approx(truth, rel=1e-10)


@pytest.mark.parametrize(
    "form", ["symmetric", "coupled", pytest.param("operator", marks=pytest.mark.slow)]
)
def test_a_mode_that_the_outputs_miss_is_mirrored(form):
    """The input drives that mode alone, so the least effort is the gain 2 a / b on it."""
    A = diagonal_plant([0.5], form == "coupled")
    A = aslinearoperator(A) if form == "operator" else A
    controller = kd.lqr(A, 4 * np.eye(LARGE, 1), 1 - np.eye(1, LARGE))
    assert controller.converged and controller.order < LARGE / 4
    assert np.linalg.norm(controller.gain() - 0.25 * np.eye(1, LARGE)) <= 1e-8 * 0.25


def test_every_copy_of_a_repeated_unstable_mode_is_found():
    controller = kd.lqr(diagonal_plant([0.5] * 3), np.eye(LARGE, 3), np.eye(1, LARGE, 5))
    assert np.linalg.norm(controller.gain() - np.eye(3, LARGE)) <= 1e-8


def test_a_large_plant_with_an_integrator():
    """The output is the mean, which obeys m' = u. So the gain is the output."""
    A, B, _ = insulated_rod(1000)
    controller = kd.lqr(A, B, np.full(1000, 1e-3))
    assert controller.converged and controller.gain()[0] == pytest.approx(1e-3, rel=1e-8)


@pytest.mark.slow
def test_the_gain_needs_no_start():
    A, ends = line(200).tocsr(), (np.eye(200, 1), np.eye(1, 200, 30))
    truth, _ = references.regulator(A.toarray(), *ends, None, np.zeros(200))
    assert references.spread([kd.lqr(A, *ends).gain()], truth[:1]) <= 1e-8


def rotated(A, B, C):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=np.shape(A)))[0]
    return turn @ A @ turn.T, turn @ B, C @ turn.T


@pytest.mark.parametrize("method", ["auto", "arnoldi"])
@pytest.mark.parametrize("disguise", [lambda *system: system, rotated])
@pytest.mark.parametrize(
    ("A", "B", "C", "message"),
    [
        (np.diag([2.0, -1]), [0, 1], [1, 1], "cannot be stabilised.* at 2"),
        (np.diag([2.0, 2, -1]), [1, 1, 1], [1, 2, 3], "cannot be stabilised.* at 2"),
        (np.diag([0.0, -1]), [0, 1], [1, 1], "cannot be stabilised"),
        (np.diag([2.0, -1]), [0, 0], [1, 1], "cannot be stabilised.* at 2"),
        (np.diag([0.0, -1]), [1, 1], [0, 1], "not detectable"),
        ([[0, 1], [0, 0]], [0, 1], [0, 1], "not detectable"),
        ([[0, 3, 0], [-3, 0, 0], [0, 0, -1]], [1, 1, 1], [0, 0, 1], r"not detectable.*3j"),
    ],
)
def test_a_plant_without_an_optimal_feedback_is_refused(method, disguise, A, B, C, message):
    with pytest.raises(kd.InputError, match=message):
        kd.lqr(*disguise(A, B, C), method=method)


@pytest.mark.parametrize("coupled", [False, True])
def test_a_large_plant_that_cannot_be_stabilised_is_refused(coupled):
    with pytest.raises(kd.InputError, match=r"cannot be stabilised.* at 0\.5"):
        kd.lqr(diagonal_plant([0.5], coupled), 1 - np.eye(LARGE, 1), np.ones(LARGE))


@pytest.mark.parametrize(
    "system",
    [
        ([[0.0]], [1], [1]),
        ([[0, 1], [-1, 0]], [0, 1], [1, 0]),
        rotated(np.diag([0.0, -1, -2]), np.ones(3), np.ones(3)),
        rotated(np.array([[0, 1, 0], [-1, 0, 0], [0, 0, -1]]), np.ones(3), np.ones(3)),
        insulated_rod(50),
        insulated_rod(500),
        (diagonal_plant([1e-3]), np.ones(LARGE), np.ones(LARGE)),
        (diagonal_plant([1e-3], True), np.ones(LARGE), np.ones(LARGE)),
        (diagonal_plant([0.0], True), np.ones(LARGE), np.ones(LARGE)),
    ],
)
def test_an_infinite_h2_norm_is_refused(system):
    with pytest.raises(kd.InputError, match="H2 norm is infinite"):
        kd.h2_norm(*system)
