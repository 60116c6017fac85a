import pytest

from tests.hosts.trio import Trio


@pytest.fixture
def trio(make_lab):
    """One producer, one consumer and the observer, with a value of two chunks."""
    return Trio(make_lab(1, 1, 0, 0))


@pytest.fixture(params=[3000, 1_200_001], ids=["small", "large"])
def either(make_lab, request):
    """A small value is put together in memory, and a large one on disk."""
    return Trio(make_lab(1, 1, 0, 0, size=request.param))
