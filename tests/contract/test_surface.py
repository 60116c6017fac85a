import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder

from tests.contract import surface

ROOT = Path(__file__).parents[2]


def test_no_public_name_argument_flag_or_json_key_has_gone():
    now, promised = surface.surface(), surface.listed()
    assert sorted(promised - now) == [], "programs rely on these"
    assert sorted(now - promised) == [], (
        "make them private, or run python -m tests.contract.surface"
    )


def test_every_public_name_is_in_the_api_page():
    words = set(re.findall(r"\w+", (ROOT / "docs/api.md").read_text()))
    assert [path for path, _ in surface.exported() if path.rpartition(".")[2] not in words] == []


@pytest.mark.parametrize("name", surface.commands())
def test_every_commands_help_has_an_example_and_json(name):
    command = surface.commands()[name]
    assert re.search(rf"Examples?:\n\s+nbart {name}", command.help)
    assert any("--json" in parameter.opts for parameter in command.params)


def test_help_loads_none_of_the_heavy_libraries():
    command = [sys.executable, "-X", "importtime", "-m", "nbart", "--help"]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert not re.findall(
        r"\| +(zmq|structlog|nacl|rich|google|cattrs|jinja2)$", imports, re.MULTILINE
    )


def test_the_wheel_carries_the_schemas_and_the_type_marker(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        assert {"nbart/py.typed", "nbart/proto/nbart/v1/messages.proto"} <= set(archive.namelist())
