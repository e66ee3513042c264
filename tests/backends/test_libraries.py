"""PyTorch, and the array libraries that cannot carry a bound."""

import subprocess
import sys
from importlib.util import find_spec

import array_api_strict as strict
import numpy as np
import pytest

import kryduce as kd

STEP = np.array([[0.75, 0.25], [0.5, 0.5]])
THIRD = np.linalg.matrix_power(STEP, 3)[0]


@pytest.fixture
def torch():
    return pytest.importorskip("torch", reason="needs the 'torch' extra")


@pytest.mark.filterwarnings("ignore:Sparse .* tensor support is in beta")
@pytest.mark.parametrize("dtype", ["float64", "float32", "bfloat16"])
@pytest.mark.parametrize("layout", ["clone", "to_sparse_coo", "to_sparse_csr", "to_sparse_csc"])
def test_tensors_of_every_layout(torch, layout, dtype):
    matrix = getattr(torch.tensor(STEP, dtype=getattr(torch, dtype)), layout)()
    model = kd.aggregate(matrix, torch.tensor([1, 0]), horizon=3)
    assert model.Q.dtype == torch.float64 and model.Q.device == matrix.device
    assert np.abs(model.distribution(3).numpy() - THIRD).sum() <= model.error_bound(3)


def test_torch_by_name(torch):
    assert "torch" in kd.backends.available()
    found = kd.transient(STEP, np.array([0.0, 1.0])[::-1], 3, backend="torch")
    assert torch.allclose(found.value, torch.tensor(THIRD))
    with pytest.raises(kd.BackendError, match="no GPU 99"):
        kd.transient(STEP, 0, 3, backend="torch:99")


@pytest.mark.parametrize("which", [0, 1])
def test_no_gradient_flows(torch, which):
    inputs = torch.tensor(STEP), torch.tensor([1.0, 0.0])
    inputs[which].requires_grad_()
    with pytest.warns(UserWarning, match="none will flow"):
        assert not kd.transient(*inputs, 3).value.requires_grad


def test_a_device_without_float64_is_refused():
    matrix = strict.asarray(STEP, dtype=strict.float32, device=strict.Device("no_float64"))
    with pytest.raises(kd.BackendError, match="cannot hold float64"):
        kd.aggregate(matrix, 0)


def refuse_jax():
    import jax

    for doubles, cause in ((False, "cannot hold float64"), (True, "cannot be assigned to")):
        with jax.enable_x64(doubles):
            matrix = jax.numpy.asarray(STEP)
            for call in (lambda A: kd.aggregate(A, 0), lambda A: kd.expv(A, [1, 0], 1)):
                with pytest.raises(kd.BackendError, match=cause):
                    call(matrix)
            assert np.allclose(kd.transient(matrix, 0, 3, backend="numpy").value, THIRD)


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("jax"), reason="JAX is not installed")
def test_jax_is_refused_in_either_mode():
    # In a process of its own, since JAX objects to every later fork.
    program = f"import runpy; runpy.run_path({__file__!r})['refuse_jax']()"
    subprocess.run([sys.executable, "-c", program], check=True)
