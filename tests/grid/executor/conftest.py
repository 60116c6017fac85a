import pytest

from nbart.grid import Grid
from tests.grid.scenes import PATIENT_S
from tests.grid.threads import Threads


@pytest.fixture(scope="module")
def grid():
    with Grid(Threads(3), grace=PATIENT_S, progress=False) as grid:
        yield grid


@pytest.fixture
def gate(tmp_path):
    yield tmp_path / "gate"
    (tmp_path / "gate").touch()
