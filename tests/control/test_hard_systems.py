"""Systems on which iterates that agree, or unscaled states, lead to a wrong answer."""

import mpmath
import numpy as np
import pytest
import scipy.signal
import scipy.sparse as sp

import kryduce as kd
from kryduce.control.reduction.frequency_grid import FrequencyGrid
from kryduce.control.reduction.verification import Verification
from kryduce.control.system import System
from kryduce.dense.systems import SmallSystem
from tests.control.problems import insulated_rod, line, mass_chain


def butterworth(order, cutoff):
    return scipy.signal.tf2ss(*scipy.signal.butter(order, cutoff, analog=True))[:3]


def butterworth_poles(order, cutoff):
    return cutoff * np.exp(1j * np.pi * (2 * np.arange(order) + order + 1) / (2 * order))


@pytest.mark.slow
def test_the_h2_norm_of_a_long_chain_of_masses():
    result = kd.h2_norm(*mass_chain(300, 0.01))
    assert result.converged and float(result) == pytest.approx(0.1669021165, rel=1e-9)


@pytest.mark.slow
def test_the_regulator_of_a_long_chain_of_masses():
    A, B, C = mass_chain(300, 0.01)
    controller = kd.lqr(A, B, C, x0=B[:, 0])
    # By Kalman's equality, B^T X B is the integral of log(1 + |h|^2) over all frequencies / 2 pi.
    frequencies, step = np.linspace(0, 2.5, 20001, retstep=True)
    angle = np.arccos(1 + (-(frequencies[1:] ** 2) + 0.01j * frequencies[1:]) / 2)
    response = np.append(1 / 301, np.sin(angle) / np.sin(301 * angle))
    cost = np.trapezoid(np.log1p(abs(response) ** 2), dx=step) / np.pi
    assert controller.converged and controller.cost == pytest.approx(cost, rel=1e-8)


@pytest.mark.parametrize("method", ["auto", "arnoldi"])
def test_an_output_that_the_space_has_not_reached_is_not_zero(method):
    modes = np.pi * np.arange(1, 41) / 41
    squares, weights = 2 - 2 * np.cos(modes), 2 / 41 * np.sin(modes) * np.sin(40 * modes)
    sums, gaps = squares[:, None] + squares, squares[:, None] - squares
    truth = (weights @ (0.02 / (gaps**2 + 2e-4 * sums)) @ weights) ** 0.5
    assert float(kd.h2_norm(*mass_chain(40, 0.01), method=method)) == pytest.approx(truth, rel=1e-8)


def test_a_loose_tolerance_still_finds_every_resonance():
    pairs = [[[-1, w], [-w, -1]] for w in (100, 200, 400)]
    A = sp.block_diag([*pairs, sp.diags_array(-np.arange(1.0, 1001))])  # Penzl's example
    ports = np.append(np.full(6, 10), np.ones(1000))
    result = kd.h2_norm(A, ports, ports, tol=1e-2)
    assert result.converged and abs(float(result) - 182.6611749) <= result.error + 1e-7


@pytest.mark.parametrize("size", [100, 1000])
def test_the_far_end_of_a_rod_keeps_its_digits(size):
    """The norm is far below those of the Gramians. The response is sinh(x) / sinh((n + 1) x)."""
    A = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(size, size))
    frequencies = np.exp(np.arange(-50, 0, 0.125)) * 1e4 / size**2
    x = 2 * np.arcsinh(np.sqrt(1j * frequencies) / 2)
    squares = abs(np.sinh(x) / np.sinh((size + 1) * x)) ** 2
    truth = (squares @ frequencies * 0.125 / np.pi) ** 0.5
    result = kd.h2_norm(A, np.eye(size, 1), np.eye(1, size, size - 1))
    assert result.converged and float(result) == pytest.approx(truth, rel=1e-8, abs=0)


def test_a_filter_in_companion_form_is_reduced():
    model = kd.reduce(*butterworth(5, 1000), order=4)
    points = 1j * np.geomspace(1, 1e5, 200)
    truth = 1e15 / np.prod(points[:, None] - butterworth_poles(5, 1000), axis=1)
    error = abs(model.transfer(points)[:, 0, 0] - truth).max()
    assert (model.order, model.stable) == (4, True)
    assert error < 0.02 and model.absolute_error == pytest.approx(error, rel=0.05)


def test_the_h2_norm_of_a_filter_in_companion_form():
    truth = (5000 / (16 * np.sin(np.pi / 16))) ** 0.5
    assert float(kd.h2_norm(*butterworth(8, 5000))) == pytest.approx(truth, rel=1e-10)


@pytest.mark.parametrize("method", ["auto", "arnoldi"])
def test_the_regulator_of_a_filter_raises_its_cutoff(method):
    A, B, C = butterworth(8, 5000)
    closed = np.poly(butterworth_poles(8, 5000 * 2 ** (1 / 16))).real
    controller = kd.lqr(A, B, C, method=method)
    assert controller.gain()[0] == pytest.approx(closed[1:] + A[0], rel=1e-8)


def test_an_insulated_rod_keeps_its_integrator():
    size, points = 500, 1j * np.geomspace(1e-4, 1e4, 41)
    model = kd.reduce(*insulated_rod(size), tol=1e-4)
    with mpmath.workdps(30):
        x = [2 * mpmath.asinh(mpmath.sqrt(s) / (2 * size)) for s in points]
        truth = [mpmath.cosh(y / 2) / (2 * mpmath.sinh(y / 2) * mpmath.sinh(size * y)) for y in x]
    error = abs(model.transfer(points)[:, 0, 0] - np.array(truth, complex) / size).max()
    # The stable part is largest at 0, where it is -1/6.
    assert model.converged and error <= 1e-4 / 6 and model.order < 10
    assert error <= model.absolute_error == pytest.approx(model.error / 6, rel=1e-2)
    assert np.count_nonzero(model.poles == 0) == 1 and "poles on the axis" in repr(model)


