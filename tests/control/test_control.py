import numpy as np
import pytest
import scipy.linalg

import kryduce as kd


def heat_rod(size, drift=0.0, mass=False):
    """Return A, B, C and E of a rod with two heaters and three sensors."""
    generator = np.random.default_rng(size)
    above, below = np.eye(size, k=1), np.eye(size, k=-1)
    A = size * (above + below - 2 * np.eye(size)) + drift * (above - below)
    E = (4 * np.eye(size) + above + below + bool(drift) * above / 2) / 6 if mass else None
    return A, generator.normal(size=(size, 2)), generator.normal(size=(3, size)), E


def standard(A, B, E):
    return (A, B) if E is None else (np.linalg.solve(E, A), np.linalg.solve(E, B))


CASES = [(0, "auto"), (0, "lanczos"), (0, "arnoldi"), (20, "auto"), (20, "arnoldi")]


@pytest.mark.parametrize("mass", [False, True])
@pytest.mark.parametrize(("drift", "method"), CASES)
def test_h2_norm(place, mass, drift, method):
    A, B, C, E = heat_rod(140, drift, mass)
    flow, inputs = standard(A, B, E)
    gramian = scipy.linalg.solve_continuous_lyapunov(flow, -inputs @ inputs.T)
    result = kd.h2_norm(place.put(A), place.put(B), C, E=E, method=method)
    assert place.get(result.value) == pytest.approx(np.trace(C @ gramian @ C.T) ** 0.5, rel=1e-8)


@pytest.mark.parametrize("mass", [False, True])
@pytest.mark.parametrize(("drift", "method"), CASES)
def test_lqr_matches_a_dense_riccati_solution(place, mass, drift, method):
    A, B, C, E = heat_rod(100, drift, mass)
    weight, start, times = np.array([[2, 0.5], [0.5, 1]]), np.sin(np.arange(100) / 9), [0, 0.1, 2]
    flow, inputs = standard(A, B, E)
    solution = scipy.linalg.solve_continuous_are(flow, inputs, C.T @ C, weight)
    gain = np.linalg.solve(weight, inputs.T @ solution)
    controller = kd.lqr(place.put(A), B, place.put(C), x0=start, R=weight, E=E, method=method)
    assert controller.converged
    assert controller.cost == pytest.approx(start @ solution @ start, rel=1e-8)
    assert np.linalg.norm(place.get(controller.gain()) - gain) <= 2e-8 * np.linalg.norm(gain)
    truth = np.array([-gain @ scipy.linalg.expm(t * (flow - inputs @ gain)) @ start for t in times])
    assert abs(place.get(controller.control(times)) - truth).max() <= 1e-7 * abs(truth).max()
    assert controller.control(1.0).shape == (2,)


@pytest.mark.parametrize("method", ["auto", "lanczos", "arnoldi"])
def test_narrow_integers_and_zero_systems(place, method):
    A, side = place.put(np.array([[-1]], np.int16)), place.put(np.array([[200]], np.uint8))
    assert float(kd.h2_norm(A, side, side, method=method)) == pytest.approx(
        28284.2712475, rel=1e-11
    )
    assert float(kd.h2_norm(A, [[0]], side, method=method)) == 0
    assert not place.get(kd.lqr(A, side, [[0]], x0=[1], method=method).gain()).any()


@pytest.mark.parametrize(("drift", "method"), CASES)
def test_an_infinite_h2_norm_is_refused(place, drift, method):
    A, B, C, _ = heat_rod(140, drift)
    with pytest.raises(kd.InputError, match=r"unstable.*H2 norm is infinite"):
        kd.h2_norm(place.put(A + 5 * np.eye(140)), B, C, method=method)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"R": [[1, 2], [2, 1]]}, "R is not positive definite"),
        ({"R": np.eye(3)}, "R has shape"),
        ({"B": np.ones((4, 2))}, "B has shape"),
        ({"C": np.ones((5, 1))}, "C has shape"),
        ({"x0": [1, 2]}, "x0 has shape"),
        ({"E": np.eye(4)}, "E has 4 rows"),
        ({"E": np.diag([1, 1, 1, 1, 0])}, "E is singular"),
    ],
)
def test_bad_regulators(place, changes, message):
    A, B, C, _ = heat_rod(5)
    with pytest.raises(kd.InputError, match=message):
        kd.lqr(**{"A": place.put(A), "B": B, "C": C, **changes})
