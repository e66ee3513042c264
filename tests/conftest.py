import os
from pathlib import Path

import pytest
from hypothesis import settings

from tests.places import Host, StrictDevice

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(params=[Host, StrictDevice], ids=["numpy", "device1"])
def place(request):
    return request.param()


@pytest.fixture
def data():
    """The folder of third-party test data."""
    folder = os.environ.get("KRYDUCE_DATA")
    if not folder:
        pytest.skip("KRYDUCE_DATA does not name the third-party test data")
    return Path(folder)
