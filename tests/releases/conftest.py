import pytest

from tests.releases.history import NoHistory, release


@pytest.fixture(scope="session")
def release1():
    try:
        return release(1)
    except NoHistory as why:
        pytest.skip(str(why))
