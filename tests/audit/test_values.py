"""Whether some bytes, a file or a folder are the value that a certificate is for."""

import io
import json
import random

import pytest

from nbart.audit import verify
from nbart.errors import CheckFailed, UsageError
from nbart.model.shape import Shape
from nbart.sim.members import roster_of
from nbart.sim.world import World
from nbart.store.values.packing import pack
from tests.audit.commands import nbart
from tests.audit.runs import Site, run


def certifying(folder, value, shape=None):
    world = World(
        roster_of(shape or Shape.of(3, 1, 1, 0), "t1"), value, chunk_bytes=2**20, logs=True
    )
    world.run()
    return Site(folder, world)


@pytest.mark.parametrize("length", [0, 1, 7, 1_300_001])
def test_only_the_very_bytes_are_the_value_however_they_are_given(tmp_path, length):
    value = random.Random(length).randbytes(length)
    site, path = certifying(tmp_path, value), tmp_path / "value"
    others = {value + b"\0", value[:-1], value[:-1] + b"\xff", b"\xff" + value[1:]} - {value}
    for content in (value, *others):
        path.write_bytes(content)
        for given in (content, bytearray(content), io.BytesIO(content), path, str(path)):
            if content == value:
                assert verify(site.cluster, site.certificate(), value=given).closed
            else:
                with pytest.raises(CheckFailed, match="is not the value that t1 certifies"):
                    verify(site.cluster, site.certificate(), value=given)


@pytest.mark.parametrize("producers", [1, 4, 11])
def test_a_folder_is_the_value_until_anything_in_it_changes(tmp_path, producers):
    (folder := tmp_path / "result" / "inner").mkdir(parents=True)
    (folder / "large").write_bytes(random.Random(0).randbytes(1_100_000))
    (folder / "empty").touch()
    shape = Shape.of(producers, 1, min(1, producers - 1), 0)
    site = certifying(tmp_path, b"".join(pack(folder.parent)), shape)
    words = "verify", site.cluster, site.certificate(), "--value", folder.parent
    assert json.loads(nbart(*words, "--json").stdout)["value_bytes"] > 1_100_000
    (folder / "empty").chmod(0o755)
    result = nbart(*words)
    assert (result.exit_code, result.stdout) == (1, "")
    assert "result is not the value that t1 certifies" in result.stderr


def test_a_failed_transfer_certifies_no_value(tmp_path):
    site = Site(tmp_path, run(p0="wrong-value", p1="wrong-value"))
    with pytest.raises(CheckFailed, match="no value is certified"):
        verify(site.cluster, site.certificate("observer"), value=b"a value")


def test_a_value_that_cannot_be_read_is_not_called_another_value(tmp_path):
    site = Site(tmp_path, run())
    for value, cause in [(tmp_path / "typo", "No such file"), (7, "Give a path")]:
        with pytest.raises(UsageError, match=cause):
            verify(site.cluster, site.certificate(), value=value)
