"""Systems in extreme units, and solves that are not exact."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import kryduce as kd

RATES = np.arange(1.0, 13)


@pytest.mark.parametrize("method", ["auto", "lanczos"])
@pytest.mark.parametrize("unit", [1e-200, 1e-100, 1e160])
def test_the_gain_does_not_depend_on_the_unit_of_the_states(unit, method):
    A, ones = np.diag(-RATES), np.ones((12, 1))
    truth = ones.T @ scipy.linalg.solve_continuous_are(A, ones, ones @ ones.T, 1)
    controller = kd.lqr(A, ones / unit, ones.T * unit, method=method)
    assert controller.converged and controller.gain() / unit == pytest.approx(truth, rel=1e-7)


def test_a_gain_whose_squares_underflow():
    weak = np.full(12, 1e-90)
    controller = kd.lqr(np.diag(-RATES), weak, weak, method="arnoldi")
    truth = (1 / (RATES[:, None] + RATES)).sum(axis=0)
    assert controller.converged and controller.gain()[0] * 1e270 == pytest.approx(truth, rel=1e-7)


@pytest.mark.parametrize("unit", [1e-200, 1e160])
def test_a_response_whose_squares_leave_the_range(unit):
    model = kd.reduce(np.diag(-RATES), np.full(12, unit), np.ones(12))
    error = abs(model.transfer(0)[0, 0] / unit / (1 / RATES).sum() - 1)
    assert model.converged and error / 2 <= model.error <= 1e-4


@pytest.mark.parametrize("routine", [kd.lqr, kd.reduce])
def test_rates_whose_squares_leave_the_range_are_refused(routine):
    with pytest.raises(kd.InputError, match=r"1e\+160 in A"):
        routine([[-1e160]], [1], [1])


def test_a_large_weight_does_not_hide_the_asymmetry_of_the_others():
    with pytest.raises(kd.InputError, match="R is not symmetric"):
        kd.lqr(-np.eye(3), np.eye(3), np.eye(3), R=[[1e14, 0, 0], [0, 1, 0.5], [0, 0, 1]])


def test_a_rough_solver_does_not_spoil_the_h2_norm():
    rates, random = np.geomspace(1e-3, 4, 200), np.random.default_rng(0)

    def solver(pole, B):
        noise = 5e-10 * np.linalg.norm(B, axis=0) * random.normal(size=B.shape)
        return (B + noise) / (-rates - pole)[:, None]

    result = kd.h2_norm(sp.diags_array(-rates), rates, np.ones(200), solver=solver, tol=1e-10)
    truth = (rates @ (1 / (rates[:, None] + rates)) @ rates) ** 0.5
    assert result.converged and float(result) == pytest.approx(truth, rel=1e-10)


@pytest.mark.parametrize("method", ["greedy", "irka"])
def test_a_system_without_a_path_from_input_to_output(method):
    model = kd.reduce(np.diag([-1, -2]), [1, 0], [0, 1], method=method)
    assert model.converged and model.transfer(1j)[0, 0] == 0
