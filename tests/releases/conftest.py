import pytest

from tests.releases import history


def earlier(number):
    try:
        return history.release(number)
    except history.NoHistory as why:
        pytest.skip(str(why))


@pytest.fixture(params=history.COMMITS, ids="release{}".format)
def release(request):
    return earlier(request.param)
