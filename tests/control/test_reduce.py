import math

import numpy as np
import pytest
import scipy.linalg

import kryduce as kd
from kryduce import archive
from tests.control.test_control import heat_rod

AXIS = 1j * np.append(0, np.geomspace(1e-2, 1e4, 300))
INF = math.inf


def response(A, B, C, E, points):
    E = np.eye(len(A)) if E is None else E
    return np.array([C @ np.linalg.solve(z * E - A, B) for z in np.atleast_1d(points)])


def relative_error(place, model, *system):
    truth = response(*system, AXIS)
    gaps = place.get(model.transfer(AXIS)) - truth
    return np.linalg.norm(gaps, 2, axis=(1, 2)).max() / np.linalg.norm(truth, 2, axis=(1, 2)).max()


def complex_system(mass):
    generator = np.random.default_rng(7)
    A, E, B, C = (
        generator.normal(size=(*s, 2)) @ [1, 1j] for s in ((30, 30), (30, 30), (30, 1), (1, 30))
    )
    return A / 8 - 2 * np.eye(30), B, C, np.eye(30) + E / 30 if mass else None


@pytest.mark.parametrize("mass", [False, True])
@pytest.mark.parametrize(
    ("right", "left"),
    [
        ([1 + 2j, 0.5 - 1j, 2, 3j], [0.3 + 1j, 1 - 3j, 4 + 1j, -2j]),
        ([1 + 2j, 1 + 2j, INF, INF], [2 - 1j, 1j, 1j, INF]),
        ([INF] * 4, [INF] * 4),
        ([1 + 2j, 0.5 - 1j, 2, INF], None),
    ],
)
def test_error_formula_and_interpolation(place, mass, right, left):
    A, B, C, E = system = complex_system(mass)
    model = kd.interpolate(place.put(A), B, C, right, left, E=E)
    points = np.array([0.2 + 0.7j, -5j, 0.1])
    direct = response(*system, points) - place.get(model.transfer(points))
    assert model.order == 4 and abs(direct).min() > 1e-9
    assert place.get(model.error_formula(points)) == pytest.approx(direct, rel=1e-6)
    shifts = np.array([shift for shift in right + (left or []) if shift != INF] or [1e9])
    assert place.get(model.transfer(shifts)) == pytest.approx(response(*system, shifts), rel=1e-10)
    poles = place.get(model.poles)
    inverse = [
        np.prod([z - s for s in right + (left or []) if s != INF])
        / np.prod(z - poles) ** (1 + bool(left))
        for z in points
    ]
    assert place.get(model.error_indicator(points, 1)) == pytest.approx(np.abs(inverse), rel=1e-8)


def test_paired_shifts_give_a_real_model_that_matches_derivatives(place):
    A, B, C, E = heat_rod(60, 20, mass=True)
    shifts = [3j, -3j, 10]
    model = kd.interpolate(place.put(A), B[:, :1], C[:1], shifts, shifts, E=E)
    assert place.get(model.A).dtype == float and model.factorizations == 3
    near, nearer = (
        abs(place.get(model.transfer(3j + d)) - response(A, B[:, :1], C[:1], E, 3j + d)).max()
        for d in (1e-2, 1e-3)
    )
    assert near / nearer == pytest.approx(100, rel=0.05)
    error = response(A, B[:, :1], C[:1], E, AXIS) - place.get(model.transfer(AXIS))
    assert 0.1 < abs(place.get(model.joint_estimate(AXIS))).max() / abs(error).max() < 10


@pytest.mark.parametrize(("drift", "mass"), [(0, False), (20, True)])
@pytest.mark.parametrize("channels", [slice(1), slice(None)])
def test_default_is_near_the_hankel_bound(place, drift, mass, channels):
    A, B, C, E = heat_rod(120, drift, mass)
    B, C = B[:, channels], C[channels]
    model = kd.reduce(place.put(A), place.put(B), C, E=E, order=7)
    flow, inputs = (A, B) if E is None else (np.linalg.solve(E, A), np.linalg.solve(E, B))
    gramians = [
        scipy.linalg.solve_continuous_lyapunov(m, -s @ s.T)
        for m, s in ((flow, inputs), (flow.T, C.T))
    ]
    hankel = np.sort(np.abs(np.linalg.eigvals(gramians[0] @ gramians[1])))[-8] ** 0.5
    error = relative_error(place, model, A, B, C, E)
    assert error * np.linalg.norm(response(A, B, C, E, AXIS), 2, axis=(1, 2)).max() <= 5 * hankel
    assert (model.order, model.stable, model.certified, place.get(model.A).dtype) == (
        7,
        True,
        False,
        float,
    )
    assert error / 3 < model.error < 5 * error and model.factorizations <= 14


