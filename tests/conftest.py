import signal
from contextlib import ExitStack

import pytest
from hypothesis import settings

from tests.lab import Lab

settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")

# `make test &` ignores SIGINT, and so would every command that a test stops with Ctrl-C.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.hookimpl(tryfirst=True)  # before `-m` selects by these marks
def pytest_collection_modifyitems(items):
    begun = set()
    for item in items:
        if item.get_closest_marker("mostly_long") and not item.get_closest_marker("long"):
            if item.function in begun:
                item.add_marker(pytest.mark.long)
            begun.add(item.function)


@pytest.fixture
def make_lab(tmp_path):
    with ExitStack() as stack:
        yield lambda *shape, **options: Lab(tmp_path, stack, *shape, **options)


@pytest.fixture
def lab(make_lab):
    """Three producers, two consumers, and one fault tolerated on each side."""
    return make_lab()
