"""Chains that are given on the device, in every form, are read as SciPy's would be."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import kryduce as kd
from tests.reference import queue

GENERATOR = np.array([[-3.0, 2, 1, 0], [0.5, -0.5, 0, 0], [0, 4, -5, 1], [0, 0, 0, 0]])
STEP = np.eye(4) + GENERATOR / 8  # exact in single precision too


@pytest.fixture
def sparse(cupy):
    import cupyx.scipy.sparse

    return cupyx.scipy.sparse


def assert_stays_and_agrees(matrix, dense):
    chain = kd.Chain(matrix)
    if chain.kind == "ctmc":
        expected = scipy.linalg.expm(3 * dense)[0]
    else:
        expected = np.linalg.matrix_power(dense, 3)[0]
    found = kd.aggregate(chain, 0, horizon=3).distribution(3).get()
    assert np.abs(found - expected).sum() < 1e-8
    assert chain.nnz == np.count_nonzero(dense) and "matrix" not in vars(chain)
    assert isinstance(chain.matrix, sp.csr_array) and chain.matrix.has_canonical_format
    assert np.array_equal(chain.matrix.toarray(), dense) and chain.matrix.data.all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("family", ["matrix", "array"])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "dia"])
def test_every_format_and_class(cupy, sparse, layout, family, dtype):
    kind = getattr(sparse, f"{layout}_{family}")
    for dense in (GENERATOR, STEP):
        host = getattr(sp, f"{layout}_matrix")(dense.astype(dtype))
        arrays = cupy.asarray(host.data), cupy.asarray(getattr(host, "offsets", 0))
        matrix = kind(arrays, shape=(4, 4)) if layout == "dia" else kind(host)
        assert_stays_and_agrees(matrix, dense)
    # Routines that check their input on the host take it too.
    assert np.allclose(kd.expv(matrix, cupy.ones(4), 1).value.get(), np.e)


def test_dense_arrays(cupy):
    assert_stays_and_agrees(cupy.asarray(STEP, order="F"), STEP)
    assert_stays_and_agrees(cupy.asarray(2 * GENERATOR, dtype=np.int32), 2 * GENERATOR)


@pytest.mark.parametrize("layout", ["csr", "coo"])
def test_unsorted_and_repeated_entries_are_added_and_left_as_they_were(cupy, sparse, layout):
    host = sp.coo_array(STEP)
    rows, columns, values = (np.tile(x, 2) for x in (host.row, host.col, host.data / 2))
    order = np.lexsort((-columns, rows))
    rows, columns, values = rows[order], columns[order], values[order]
    data, indices = cupy.asarray(values), cupy.asarray(columns)
    if layout == "coo":
        matrix = sparse.coo_matrix((data, (cupy.asarray(rows), indices)), shape=(4, 4))
    else:
        starts = cupy.asarray(np.searchsorted(rows, range(5)).astype(np.int32))
        matrix = sparse.csr_matrix((data, indices, starts), shape=(4, 4))
    assert_stays_and_agrees(matrix, STEP)
    assert np.array_equal(matrix.data.get(), values) and np.array_equal(indices.get(), columns)


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        ([[0.499996, 0.5], [0.25, 0.750004]], {}),
        ([[-1e-16, 1], [0.25, 0.75]], {}),
        ([[0.2, 0.5], [0.25, 0.75]], {"leaky": True}),
        ([[-3, 2], [1, -1]], {"leaky": True}),
        ([[-2.00001, 2], [1, -1]], {}),
        ([[0, 2], [1, 0]], {"kind": "ctmc"}),
    ],
)
def test_repairs_are_those_of_the_host(place, rows, options):
    chain, expected = kd.Chain(place.put(sp.csr_array(rows)), **options), kd.Chain(rows, **options)
    assert "matrix" not in vars(chain) and chain.kind == expected.kind
    assert abs(chain.uniformized().matrix - expected.uniformized().matrix).max() < 1e-15


def test_a_deadlock_is_made_absorbing(place):
    with pytest.warns(UserWarning, match="1 deadlock.*first state 1"):
        chain = kd.Chain(place.put(sp.csr_array([[0.5, 0.5], [0, 0]])))
    assert chain.matrix.toarray().tolist() == [[0.5, 0.5], [0, 1]]


@pytest.mark.parametrize(
    ("rows", "start", "message"),
    [
        ([[0.5, 0.6], [0, 1]], 0, "row 0 of the chain sums to 1.1"),
        ([[1, 0], [1.5, -0.5]], 0, "negative probability"),
        ([[1, 0], [np.nan, 1]], 0, r"chain\[1, 0\] is NaN"),
        ([[-1, 1], [2, -1]], 0, "row 1 of the generator"),
        ([[1, 0], [0, 1]], [1.5, -0.5], r"p0\[1\] is negative"),
        ([[1, 0], [0, 1]], [0.5, 0.6], "p0 sums to 1.1"),
        ([[1, 0], [0, 1]], [np.inf, 0], r"p0\[0\] is infinite"),
    ],
)
def test_faults_are_named(place, rows, start, message):
    with pytest.raises(kd.InputError, match=message):
        kd.aggregate(place.put(sp.csr_array(rows)), place.put(start))


def test_an_index_outside_the_shape_is_refused(place):
    matrix = place.put(sp.csr_array(STEP))
    matrix.indices[1] = 4
    with pytest.raises(kd.InputError, match="outside its shape"):
        kd.Chain(matrix)


def test_a_chain_from_the_device_pickles(place):
    chain = kd.Chain(place.put(sp.csr_array(STEP)), initial=place.put([0.0, 1, 0, 0]))
    again = pickle.loads(pickle.dumps(chain))
    assert np.allclose(kd.transient(again, None, 1).value, STEP[1])
    assert np.allclose(place.get(kd.transient(chain, None, 1).value), STEP[1])


def test_the_second_gpu(cupy, place):
    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("this machine has one GPU")
    with cupy.cuda.Device(1):
        there = place.put(queue(9))
    for matrix, backend in ((there, None), (place.put(queue(9)), "cupy:1")):
        found = kd.transient(matrix, 0, [1, 2], reward=np.arange(9), backend=backend)
        assert found.value.device.id == 1 and cupy.cuda.Device().id == 0
        assert "error <=" in repr(found) and found.relative_error.get().max() < 1e-6
    names = {kd.backends.resolve(f"cupy:{number}").memory_name() for number in (0, 1)}
    assert len(names) == 2
    with pytest.raises(kd.BackendError, match="no GPU 99"):
        kd.backends.resolve("cupy:99")
