from contextlib import ExitStack

import pytest

from tests import namespaces
from tests.lab import need
from tests.net.ends import Ends


@pytest.fixture
def network():
    need(namespaces.available(), "root, ip and nft, to make network namespaces")
    with namespaces.Network() as network:
        yield network


@pytest.fixture
def ends():
    with ExitStack() as stack:
        yield Ends(stack)
