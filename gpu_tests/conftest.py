"""These tests run on a GPU, or on real CuPy over the emulated driver in `cuda_emulator`."""

import os
import sys

import numpy as np
import pytest
import scipy.sparse as sp

import kryduce as kd
from kryduce.backends.cpu.blas import BLAS_LIMIT
from tests.conftest import data  # noqa: F401

EMULATED = "gpu_tests.cuda_emulator.installation" in sys.modules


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
        pytest.skip("no GPU; `python -m gpu_tests.cuda_emulator -m pytest gpu_tests` emulates one")
    with BLAS_LIMIT.hold():
        yield Gpu()


@pytest.fixture
def cupy(place):
    import cupy

    return cupy


@pytest.fixture
def counts(place):
    """The emulator's counts of launches, waits and bytes."""
    if not EMULATED:
        pytest.skip("only the emulator counts")
    from gpu_tests.cuda_emulator import counts

    return counts


def pytest_itemcollected(item):
    if EMULATED:  # it has no cuDSS
        item.add_marker(pytest.mark.filterwarnings("ignore:cuDSS is unusable:RuntimeWarning"))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """With KRYDUCE_NO_SKIPS set, as it is in CI, a test that skips has failed."""
    report = yield
    if report.skipped and os.environ.get("KRYDUCE_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"skipped: {report.longrepr[-1]}"
    return report
