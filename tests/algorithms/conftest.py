import pytest

from kryduce.backends.blas import BLAS_LIMIT


@pytest.fixture(autouse=True)
def one_blas_thread():
    """These matrices are tiny, and on a busy machine BLAS threads make them very slow."""
    with BLAS_LIMIT.hold():
        yield
