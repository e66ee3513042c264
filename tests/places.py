"""Where a test's arrays live. A test that takes `place` runs once for each, and on the GPU."""

import array_api_strict as strict
import numpy as np
import pytest
import scipy.sparse as sp


class Host:
    """NumPy arrays and SciPy matrices."""

    def put(self, values):
        return values if sp.issparse(values) else np.asarray(values)

    def get(self, array):
        assert isinstance(array, np.ndarray | np.generic)
        return np.asarray(array)


class StrictDevice:
    """A stand-in device, which refuses NumPy functions and arrays from anywhere else."""

    device = strict.Device("device1")

    def put(self, values):
        dense = values.toarray() if sp.issparse(values) else np.asarray(values)
        return strict.asarray(dense, device=self.device)

    def get(self, array):
        assert array.device == self.device
        return np.asarray(array.to_device(strict.Device("CPU_DEVICE")))


class Torch:
    """Dense and sparse PyTorch tensors on the CPU."""

    def __init__(self):
        self.torch = pytest.importorskip("torch", reason="needs the 'torch' extra")
        self.torch.set_num_threads(1)

    def put(self, values):
        if not sp.issparse(values):
            return self.torch.tensor(np.array(values))
        entries = values.tocoo()
        return self.torch.sparse_coo_tensor(
            np.array(entries.coords), entries.data, entries.shape, check_invariants=True
        )

    def get(self, array):
        assert isinstance(array, self.torch.Tensor)
        return array.resolve_conj().numpy()
