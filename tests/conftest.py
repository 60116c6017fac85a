from contextlib import ExitStack

import pytest
from hypothesis import settings

from tests.lab import Lab

settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")


@pytest.fixture
def make_lab(tmp_path):
    with ExitStack() as stack:
        yield lambda *shape, **options: Lab(tmp_path, stack, *shape, **options)


@pytest.fixture
def lab(make_lab):
    """Three producers, two consumers, and one fault tolerated on each side."""
    return make_lab()