@pytest.mark.parametrize("rotated", [False, True])
def test_a_double_integrator_is_kept(rotated):
    rates = np.arange(1.0, 21)
    A = sp.block_diag([[[0, 1], [0, 0]], np.diag(-rates)]).toarray()
    B, C = np.r_[0, 1, np.ones(20)], np.r_[1, 0, np.ones(20)]
    turn = (
        np.linalg.qr(np.random.default_rng(0).normal(size=(22, 22)))[0] if rotated else np.eye(22)
    )
    model = kd.reduce(turn @ A @ turn.T, turn @ B, C @ turn.T)
    for s in (1j, 1e-3j, 30j):
        truth = 1 / s**2 + np.sum(1 / (s + rates))
        assert abs(model.transfer(s)[0, 0] - truth) <= 1e-4 * np.sum(1 / rates)
    assert model.converged and np.count_nonzero(model.poles == 0) == 2


def test_an_undamped_mode_does_not_set_the_scale():
    rates = np.arange(1.0, 301)
    A = sp.block_diag([[[0, 3], [-3, 0]], sp.diags_array(-rates)])
    model = kd.reduce(A, np.r_[0, 1, np.ones(300)], np.r_[1, 0, np.ones(300)], tol=1e-6)
    for s in (0, 2.9j, 100j):
        truth = 3 / (s**2 + 9) + np.sum(1 / (s + rates))
        assert abs(model.transfer(s)[0, 0] - truth) <= 1e-6 * np.sum(1 / rates)
    assert model.converged and "poles on the axis" in repr(model)


def test_an_inverted_pendulum_is_stabilised(place):
    controller = kd.lqr(place.put([[0, 1], [1, 0]]), [0, 1], np.eye(2))
    assert place.get(controller.gain())[0] == pytest.approx([1 + 2**0.5] * 2, rel=1e-12)


def test_integrators_are_kept_on_every_back_end(place):
    model = kd.reduce(place.put([[0, 1, 0], [0, 0, 0], [0, 0, -1]]), [0, 1, 1], [1, 0, 1])
    assert place.get(model.transfer(2j))[0, 0] == pytest.approx(-1 / 4 + 1 / (1 + 2j), rel=1e-12)


@pytest.mark.parametrize(("slowest", "weight", "tol"), [(1e-10, 1e-3, 1e-2), (1e-7, 1e-2, 1e-8)])
def test_a_slow_mode_that_the_ports_barely_touch(slowest, weight, tol):
    """Poles beside it spoil the short recurrence, and a kept basis has to take over."""
    rates = np.append(slowest, np.linspace(1, 3, 1499))
    ports = np.append(weight, np.full(1499, 0.03))
    truth = (ports**2 @ (1 / (rates[:, None] + rates)) @ ports**2) ** 0.5
    result = kd.h2_norm(sp.diags_array(-rates), ports, ports, tol=tol)
    assert result.converged and abs(float(result) - truth) <= result.error
    assert result.products < 200


def test_a_stable_plant_with_a_very_slow_mode_is_not_refused():
    rates, ones = np.array([1e-12, 1, 2]), np.eye(3)
    gain = kd.lqr(np.diag(-rates), ones, ones * [1e-6, 1, 1]).gain()
    truth = np.sqrt(rates**2 + [1e-12, 1, 1]) - rates
    assert gain.diagonal() == pytest.approx(truth, rel=1e-8, abs=0)


def test_a_norm_of_zero_needs_a_proof():
    """With no path from the input to the output it is exact. A merely tiny one draws a warning."""
    ends = np.eye(140, 1), np.eye(1, 140, 139)
    apart = kd.h2_norm(sp.block_diag([line(70), line(70)]), *ends)
    assert (float(apart), apart.error, apart.converged) == (0, 0, True)
    with pytest.warns(kd.AccuracyWarning, match="rounding"):
        faint = kd.h2_norm(line(140) - sp.eye_array(140), *ends)
    assert float(faint) <= faint.error < 1e-12 and not faint.converged


def test_a_resonance_that_no_shift_came_near_is_found():
    rates = np.geomspace(1, 1e3, 100)
    A = sp.block_diag([[[-1e-9, 37], [-37, -1e-9]], sp.diags_array(-rates)])
    ports = np.r_[1e-4, 0, np.ones(100)]
    truth = 1e-8 / 2e-9 + np.sum(1 / (37j + rates))
    model = kd.reduce(A, ports, ports, tol=1e-2)
    assert abs(model.transfer(37j)[0, 0] - truth) <= 1e-2 * np.sum(1 / rates)


def test_the_check_finds_an_error_at_low_frequencies():
    rates = np.geomspace(1e-3, 1e3, 300)
    backend = kd.backends.resolve(None, rates)
    system = System(backend, sp.diags_array(-rates), np.ones(300), np.ones(300), None)
    without_slowest = SmallSystem(np.diag(-rates[1:]), np.ones((299, 1)), np.ones((1, 299)))
    error, point = Verification(system, FrequencyGrid(system)).worst(without_slowest, [0, 1e3], [])
    assert abs(point) < 1e-3 and error == pytest.approx(1 / abs(point + 1e-3))
