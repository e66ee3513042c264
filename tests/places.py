"""Where a test's arrays live. A test that takes `place` runs once for each, and on the GPU."""

import array_api_strict as strict
import numpy as np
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
