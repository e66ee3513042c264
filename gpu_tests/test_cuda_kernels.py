"""Our CUDA source, its check of itself, and the way back to the libraries."""

import shutil
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import kryduce as kd
from kryduce.backends.cuda import backend as cuda_backend
from kryduce.backends.cuda import cudss, steppers
from tests.reference import distance, exact, lazy_walk, random_chain

FAULTS = [("entry < stop", "entry + SLICE < stop"), ("total[row] +=", "total[row] =")]


def assert_steps_a_chain_with_a_long_row():
    matrix, start = random_chain("hub", "ctmc", np.random.default_rng(0))
    for method in ("aggregation", "uniformization"):
        found = kd.transient(matrix, start, 9, method=method, backend="cupy")
        assert distance(found.value.get(), exact(matrix, start, 9)) <= found.error <= 1e-8


def test_our_kernel_is_the_one_in_use(place):
    stepper = kd.backends.resolve("cupy").stepper(sp.csr_array(np.eye(2)), 1)
    assert isinstance(stepper, steppers.CudaStepper)
    assert_steps_a_chain_with_a_long_row()


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_kernel_gives_way_to_cusparse(place, monkeypatch, fault):
    source = steppers.kernel_source().replace(*fault)
    monkeypatch.setattr(cuda_backend, "kernel_source", lambda: source)
    monkeypatch.setattr(cuda_backend, "_kernels", {})
    with pytest.warns(RuntimeWarning, match="differs from SciPy.*using cuSPARSE"):
        assert_steps_a_chain_with_a_long_row()


def test_nvcc_compiles_the_kernel(place, tmp_path):
    if not shutil.which("nvcc"):
        pytest.skip("no CUDA compiler")
    (tmp_path / "step.cu").write_text(steppers.kernel_source())
    subprocess.run(["nvcc", "--ptx", "step.cu"], cwd=tmp_path, check=True)
    assert ".entry multiply" in (tmp_path / "step.ptx").read_text()


def test_running_out_of_memory_names_the_remedy(cupy):
    with pytest.raises(kd.BackendError, match="max_size"), kd.backends.resolve("cupy").scope():
        cupy.empty(2**45)


@pytest.fixture
def solver(cupy, monkeypatch):
    """cuDSS cannot be emulated. This behaves as its manual says, under nvmath's signatures."""
    import inspect

    import nvmath.sparse.advanced as advanced

    real = advanced.DirectSolver
    assert hasattr(advanced.DirectSolverFactorizationInfo, "npivots")

    class Solver:
        error = 0.0

        def __init__(self, a, b, **options):
            inspect.signature(real).bind(a, b, **options)
            self.a, self.solution_config = a.get().tocsc(), SimpleNamespace()

        def factorize(self):
            tiny = np.linalg.svd(self.a.toarray(), compute_uv=False) < 1e-13
            self.factorization_info = SimpleNamespace(info=0, npivots=int(tiny.sum()))

        def reset_operands(self, **operands):
            inspect.signature(real.reset_operands).bind(self, **operands)
            self.b = operands["b"].get()

        def solve(self):
            return cupy.asarray(spsolve(self.a, self.b) + self.error)

        plan = free = lambda self: None

    monkeypatch.setattr(advanced, "DirectSolver", Solver)
    monkeypatch.setattr(cuda_backend, "_without_cudss", {})
    return Solver


def assert_solves(matrix, hermitian):
    backend = kd.backends.resolve("cupy")
    factor, rows = backend.factorize(matrix, hermitian), np.eye(2, 9, dtype=matrix.dtype)
    for adjoint, dense in ((False, matrix.toarray()), (True, matrix.toarray().conj().T)):
        found = factor.solve(backend.to_device(rows, rows.dtype), adjoint).get()
        assert np.allclose(found.T, np.linalg.solve(dense, rows.T), rtol=1e-9, atol=0)


BANDED = sp.diags_array([1.0, -4.0, 2.0], offsets=[-1, 0, 1], shape=(9, 9), format="csr")


def test_a_tiny_matrix_is_scaled_before_cudss_sees_it(solver):
    assert_solves(1e-20 * (BANDED + BANDED.T), True)
    assert_solves(1e-20 * (1 + 1j) * BANDED, False)


def test_replaced_pivots_are_refused(solver):
    with pytest.raises(cudss.InaccurateError, match="pivot"):
        cudss.factorize(kd.backends.resolve("cupy"), sp.csr_array(np.ones((2, 2))), True)


def test_inaccurate_factors_fall_back_to_the_host_with_a_warning(solver):
    solver.error = 1e-6
    with pytest.warns(RuntimeWarning, match="backward error.*on the host"):
        assert_solves(BANDED, False)


def test_blocks_sleep_and_what_is_dropped_is_reported(place, monkeypatch):
    monkeypatch.setattr(steppers, "_WORTH_SLEEPING", 0)
    backend, matrix, weights = kd.backends.resolve("cupy"), lazy_walk(3000), np.full(201, 1 / 201)
    stepper, powers = backend.stepper(matrix, 200), [np.eye(1, 3000, 250)[0]]
    for _ in range(200):
        powers.append(powers[-1] @ matrix)
    values = stepper._stages[0].values
    values[values.size // 2 :] = np.nan  # only a block that sleeps does not read these
    total, last, dropped = stepper.inexact(place.put(powers[0]), 200, weights, 1e-9)
    assert distance(last.get(), powers[-1]) == pytest.approx(dropped, rel=1e-5) and dropped > 1e-8
    assert distance(total.get(), weights @ np.array(powers)) < dropped

    model = kd.aggregate(place.put(matrix), 250, horizon=200, tol=1e-5)
    assert model._projection.certificate.dropping(200) > 0
    assert distance(model.distribution(200).get(), powers[-1]) <= model.error_bound(200) <= 1e-5
