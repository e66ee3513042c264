"""Bad input gets an error that names the place; good input of any form is left as it was."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import kryduce as kd
from tests.reference import cycle, distance, exact, lazy_walk, queue

GOOD = [[0.9, 0.1], [0.3, 0.7]]


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[0.5, 0.5], [math.nan, 1]], r"chain\[1, 0\] is NaN"),
        ([[0.5, math.inf], [0, 1]], r"chain\[0, 1\] is infinite"),
        ([[1.5, -0.5], [0, 1]], "negative probability.*row 0, column 1"),
        ([[-0.5, 1.5], [0, 1]], "negative probability.*row 0, column 0"),
        ([[-1, 2, -1], [1, -1, 0], [0, 1, -1]], "negative rate.*row 0, column 2"),
        ([[0.5, 0.5, 0], [0, 1, 0]], r"square.*\(2, 3\)"),
        ([0.5, 0.5], "must be a matrix"),
        (np.zeros((0, 0)), "square"),
        ([[1, 0], [1]], "regular array"),
        ("model.tra", "must hold numbers"),
        (np.eye(2) * 1j, "complex"),
        ([[1, 0], [0.5, 0.49]], "row 1.*0.99.*leaky"),
        ([[-1, 1], [2, -1]], "row 1.*not 0"),
        (np.transpose(GOOD), "transpose"),
        ([[-1, 2], [1, -2]], "transpose"),
        ([[0, 3], [2, 0]], "kind='ctmc'"),
    ],
)
def test_bad_matrix(matrix, message):
    with pytest.raises(kd.InputError, match=message):
        kd.aggregate(matrix, 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"p0": [0, 0]}, "sums to 0"),
        ({"p0": [0.5, 0.6]}, "sums to 1.1"),
        ({"p0": [1.5, -0.5]}, r"p0\[1\] is negative"),
        ({"p0": [math.nan, 1]}, r"p0\[0\] is NaN"),
        ({"p0": [1, 0, 0]}, "2 states"),
        ({"p0": 2}, "0 to 1"),
        ({"p0": -1}, "0 to 1"),
        ({"p0": 0.5}, "integer"),
        ({"p0": None}, "pass p0"),
        ({"tol": 0}, "tol"),
        ({"tol": math.nan}, "tol"),
        ({"size": 0}, "size"),
        ({"stride": 1.5}, "stride"),
        ({"criterion": "best"}, "'certified'"),
        ({"kind": "mdp"}, "'dtmc'"),
        ({"horizon": -1}, "negative"),
        ({"horizon": [1, 2]}, "one number"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(kd.InputError, match=message):
        kd.aggregate(GOOD, **{"p0": 0, **options})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [1, math.nan]}, r"times\[1\] is NaN"),
        ({"times": -1}, "negative"),
        ({"times": 2.5}, "whole step counts"),
        ({"times": math.inf}, "stationary"),
        ({"reward": "price"}, "'up', 'cost'"),
        ({"reward": [1, 2, 3]}, "2 states"),
        ({"method": "euler"}, "'auto'"),
        ({"max_memory": 10}, "at least 160 bytes"),
        ({"kind": "ctmc"}, "leave kind out"),
    ],
)
def test_bad_questions(options, message):
    chain = kd.Chain(GOOD, initial=0, labels={"up": [0]}, rewards={"cost": [1, 2]})
    with pytest.raises(kd.InputError, match=message):
        kd.transient(chain, None, **{"times": 3, **options})
    with pytest.raises(kd.InputError, match=r"'down'.*'up'"):
        kd.reachability(chain, None, "down", 3)


@pytest.mark.parametrize(
    "form", ["csr", "csc", "coo", "lil", "dok", "dia", "bsr", "matrix", "operator"]
)
def test_every_form_gives_the_same_answer(form):
    walk = lazy_walk(30)
    matrix = {"matrix": sp.csr_matrix, "operator": aslinearoperator}.get(
        form, lambda m: m.asformat(form)
    )(walk)
    found = kd.aggregate(matrix, 29, horizon=500, kind="dtmc").distribution(500)
    assert distance(found, exact(walk, np.eye(30)[29], 500)) < 1e-8


def test_inputs_and_global_state_are_left_alone():
    # Unsorted, with a repeated entry, a stored zero and a rounded row.
    matrix = sp.csr_array(([0.25, 0.499999, 0.25, 1.0, 0.0], [1, 0, 1, 0, 1], [0, 3, 5]))
    start = np.array([0.5, 0.500001])
    arrays = matrix.data, matrix.indices, matrix.indptr, start
    before, state = [array.copy() for array in arrays], np.random.get_state()[1].copy()  # noqa: NPY002
    first, second = (kd.aggregate(matrix, start).distribution(77) for _ in range(2))
    assert np.array_equal(first, second)
    assert all(map(np.array_equal, arrays, before))
    assert np.array_equal(state, np.random.get_state()[1])  # noqa: NPY002


def test_questions_leave_the_chain_alone():
    chain = kd.Chain(lazy_walk(40), initial=0)
    before = chain.matrix.toarray()
    kd.aggregate(chain).cumulative(np.arange(40), 100)
    kd.reachability(chain, None, [5], [100, math.inf])
    kd.exlump(chain).expectation(np.arange(40), 100)
    assert np.array_equal(chain.matrix.toarray(), before)


def test_repairs():
    with pytest.warns(UserWarning, match="deadlock.*state 1"):
        assert kd.Chain([[0.5, 0.5], [0, 0]]).matrix[1, 1] == 1
    assert kd.Chain([[9, 3], [2, 0]], kind="ctmc").matrix.toarray().tolist() == [[-3, 3], [2, -2]]
    assert kd.Chain([[-2e-16, 1], [1, 0]]).kind == "dtmc"
    narrow = sp.coo_array((np.array([200, 200], np.uint8), ([0, 0], [1, 1])), shape=(2, 2))
    assert kd.Chain(narrow, kind="ctmc").exit_rate == 400
    assert kd.Chain(queue(3), labels={"up": [0, 0, 1]}).labels["up"].tolist() == [
        False,
        False,
        True,
    ]
    with pytest.raises(kd.InputError, match="below the largest exit rate"):
        kd.Chain(queue(3)).uniformized(2.5)


def forward_only(matrix):
    def refuse(_):
        raise NotImplementedError

    return LinearOperator(matrix.shape, refuse, rmatvec=lambda x: x @ matrix, dtype=float)


def test_a_generator_known_by_its_forward_product():
    chain, start = kd.Chain(forward_only(queue(20)), kind="ctmc", rate=3), np.eye(20)[19]
    truth, reward = exact(queue(20), start, 9), np.arange(20)
    assert float(kd.aggregate(chain, 19, horizon=9).expectation(reward, 9)) == pytest.approx(
        truth @ reward
    )
    assert float(kd.transient(chain, 19, 9, reward=reward, method="aggregation")) == pytest.approx(
        truth @ reward
    )
    assert float(kd.reachability(chain, 19, [18], 0.5)) == pytest.approx(1 - math.exp(-1))


@pytest.mark.parametrize(
    ("matrix", "options", "message"),
    [
        (lazy_walk(9), {}, "needs kind"),
        (queue(9), {"kind": "ctmc"}, "rate"),
        (queue(9), {"kind": "ctmc", "rate": 1}, "below the largest exit rate"),
        (0.9 * lazy_walk(9), {"kind": "dtmc"}, "total probability"),
        (math.nan * lazy_walk(9), {"kind": "dtmc"}, "NaN"),
    ],
)
def test_bad_operators(matrix, options, message):
    with pytest.raises(kd.InputError, match=message):
        kd.aggregate(kd.Chain(forward_only(matrix), **options), 0)


def test_expv_needs_only_matvec():
    ring = (cycle(10) - sp.eye_array(10)).T
    found = kd.expv(
        LinearOperator((10, 10), lambda x: ring @ x, dtype=float), np.eye(10)[0], 1
    ).value
    truth = [sum(1 / math.factorial(j + 10 * m) for m in range(4)) / math.e for j in range(10)]
    assert found == pytest.approx(truth, abs=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[1, 2]], [1], 1), "square"),
        ((np.eye(2), [1, 2, 3], 1), "2 rows"),
        ((np.eye(2), [1, 2], math.nan), "NaN"),
        ((aslinearoperator(np.full((2, 2), math.nan)), [1, 2], 1), "NaN"),
    ],
)
def test_bad_exponentials(arguments, message):
    with pytest.raises(kd.InputError, match=message):
        kd.expv(*arguments)


def test_back_end_names():
    assert "numpy" in kd.backends.available()
    with pytest.raises(kd.BackendError, match="'numpy', 'cupy'"):
        kd.aggregate(GOOD, 0, backend="fortran")
    if "cupy" not in kd.backends.available():
        with pytest.raises(kd.BackendError, match="backend='numpy'"):
            kd.aggregate(GOOD, 0, backend="cupy")
        assert isinstance(kd.aggregate(GOOD, 0, backend="auto").H, np.ndarray)


def test_a_registered_back_end(monkeypatch):
    import array_api_strict

    monkeypatch.setattr(kd.backends.registry, "_factories", dict(kd.backends.registry._factories))
    kd.backends.register("strict", lambda: kd.backends.Backend(array_api_strict))
    assert "strict" in kd.backends.available()
    assert kd.aggregate(GOOD, 0, backend="strict").Q.__array_namespace__() is array_api_strict
    with pytest.raises(kd.InputError, match="already"):
        kd.backends.register("numpy", print)


def test_progress_goes_to_standard_error(capsys):
    kd.transient(lazy_walk(50), 0, 1000, progress=True)
    printed = capsys.readouterr()
    assert "transient" in printed.err and not printed.out
