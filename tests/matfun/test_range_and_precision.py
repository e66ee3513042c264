"""Input at the edges of double precision, where an error is easily understated."""

import math

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import kryduce as kd


def laplacian(size):
    return sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size), format="lil")


@pytest.mark.parametrize(("size", "truth"), [(2, [2, 0]), (4, [2 - 4 / 6, 3, 4, 0])])
def test_a_callable_that_vanishes_on_a_jordan_block_warns(size, truth):
    with pytest.warns(kd.AccuracyWarning):
        result = kd.funm_multiply(np.sin, np.eye(size, k=1), np.arange(1, size + 1))
    assert not result.converged and np.linalg.norm(result.value - truth) <= result.error


@pytest.mark.parametrize("f", [lambda x: math.exp(x), scipy.linalg.expm])
def test_a_callable_that_is_not_entrywise_is_refused(f):
    with pytest.raises(kd.InputError, match="each entry"):
        kd.funm_multiply(f, [[2, 1], [1, 2]], [1, 0])


def test_the_error_of_an_exact_logdet_covers_pivots_that_round_alike():
    result = kd.logdet(laplacian(50_000).tocsr(), method="exact")
    assert abs(float(result) - math.log(50_001)) <= result.error < 1e-6
    size, nugget = 300, 2.0**-30
    result = kd.logdet(np.full((size, size), 3) + nugget * np.eye(size))
    truth = (size - 1) * math.log(nugget) + math.log(3 * size + nugget)
    assert abs(float(result) - truth) <= result.error < 1e-3


@pytest.mark.parametrize(
    "call",
    [
        lambda A, v: kd.expv(A, v, 1.0),
        lambda A, v: kd.funm_multiply("exp", A, v),
        lambda A, v: kd.h2_norm(A, v, v),
        lambda A, v: kd.lqr(A, v, v),
    ],
)
def test_an_operator_in_single_precision_is_not_trusted(call):
    def product(vector):
        return (-0.1 * vector).astype(np.float32)

    with pytest.warns(kd.AccuracyWarning, match="single precision"):
        result = call(LinearOperator((1, 1), product, product, dtype=np.float32), [1.0])
    assert not result.converged and not getattr(result, "certified", False)


def test_a_result_that_overflows_is_refused(place):
    with pytest.raises(kd.InputError, match="overflows"):
        kd.quadratic_form("inv", place.put([[2.0]]), [1e200])


def test_underflow_before_a_huge_start_is_scaled_back_counts_as_error():
    with pytest.warns(kd.AccuracyWarning):
        result = kd.expv([[-800]], [1e300], 1)
    assert abs(result.value[0] - math.exp(math.log(1e300) - 800)) <= result.error


def test_a_time_too_long_for_shift_and_invert():
    A = -laplacian(110)
    A[0, 0] = A[-1, -1] = -1
    start = np.arange(110.0)
    with pytest.raises(kd.InputError, match="t times the norm of A"):
        kd.expv(A, start, 1e17, method="rational")
    assert kd.expv(A, start, 1e17).value == pytest.approx(54.5, rel=1e-8)


@pytest.mark.parametrize("decompose", [kd.rational_lanczos, kd.rational_arnoldi])
def test_a_start_whose_squares_underflow_is_not_taken_for_zero(decompose):
    with pytest.raises(kd.InputError, match="1e-170 in V"):
        decompose(laplacian(3), [1e-170, 0, 0], [-1])


@pytest.mark.parametrize(("f", "scalar"), [("log", np.log), ("inv", np.reciprocal)])
def test_a_few_probes_do_not_miss_two_rows_that_nearly_coincide(f, scalar):
    # Every second sign vector is orthogonal to the eigenvector of the small eigenvalue.
    A = sp.block_diag([[[2, 1.999], [1.999, 2]], 2 * sp.eye_array(2998)], format="csr")
    truth = scalar(np.array([0.001, 3.999])).sum() + 2998 * scalar(2.0)
    for seed in (1, 40, 49):
        result = kd.trace(f, A, tol=0.1, confidence=0.9999, seed=seed)
        assert abs(float(result) - truth) <= result.error


@pytest.mark.parametrize(
    "call",
    [
        lambda A, v: kd.funm_multiply("exp", A, v * v),
        lambda A, v: kd.quadratic_form("exp", A, v),
        lambda A, v: kd.quadratic_form("exp", A, v[:, None]),
        lambda A, v: kd.bilinear_form("exp", A, v, v),
    ],
)
def test_what_underflows_at_unit_size_is_not_taken_for_zero(call):
    with pytest.warns(kd.AccuracyWarning):
        result = call(np.array([[-800.0]]), np.array([1e150]))
    assert np.all(abs(result.value - math.exp(math.log(1e300) - 800)) <= result.error)


@pytest.mark.parametrize("strategy", ["block", "projection", "polarization"])
@pytest.mark.parametrize("length", [0.5, 10.0, 1e100])
def test_a_form_between_separate_parts_is_zero_at_any_length(strategy, length):
    A = sp.block_diag([laplacian(60), laplacian(60)], format="csr")
    u, v = length * np.eye(120)[[3, 100]]
    result = kd.bilinear_form("exp", A, u, v, strategy=strategy)
    assert result.converged
    assert abs(result.value) <= result.error <= 1e-8 * length**2
