"""What a script defines and registers reaches the workers of a real grid."""

import copyreg
import json
import os
import subprocess
import sys
import threading
from fractions import Fraction
from pathlib import Path

import pytest

from nbart.grid import values

INSTALLED = """
import os
class Handle:
    def __init__(self, name):
        self.name, self.process = name, os.getpid()
"""
LACKING = """
import functools
@functools.cache
def twice(number):
    return 2 * number
"""
EXPECTED = {
    "cache": [2504730781961],
    "lru_cache": [["int", "float", {"maxsize": 7, "typed": True}]],
    "singledispatch": [2],
    "wrapped dispatcher": [[1, 2]],
    "returned": [8, 1],
    "cached_property": [[[9], True]],
    "singledispatchmethod": [3],
    "copyreg": [1, 2],
    "copyreg for an exception": ["Busy('later')"],
    "not registered": ["JobFailed"],
    "copyreg for an imported class": [True, "a"],
    "scratch": ["CalledProcessError", "<scratch>/mesh.in", True],
    "masked in a graph": [[0, 1, 2, 3]],
    "advice": [4],
}


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    everywhere, driver_only = map(tmp_path_factory.mktemp, ["everywhere", "driver"])
    (everywhere / "installed.py").write_text(INSTALLED)
    (driver_only / "lacking").mkdir()
    (driver_only / "lacking/__init__.py").touch()
    (driver_only / "lacking/tools.py").write_text(LACKING)
    path = os.pathsep.join([str(everywhere), str(Path(__file__).parents[3])])
    command = [sys.executable, Path(__file__).with_name("script.py"), driver_only]
    return json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": path}))


@pytest.mark.parametrize("name", EXPECTED)
def test_a_scripts_call_gives_what_it_should(found, name):
    assert found[name] == EXPECTED[name]


def test_a_reducer_serves_only_the_calls_that_it_came_with(monkeypatch):
    with monkeypatch.context() as driver:
        driver.setitem(copyreg.dispatch_table, Fraction, lambda it: (str, ("reduced",)))
        call, _ = values.ship(None)
    assert values.loads(values.dumps(Fraction(1), values.unship(call)[1])) == "reduced"
    assert values.loads(values.dumps(Fraction(1))) == 1


def test_a_reducer_that_cannot_travel_does_not_fail_other_calls(monkeypatch):
    lock = threading.Lock()
    monkeypatch.setitem(copyreg.dispatch_table, Fraction, lambda it: lock)
    assert values.unship(values.ship(3)[0])[0] == 3