@pytest.mark.parametrize("method", ["auto", "arksm", "greedy1", "greedy2", "irka", "aaa"])
def test_methods_to_a_tolerance(place, method):
    rates = np.geomspace(0.1, 100, 80)
    A, B, C = np.diag(-rates) + 0.05 * np.eye(80, k=1), np.sqrt(rates)[:, None], np.ones((1, 80))
    model = kd.reduce(place.put(A), B, C, tol=1e-4, method=method, D=[[0]])
    assert model.converged and model.order < 30
    assert relative_error(place, model, A, B, C, None) <= 1e-4


def test_a_conjugate_pair_is_not_split(place):
    A = scipy.linalg.block_diag(-1, [[-2, 1], [-1, -2]], -3)
    model = kd.reduce(place.put(A), np.ones(4), np.ones(4), order=2, D=5)
    assert model.order == 2
    assert all(place.get(m).dtype == float for m in (model.A, model.B, model.C, model.E))
    assert place.get(model.transfer(1e12j)) == pytest.approx(5)
    whole = kd.reduce(place.put(A), np.ones(4), np.ones(4), order=50)
    assert np.sort_complex(place.get(whole.poles).round(8)) == pytest.approx(
        [-3, -2 - 1j, -2 + 1j, -1]
    )
    assert kd.reduce(place.put(A), np.zeros(4), np.ones(4)).order == 0


def test_wandering_irka_warns(place):
    with pytest.warns(kd.AccuracyWarning, match="settled|stability"):
        model = kd.reduce(
            place.put([[0, 1], [-1, -0.2]]), [0, 1], [1, 0], order=1, method="irka", shifts=[2]
        )
    assert not model.converged


@pytest.mark.parametrize("pole", [0.7, 0.0])
def test_an_unstable_part_is_kept(place, pole):
    A, ones = np.diag(np.append(pole, -np.geomspace(1, 1e3, 99))), np.ones((100, 1))
    model = kd.reduce(place.put(A), ones, ones.T, order=10)
    assert model.order == 10 and place.get(model.poles).real.max() == pytest.approx(pole, abs=1e-7)
    assert place.get(model.transfer(AXIS[1:])) == pytest.approx(
        response(A, ones, ones.T, None, AXIS[1:]), rel=1e-2
    )


def test_an_unmet_tolerance_warns(place):
    A, B, C, _ = heat_rod(60)
    with pytest.warns(kd.AccuracyWarning, match="raise order"):
        assert not kd.reduce(place.put(A), B, C, order=2, tol=1e-8).converged


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"order": 0}, "order"),
        ({"E": np.ones((5, 5))}, "E is singular"),
        ({"B": np.full((5, 2), math.nan)}, "NaN"),
        ({"D": np.ones((2, 2))}, "D has shape"),
        ({"method": "aaa"}, "one input"),
    ],
)
def test_bad_reductions(place, changes, message):
    A, B, C, _ = heat_rod(5)
    with pytest.raises(kd.InputError, match=message):
        kd.reduce(**{"A": place.put(A), "B": B, "C": C, **changes})


def test_a_pole_has_no_value(place):
    model = kd.interpolate(place.put([[-2.0]]), [1], [1], [0])
    with pytest.raises(kd.InputError, match="s is a pole"):
        model.transfer([1j, -2])


def test_a_singular_projection_of_the_mass_is_refused(place):
    with pytest.raises(kd.InputError, match="projection on the Krylov space is singular"):
        kd.rational_arnoldi(place.put(-np.eye(2)), [0, 1], [1.0], E=[[0, 1], [1, 0]])


def test_absolute_and_relative_errors(tmp_path):
    rates = np.arange(1.0, 51)
    model = kd.reduce(np.diag(-rates), np.ones(50), np.full(50, 1e3), order=5)
    model.save(tmp_path / "model.npz")
    for each in (model, kd.load(tmp_path / "model.npz")):
        assert each.relative_error == each.error > 0
        assert each.absolute_error == pytest.approx(each.error * np.sum(1e3 / rates), rel=1e-2)
    with_cost, without = kd.lqr([[-3]], [[1]], [[4]], x0=[10]), kd.lqr([[-3]], [[1]], [[4]])
    assert with_cost.absolute_error == pytest.approx(200 * with_cost.relative_error, abs=0)
    assert without.absolute_error == pytest.approx(2 * without.error, abs=0)


def test_a_file_without_the_largest_response_gives_both_errors(tmp_path):
    """The first release saved only the relative error. The response 6 / (s + 2) peaks at 3."""
    header = {"method": "auto", "error": 0.01, "converged": True, "factorizations": 2}
    entries = {"A": -2.0, "B": 2.0, "C": 3.0, "D": 0.0, "E": 1.0}
    arrays = {name: np.full((1, 1), entry) for name, entry in entries.items()}
    stored = archive.Archive("reduced model", header, {**arrays, "shifts": np.zeros(1)})
    archive.write(tmp_path / "old.npz", stored)
    model = kd.load(tmp_path / "old.npz")
    assert (model.relative_error, model.absolute_error) == pytest.approx((0.01, 0.03))
