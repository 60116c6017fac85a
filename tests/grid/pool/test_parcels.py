"""Work as it travels to a pool's worker."""

from nbart.grid.exchange.holdings import new_path
from nbart.grid.pool import parcels
from nbart.grid.worker.work import Command, File, Work


def test_commands_and_messages_arrive_as_they_were_sent():
    files = File(b"\xff.dat", b""), File(b"lib", "shared1", is_folder=True), File(b"p", b"x", True)
    commands = Command((b"./p", b"", b"\xff.dat"), files), Command((b"true",))
    for typed in ({"commands": commands}, {"messages": ((b"", b"a"), (b"",))}):
        work = Work("task1", ("task1",), (), key=b"key", **typed)
        assert parcels.unpack(parcels.pack(work)) == work


def test_the_name_that_a_driver_gives_a_value_leads_to_no_other_folder(tmp_path):
    assert new_path(tmp_path, "../x").parent == new_path(tmp_path, "/x").parent == tmp_path
