import pytest

import qwpipe
from tests.helpers import cube


@pytest.fixture
def line():
    qwpipe.write(cube(48, 64), "in.zarr")
    return qwpipe.read("in.zarr")
