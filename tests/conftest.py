import os
from pathlib import Path

import pytest
from hypothesis import settings

from kryduce.backends.cpu.blas import BLAS_LIMIT
from tests.places import Host, StrictDevice, Torch

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(
    params=[Host, *(pytest.param(kind, marks=pytest.mark.slow) for kind in (StrictDevice, Torch))],
    ids=["numpy", "device1", "torch"],
)
def place(request):
    # These matrices are tiny, and on a busy machine BLAS threads make them very slow.
    with BLAS_LIMIT.hold():
        yield request.param()


@pytest.fixture
def data():
    """The folder of third-party test data."""
    folder = os.environ.get("KRYDUCE_DATA")
    if not folder:
        pytest.skip("KRYDUCE_DATA does not name the third-party test data")
    return Path(folder)
