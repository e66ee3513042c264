import numpy as np
import pytest
import scipy.sparse as sp

import kryduce as kd


class Gpu:
    """CuPy arrays and cupyx sparse matrices."""

    def put(self, values):
        import cupy
        import cupyx.scipy.sparse

        if sp.issparse(values):
            return cupyx.scipy.sparse.csr_matrix(
                sp.csr_matrix(values, dtype=np.result_type(values.dtype, float))
            )
        return cupy.asarray(values)

    def get(self, array):
        import cupy

        assert isinstance(array, cupy.ndarray)
        return array.get()


@pytest.fixture(scope="session")
def place():
    try:
        kd.backends.resolve("cupy")
    except kd.BackendError:
        pytest.skip("no working GPU: the cupy back end is not available")
    return Gpu()
