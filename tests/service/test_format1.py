"""What a service of release 2 left on disk. Never regenerate format1/."""

import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

from nbart.errors import NewerFormat
from nbart.model.control import RoleName
from nbart.model.names import Role
from nbart.service.folder import ServiceFolder
from nbart.wire import control_pb2 as pb
from tests.service.services import serve


@pytest.fixture
def stored(lab):
    folder = shutil.copytree(Path(__file__).parent / "format1", lab.folder / "stored")
    return SimpleNamespace(folder=folder, path=folder / "cluster.toml", stack=lab.stack)


def test_its_requests_go_on_and_its_outcomes_are_told(stored):
    (service,) = serve(stored, "p0")
    roles = {(r.name.transfer, r.name.role): r for r in service.ask(status={}).overview.roles}
    assert roles["closed", pb.ROLE_PRODUCER].verdict.certified_producers == ["p0"]
    assert roles["stopped", pb.ROLE_OBSERVER].end_error.kind == pb.Error.KIND_NOT_FINISHED
    terms = {"transfer": "open", "consumers": ["p0"], "observer": "p0"}
    standing = service.ask(consume={"terms": terms}, until=pb.UNTIL_ENDED).standing
    assert (standing.data, standing.verdict.outcome) == (b"a value\n", "complete")


def test_a_later_format_is_named_as_such(stored):
    path = stored.folder / "state/p0/.service/open/open.producer"
    path.write_text(path.read_text().replace('"format": 1', '"format": 2'))
    with pytest.raises(NewerFormat, match="uses format 2"):
        ServiceFolder(stored.folder / "state", "p0").accepted(RoleName("open", Role.PRODUCER))
