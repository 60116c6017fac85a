import pytest

from nbart.grid import Grid


@pytest.fixture(scope="module")
def grid():
    with Grid(3, progress=False) as grid:
        yield grid
